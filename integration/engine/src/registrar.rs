//! Keeps a node's entries in etcd, on a thread of its own.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use hopbound_rpc::{Cluster, Error, Etcd, Published, Result};

use crate::Engine;

const PERIOD: Duration = Duration::from_secs(1);

/// Registers a server's address in its cluster's etcd. While that server is the lead, it also
/// publishes the epoch and the members. It tries again for as long as etcd is down, and stops when
/// it is dropped.
pub struct Registrar(Option<(Sender<()>, JoinHandle<()>)>);

struct Entries {
    engine: Arc<Engine>,
    cluster: Cluster,
    etcd: Etcd,
    /// Until it has been registered. A later start elsewhere must not be undone.
    address: Option<String>,
    is_down: bool,
}

impl Registrar {
    /// `address` is where the others dial this server. With no etcd in `cluster` it does nothing.
    /// It fails if the prefix in etcd is another cluster's.
    pub fn start(engine: &Arc<Engine>, cluster: &Cluster, address: &str) -> Result<Self> {
        let Some(etcd) = cluster.etcd().cloned() else { return Ok(Self(None)) };
        let (engine, cluster, address) = (engine.clone(), cluster.clone(), Some(address.into()));
        let (server, (stop, stopped)) = (engine.server(), mpsc::channel());
        let mut entries = Entries { engine, cluster, etcd, address, is_down: false };
        if let invalid @ Err(Error::Invalid(_)) = entries.keep() {
            invalid?;
        }
        let thread = std::thread::Builder::new().name("etcd".into()).spawn(move || {
            while stopped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                _ = entries.keep();
            }
        });
        Ok(Self(Some((stop, thread.map_err(|cause| Error::failed(server, cause))?))))
    }
}

impl Drop for Registrar {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

impl Entries {
    fn keep(&mut self) -> Result<()> {
        let (outcome, server) = (self.write(), self.engine.server());
        match (&outcome, std::mem::replace(&mut self.is_down, outcome.is_err())) {
            (Err(cause), false) => tracing::warn!(server, error = %cause, "etcd unavailable"),
            (Ok(()), true) => tracing::info!(server, "etcd available again"),
            _ => {}
        }
        outcome
    }

    fn write(&mut self) -> Result<()> {
        let (catalog, server) = (self.engine.catalog()?, self.engine.server());
        let (known, state) = (self.etcd.published(catalog.origin)?, Published::from(&*catalog));
        if let Some(address) = &self.address {
            self.etcd.register(server, address)?;
            self.address = None;
        }
        // One that is being restored does not know the epoch yet.
        let leads = catalog.lead() == server && !self.engine.store().view().tally().is_restoring;
        if leads && known.as_ref() != Some(&state) {
            self.etcd.publish(&state)?;
        }
        self.cluster.reload();
        Ok(())
    }
}
