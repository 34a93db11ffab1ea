//! Where the graph is: in a store of this process, or in a cluster.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use hopbound::graph::{Change, Class, Schema};
use hopbound::rpc::{Error, Result};
use hopbound::{Client, Engine};
use hopbound_rpc::shipment::{Outputs, Work};
use parking_lot::Mutex;

use crate::model::{TYPE, VERTICES};

/// What a datastore's reads have waited for, since it was opened.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// The times that it has asked the cluster. Servers that are asked side by side count once.
    pub round_trips: u64,
    /// The hops that those requests then made in sequence, from server to server.
    pub hops: u64,
}

pub(crate) enum Backend {
    Embedded(Engine),
    Cluster(Pool),
}

/// A client for each thread that is using the cluster.
pub(crate) struct Pool {
    /// The first is never lent, so that there is always one to clone.
    idle: Mutex<Vec<Client>>,
    traffic: Mutex<Traffic>,
    /// How many writes have ended, and how many of those the replicas are known to have.
    written: AtomicU64,
    settled: AtomicU64,
}

impl Pool {
    pub(crate) fn new(client: Client) -> Self {
        let (traffic, written, settled) = Default::default();
        Self { idle: vec![client].into(), traffic, written, settled }
    }

    pub(crate) fn with_client<T>(&self, work: impl FnOnce(&mut Client) -> T) -> T {
        let mut client = match &mut *self.idle.lock() {
            idle if idle.len() > 1 => idle.pop().expect("there are several"),
            idle => idle[0].clone(),
        };
        let outcome = work(&mut client);
        self.idle.lock().push(client);
        outcome
    }

    /// Waits until the replicas have this datastore's writes.
    pub(crate) fn settle(&self) -> Result<()> {
        let written = self.written.load(SeqCst);
        if self.settled.load(SeqCst) < written {
            match self.with_client(Client::settle) {
                // A server has had no room for a repair. That costs hops, and no freshness.
                Ok(()) | Err(Error::Refused(_)) => self.settled.fetch_max(written, SeqCst),
                Err(error) => return Err(error),
            };
        }
        Ok(())
    }

    /// Any of our changes can be made twice, so a write is simply sent again.
    fn write(client: &mut Client, changes: &[Change]) -> Result<u64> {
        if changes.iter().any(|change| change.check(&client.catalog().schema).is_err()) {
            client.reconnect()?;
        }
        let written = match client.write(changes) {
            // Another client's property may be on its way to a server. Any declaration waits for it.
            Err(Error::Invalid(_)) => {
                client.declare(Class::Vertices(VERTICES), TYPE)?;
                client.write(changes)
            }
            outcome => outcome,
        };
        Ok(written?.missed)
    }
}

impl Backend {
    pub(crate) fn perform(&self, name: &str, work: Work) -> Result<Outputs> {
        match self {
            Self::Embedded(engine) => engine.perform(name, work),
            Self::Cluster(pool) => {
                let outputs = pool.with_client(|client| client.perform(name, &work))?;
                let mut traffic = pool.traffic.lock();
                traffic.round_trips += 1;
                traffic.hops += u64::from(outputs.hops);
                Ok(outputs)
            }
        }
    }

    /// Returns how many of `changes` found nothing to change.
    pub(crate) fn write(&self, changes: &[Change]) -> Result<u64> {
        match self {
            _ if changes.is_empty() => Ok(0),
            Self::Embedded(engine) => engine.write(changes),
            Self::Cluster(pool) => {
                let missed = pool.with_client(|client| Pool::write(client, changes));
                pool.written.fetch_add(1, SeqCst);
                missed
            }
        }
    }

    /// The schema as it is now, after this property has been added to it.
    pub(crate) fn schema(&self, addition: Option<(Class, &str)>) -> Result<Schema> {
        match self {
            Self::Embedded(engine) => {
                addition.map_or(Ok(()), |(class, name)| engine.declare(class, name))?;
                Ok(engine.catalog()?.schema.clone())
            }
            Self::Cluster(pool) => pool.with_client(|client| {
                match addition {
                    Some((class, name)) => client.declare(class, name)?,
                    None => client.reconnect()?,
                }
                Ok(client.catalog().schema.clone())
            }),
        }
    }

    pub(crate) fn traffic(&self) -> Traffic {
        match self {
            Self::Embedded(_) => Traffic::default(),
            Self::Cluster(pool) => *pool.traffic.lock(),
        }
    }
}
