//! Where the graph is: in a store of this process, or in a cluster.

use hopbound::graph::{Change, Class, Schema};
use hopbound::rpc::{Error, Result};
use hopbound::{Client, Engine};
use hopbound_rpc::shipment::{Outputs, Work};
use parking_lot::Mutex;

use crate::model::{TYPE, VERTICES};
use crate::settling::Settling;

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
    Embedded(Box<Engine>),
    Cluster(Pool),
}

/// A client for each thread that is using the cluster.
pub(crate) struct Pool {
    /// The first is never lent, so that there is always one to clone.
    idle: Mutex<Vec<Client>>,
    origin: u64,
    traffic: Mutex<Traffic>,
    pub(crate) settling: Settling,
}

impl Pool {
    pub(crate) fn new(client: Client) -> Self {
        let (origin, settling) = (client.catalog().origin, Settling::new(client.clone()));
        Self { idle: vec![client].into(), origin, traffic: Mutex::default(), settling }
    }

    pub(crate) fn with_client<T>(&self, work: impl FnOnce(&mut Client) -> Result<T>) -> Result<T> {
        let mut client = match &mut *self.idle.lock() {
            idle if idle.len() > 1 => idle.pop().expect("there are several"),
            idle => idle[0].clone(),
        };
        let outcome = work(&mut client);
        self.check(&client)?;
        self.idle.lock().push(client);
        outcome
    }

    /// A client follows to new stores at the same addresses, whose properties have other positions.
    fn check(&self, client: &Client) -> Result<()> {
        match client.catalog().origin == self.origin {
            true => Ok(()),
            false => Err(Error::Refused("the cluster has been replaced; connect again".into())),
        }
    }

    /// Any of our changes can be made twice, so a write is simply sent again.
    fn write(&self, client: &mut Client, changes: &[Change]) -> Result<u64> {
        if changes.iter().any(|change| change.check(&client.catalog().schema).is_err()) {
            client.reconnect()?;
            self.check(client)?;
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
            Self::Embedded(engine) => Ok(engine.write(changes)?.missed),
            Self::Cluster(pool) => {
                let missed = pool.with_client(|client| pool.write(client, changes));
                pool.settling.note_write();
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
