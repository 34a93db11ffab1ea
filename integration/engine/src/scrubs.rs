//! A node's side of a check of its checksums. A thread reads the whole store, so that neither queries
//! nor writes wait for that, and whoever wants the outcome asks until it is there.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use hopbound_rpc::live::Outcome;
use hopbound_rpc::{Error, Result};
use hopbound_store::Store;
use parking_lot::Mutex;

/// The outcomes of so many checks are kept for those who asked.
const REMEMBERED: usize = 16;

#[derive(Default)]
struct Progress {
    /// By the check's number, as are those that have ended.
    running: Option<(u64, JoinHandle<Outcome>)>,
    ended: VecDeque<(u64, Outcome)>,
}

pub(crate) struct Scrubs {
    store: Arc<Store>,
    progress: Mutex<Progress>,
    is_stopped: Arc<AtomicBool>,
}

impl Scrubs {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self { store, progress: Mutex::default(), is_stopped: Arc::default() }
    }

    /// The outcome of the check that has this `number`. Until there is one, the server is busy.
    pub(crate) fn poll(&self, number: u64) -> Result<Outcome> {
        let (server, mut progress) = (self.store.server(), self.progress.lock());
        if let Some((number, thread)) = progress.running.take_if(|own| own.1.is_finished()) {
            let outcome = thread.join().map_err(|_| Error::failed(server, "its check has died"))?;
            progress.ended.push_front((number, outcome));
            progress.ended.truncate(REMEMBERED);
        }
        if let Some((_, outcome)) = progress.ended.iter().find(|ended| ended.0 == number) {
            return Ok(outcome.clone());
        }
        if progress.running.is_none() {
            let (store, is_stopped) = (self.store.clone(), self.is_stopped.clone());
            let thread = std::thread::Builder::new().name("scrub".into()).spawn(move || {
                let damage = store.scrub(&|| !is_stopped.load(Relaxed)).into_iter();
                Outcome::Damage(damage.map(|(family, found)| (family.into(), found)).collect())
            });
            progress.running = Some((number, thread.map_err(|own| Error::failed(server, own))?));
        }
        Err(Error::Busy(server))
    }
}

impl Drop for Scrubs {
    fn drop(&mut self) {
        self.is_stopped.store(true, Relaxed);
        if let Some((_, thread)) = self.progress.get_mut().running.take() {
            _ = thread.join();
        }
    }
}
