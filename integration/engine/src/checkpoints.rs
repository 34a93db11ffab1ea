//! A node's side of a backup. A thread makes the checkpoint and reads it out, so that neither
//! queries nor writes wait for that.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SendError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use hopbound_rpc::live::{Backup, Outcome};
use hopbound_rpc::message::Response;
use hopbound_rpc::{Error, Promise, Result};
use hopbound_store::Store;
use parking_lot::Mutex;

const PAGE_BYTES: usize = 1 << 20;
/// A checkpoint keeps old files on the disk, so one that nobody reads for so long is let go.
const ABANDONED: Duration = Duration::from_secs(30);

type Job = (Backup, Promise);

pub(crate) struct Checkpoints {
    store: Arc<Store>,
    thread: Mutex<Option<(Sender<Job>, JoinHandle<()>)>>,
}

impl Checkpoints {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self { store, thread: Mutex::default() }
    }

    pub(crate) fn take(&self, step: Backup, promise: Promise) {
        let mut thread = self.thread.lock();
        if thread.is_none() {
            let ((jobs, inbox), store) = (mpsc::channel(), self.store.clone());
            match std::thread::Builder::new()
                .name("backup".into())
                .spawn(move || serve(&store, &inbox))
            {
                Ok(handle) => *thread = Some((jobs, handle)),
                Err(cause) => {
                    return promise.keep(Err(Error::failed(self.store.manifest().server, cause)));
                }
            }
        }
        if let Some(Err(SendError((_, promise)))) =
            thread.as_ref().map(|own| own.0.send((step, promise)))
        {
            promise
                .keep(Err(Error::failed(self.store.manifest().server, "its backups have stopped")));
        }
    }
}

impl Drop for Checkpoints {
    fn drop(&mut self) {
        if let Some((jobs, handle)) = self.thread.get_mut().take() {
            drop(jobs);
            _ = handle.join();
        }
    }
}

/// The backup's number, and its files.
type Open = Option<(u64, Vec<(String, File)>)>;

fn serve(store: &Store, inbox: &Receiver<Job>) {
    let mut open = None;
    loop {
        match inbox.recv_timeout(ABANDONED) {
            Ok((step, promise)) => promise.keep(run(store, &mut open, step).map(Response::Live)),
            Err(mpsc::RecvTimeoutError::Timeout) => open = None,
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
        }
    }
}

fn run(store: &Store, open: &mut Open, step: Backup) -> Result<Outcome> {
    let server = store.manifest().server;
    let refuse = |why: &str| Error::Refused(format!("server {server} {why}"));
    let failed = |cause| Error::failed(server, cause);
    match step {
        Backup::Begin(number) => {
            // A backup whose command was killed must not keep the next one out.
            if open.as_ref().is_none_or(|own| own.0 != number) {
                *open = None;
                let files = store.checkpoint().map_err(|cause| Error::failed(server, cause))?;
                let shifting = || refuse("is being resharded; back it up when the move has ended");
                *open = Some((number, files.ok_or_else(shifting)?));
            }
            let files = open.iter().flat_map(|own| &own.1);
            let sizes = files
                .map(|(name, file)| Ok((name.clone(), file.metadata().map_err(failed)?.len())));
            sizes.collect::<Result<_>>().map(Outcome::Files)
        }
        Backup::Read(number, position, offset) => {
            let files = open.as_ref().filter(|own| own.0 == number).map(|own| &own.1);
            let (_, file) = files.and_then(|files| files.get(position as usize)).ok_or_else(|| {
                refuse("no longer has this checkpoint: it was started again, or began another backup")
            })?;
            let mut page = vec![0; PAGE_BYTES];
            let len = file.read_at(&mut page, offset).map_err(failed)?;
            page.truncate(len);
            Ok(Outcome::Bytes(page))
        }
        Backup::End(number) => {
            open.take_if(|own| own.0 == number);
            Ok(Outcome::Done)
        }
    }
}
