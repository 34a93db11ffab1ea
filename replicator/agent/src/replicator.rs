//! The handle of a replicator that runs on a thread.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use arc_swap::ArcSwapOption;
use crossbeam::channel::{self, SendError, Sender};
use hopbound_rpc::live::{Errand, Outcome, Replication};
use hopbound_rpc::{Caller, Cluster, Error, Result};
use hopbound_store::Store;

use crate::Options;
use crate::driver::{Driver, Event, Peers, STOPPED, Shared};

/// While so many wait for the thread, further writes are refused as busy.
const QUEUE: usize = 4096;

/// A running replicator. Dropping it stops it after the step under way.
pub struct Replicator {
    shared: Arc<Shared>,
    events: Sender<Event>,
    thread: Option<JoinHandle<()>>,
}

/// The way from the server of `store` to the others of `cluster`. Their replies become `events`.
fn peers(store: &Store, cluster: &Cluster, events: Sender<Event>) -> Result<Box<Peers>> {
    let layout = store.view().layout().clone();
    layout.addresses.iter().try_for_each(|(server, address)| cluster.learn(*server, address))?;
    // With etcd, the others may have yet to register.
    if cluster.etcd().is_none() {
        cluster.check_members(&layout.sharding)?;
    }
    let hear =
        move |(generation, home), outcome| _ = events.send(Event::Fed(generation, home, outcome));
    let caller = Caller::start(store.server(), cluster, hear)?;
    Ok(Box::new(Peers { cluster: cluster.clone(), caller }))
}

impl Replicator {
    /// Replicates as the store's server of `cluster`, or with none just takes writes. A store has one
    /// replicator at a time. While a peer knows of a newer store of this server, `outdated` says so.
    pub fn start(
        store: Arc<Store>,
        cluster: Option<&Cluster>,
        options: &Options,
        outdated: Arc<ArcSwapOption<Error>>,
    ) -> Result<Self> {
        let (server, (events, inbox)) = (store.server(), channel::unbounded());
        let peers = cluster.map(|cluster| peers(&store, cluster, events.clone())).transpose()?;
        store.freshness().set_limit(options.max_staleness);
        let shared = Arc::new(Shared { store, state: Default::default(), outdated });
        let (starting, started) = channel::bounded(0);
        let mut driver = Driver::new(shared.clone(), options, peers, (inbox, starting));
        let thread = std::thread::Builder::new().name("replicator".into()).spawn(move || {
            give_way();
            driver.run();
        });
        let thread = Some(thread.map_err(|cause| Error::failed(server, cause))?);
        // Until the first step, its state would say that no move or restore is under way.
        _ = started.recv();
        Ok(Self { shared, events, thread })
    }

    /// From now on it replicates as its server of `cluster`.
    pub fn connect(&self, cluster: &Cluster) -> Result<()> {
        let peers = peers(&self.shared.store, cluster, self.events.clone())?;
        let sent = self.events.send(Event::Connect(peers));
        sent.map_err(|_| Error::failed(self.shared.store.server(), STOPPED))
    }

    /// Has `errand` run, and hands its outcome to `reply` on any thread. After [`Error::Busy`] it is
    /// safe to submit again, also a write with no session.
    pub fn submit(
        &self,
        errand: Errand,
        deadline: Instant,
        reply: impl FnOnce(Result<Outcome>) + Send + 'static,
    ) {
        let server = self.shared.store.server();
        if matches!(errand, Errand::Write(_)) && self.events.len() >= QUEUE {
            return reply(Err(Error::Busy(server)));
        }
        let sent = self.events.send(Event::Errand(errand, deadline, Box::new(reply)));
        if let Err(SendError(Event::Errand(.., reply))) = sent {
            reply(Err(Error::failed(server, STOPPED)));
        }
    }

    /// How it is.
    pub fn state(&self) -> Replication {
        let (mut state, store) = (self.shared.state.lock().clone(), &self.shared.store);
        let view = store.view();
        let mut homes = view.layout().sharding.members().filter(|&home| home != view.server());
        state.staleness_micros = homes.try_fold(0, |most, home| {
            Some(most.max(store.freshness().staleness(home)?.as_micros() as u64))
        });
        state
    }
}

impl Drop for Replicator {
    fn drop(&mut self) {
        _ = self.events.send(Event::Stop);
        self.thread.take().into_iter().for_each(|thread| drop(thread.join()));
    }
}

/// Lets threads that serve queries go first when the cores are busy. Only Linux has that for one thread.
fn give_way() {
    #[cfg(target_os = "linux")]
    {
        _ = rustix::process::nice(5);
    }
}
