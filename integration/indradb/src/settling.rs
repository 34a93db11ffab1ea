//! Knows whether the replicas have this datastore's writes.
//!
//! To find out takes every server, and can take long after a large write. So a thread of its own
//! waits for that, and a query waits for the thread only briefly.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound::Client;
use parking_lot::{Condvar, Mutex};

/// Queries wait for this long after a settling has begun. Later ones go to the homes at once.
const PATIENCE: Duration = Duration::from_millis(100);
/// After one has failed, the next begins no sooner.
const PAUSE: Duration = Duration::from_secs(1);

struct State {
    /// How many writes have ended, and how many of those the replicas are known to have.
    written: u64,
    settled: u64,
    /// Unless the thread has it.
    client: Option<Client>,
    began: Instant,
    failed: Option<Instant>,
}

pub(crate) struct Settling(Arc<(Mutex<State>, Condvar)>);

impl Settling {
    pub(crate) fn new(client: Client) -> Self {
        let (client, began) = (Some(client), Instant::now());
        let state = State { written: 0, settled: 0, client, began, failed: None };
        Self(Arc::new((state.into(), Condvar::new())))
    }

    pub(crate) fn note_write(&self) {
        self.0.0.lock().written += 1;
    }

    /// Has `settle` wait for the writes so far, in this thread.
    pub(crate) fn wait<E>(&self, settle: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let written = self.0.0.lock().written;
        settle()?;
        let mut state = self.0.0.lock();
        state.settled = state.settled.max(written);
        Ok(())
    }

    /// Whether the replicas have the writes so far, or soon get them.
    pub(crate) fn is_settled(&self) -> bool {
        let mut state = self.0.0.lock();
        let wanted = state.written;
        while state.settled < wanted {
            if state.failed.is_some_and(|at| at.elapsed() < PAUSE) {
                return false;
            }
            if let Some(client) = state.client.take() {
                state.began = Instant::now();
                let (shared, written) = (Self(self.0.clone()), state.written);
                std::thread::spawn(move || shared.settle(client, written));
            }
            let end = state.began + PATIENCE;
            if self.0.1.wait_until(&mut state, end).timed_out() {
                return false;
            }
        }
        true
    }

    fn settle(self, mut client: Client, written: u64) {
        let (outcome, mut state) = (client.wait_for_replicas(), self.0.0.lock());
        match outcome {
            Ok(()) => state.settled = state.settled.max(written),
            Err(_) => state.failed = Some(Instant::now()),
        }
        state.client = Some(client);
        self.0.1.notify_all();
    }
}
