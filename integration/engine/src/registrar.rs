//! Keeps a node's entries in etcd, on a thread of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use hopbound_graph::ServerId;
use hopbound_rpc::{Catalog, Cluster, Error, Etcd, Published, Registration, Result};

use crate::Engine;

const PERIOD: Duration = Duration::from_secs(1);

/// Registers a server's address in its cluster's etcd. While that server is the lead, it also
/// publishes the epoch and the members. It tries again for as long as etcd is down, puts back what
/// etcd loses, and stops when it is dropped.
pub struct Registrar(Option<(Sender<()>, JoinHandle<()>)>);

struct Entries {
    engine: Arc<Engine>,
    cluster: Cluster,
    etcd: Etcd,
    address: String,
    /// Its entry, once it has registered.
    own: Option<Registration>,
    /// That of its homes when it started.
    first_homes_epoch: u64,
    /// The last address that etcd had for each server.
    seen: BTreeMap<ServerId, String>,
    is_down: bool,
}

impl Registrar {
    /// `address` is where the others dial this server. With no etcd in `cluster` it does nothing.
    /// It fails if the prefix in etcd is another cluster's.
    pub fn start(engine: &Arc<Engine>, cluster: &Cluster, address: &str) -> Result<Self> {
        let Some(etcd) = cluster.etcd().cloned() else { return Ok(Self(None)) };
        let (server, (stop, stopped)) = (engine.server(), mpsc::channel());
        let mut entries = Entries {
            engine: engine.clone(),
            cluster: cluster.clone(),
            etcd,
            address: address.into(),
            own: None,
            first_homes_epoch: engine.catalog()?.homes_epoch,
            seen: BTreeMap::new(),
            is_down: false,
        };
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
        // `apply` deletes the entry of a server that leaves after the switch. So a catalog that is
        // read after the entries shows whether one that is missing was deleted for that reason.
        let registered = self.etcd.registrations()?;
        let (catalog, server) = (self.engine.catalog()?, self.engine.server());
        let published = self.etcd.published(catalog.origin)?;
        self.register(registered.get(&server), &catalog)?;
        // One that is being restored does not know the epoch or the members yet.
        if catalog.sharding.has(server) && !self.engine.store().view().tally().is_restoring {
            self.restore_peers(&registered, &catalog)?;
            let state = Published::from(&*catalog);
            if catalog.lead() == server && published.as_ref() != Some(&state) {
                self.etcd.publish(&state)?;
            }
        }
        self.seen.extend(registered.into_iter().map(|(server, entry)| (server, entry.address)));
        self.cluster.reload();
        Ok(())
    }

    /// Registers at the start, and again if etcd has lost the entry or has gone back to an older
    /// one. A newer one is from a later start elsewhere, which must not be undone.
    fn register(&mut self, found: Option<&Registration>, catalog: &Catalog) -> Result<()> {
        let (server, revision) = (self.engine.server(), found.map_or(0, |entry| entry.revision));
        let has_left =
            !catalog.sharding.has(server) && catalog.homes_epoch != self.first_homes_epoch;
        let entry = match &self.own {
            Some(own) if found.is_some_and(|entry| entry.address == own.address) => found.cloned(),
            Some(own) if revision >= own.revision => None,
            _ if has_left => None,
            _ => self.etcd.register_if_unchanged(server, &self.address, revision)?,
        };
        self.own = entry.or(self.own.take());
        Ok(())
    }

    /// Puts back the lost entries of other members. One that is down cannot, and a new client needs
    /// the address of each.
    fn restore_peers(
        &self,
        registered: &BTreeMap<ServerId, Registration>,
        catalog: &Catalog,
    ) -> Result<()> {
        for (&peer, address) in &self.seen {
            if peer != self.engine.server()
                && catalog.sharding.has(peer)
                && !registered.contains_key(&peer)
            {
                self.etcd.register_if_unchanged(peer, address, 0)?;
            }
        }
        Ok(())
    }
}
