//! Servers, a network and a clock, all in one thread. The stores and the decisions are the real ones.

mod damage;
mod disk;
mod inspection;
mod network;
mod steps;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::DefaultHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound::{Engine, Plan, Store};
use hopbound_agent::{self as agent, Agent, Input};
use hopbound_graph::random::Random;
use hopbound_graph::{ServerId, Silent};
use hopbound_rpc::live::Replication;
use hopbound_rpc::message::Response;
use hopbound_rpc::{Catalog, Result};
use hopbound_store::{Database, LoadOptions};
use hopbound_testkit::SmallGraph;

use crate::history::{History, WriteId};
use damage::Damage;
use disk::{Disk, store_options};
pub(crate) use disk::{open_disk, stored_keys};
use network::{Begin, begin_with};
pub(crate) use steps::{CRASHES, DISK_ERRORS, Faults};

pub(crate) type Then = Box<dyn FnOnce(&mut World, Result<Response>)>;
type Event = Box<dyn FnOnce(&mut World)>;

/// A server's process.
pub(crate) struct Process {
    pub(crate) engine: Arc<Engine>,
    /// As its last step has left it.
    pub(crate) state: Option<Replication>,
    /// How many of its answers have been over their bounds.
    pub(crate) answers_over_bound: u64,
    booted: Instant,
    begin: Begin,
    agent: Agent,
    inputs: Vec<Input>,
    tickets: BTreeMap<u64, Then>,
    /// By ticket, the writes that it has taken and not answered.
    writes: BTreeMap<u64, WriteId>,
    due: Option<Instant>,
    /// How many of its steps have failed.
    failures: u64,
}

pub(crate) struct Host {
    pub(crate) disk: Arc<Disk>,
    pub(crate) process: Option<Process>,
    /// How often it has crashed.
    life: u64,
}

pub(crate) struct World {
    pub(crate) random: Random,
    pub(crate) now: Instant,
    pub(crate) hosts: Vec<Host>,
    pub(crate) faults: Faults,
    /// The steps that have written.
    pub(crate) steps: u64,
    /// Of all that has happened.
    pub(crate) trace: DefaultHasher,
    /// What has come about at all, to show that the runs are hard enough.
    pub(crate) seen: BTreeSet<String>,
    pub(crate) origin: u64,
    /// What the users' client knows.
    pub(crate) catalog: Option<Arc<Catalog>>,
    /// The plans that have been loaded or offered, by id.
    pub(crate) plans: BTreeMap<u64, Plan>,
    pub(crate) history: History,
    /// The epochs that a member has switched to, so that queries can run in them.
    served_epochs: BTreeSet<u64>,
    damage: Damage,
    options: agent::Options,
    events: BTreeMap<(Instant, u64), Event>,
    serial: u64,
    born: Instant,
    /// Until when two servers cannot reach each other.
    cuts: BTreeMap<[Option<ServerId>; 2], Instant>,
    pub(crate) dir: tempfile::TempDir,
}

impl World {
    /// The servers of `plan`, and so many spares.
    pub(crate) fn new(
        graph: &SmallGraph,
        (plan, spares): (&Plan, ServerId),
        options: agent::Options,
        random: Random,
    ) -> Self {
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let host = |server: ServerId| {
            let disk = open_disk(&dir.path().join(server.to_string()));
            let mut database = Database::attach(Arc::clone(&disk), &store_options()).unwrap();
            hopbound::load(
                graph,
                plan,
                [(server, &mut database)],
                &LoadOptions::default(),
                &Silent,
            )
            .unwrap();
            Host { disk, process: None, life: 0 }
        };
        let now = Instant::now();
        let mut world = Self {
            hosts: (0..plan.sharding().servers()).map(host).collect(),
            random,
            now,
            faults: Faults::default(),
            steps: 0,
            trace: DefaultHasher::new(),
            seen: BTreeSet::new(),
            origin: plan.id().0,
            plans: [(plan.id().0, plan.clone())].into(),
            history: History::new(graph, &options, now),
            served_epochs: BTreeSet::new(),
            damage: Damage::default(),
            options,
            events: BTreeMap::new(),
            serial: 0,
            born: now,
            cuts: BTreeMap::new(),
            catalog: None,
            dir,
        };
        world.servers().for_each(|server| world.boot(server));
        let catalog = world.process(0).unwrap().engine.catalog().unwrap();
        for server in world.servers().end..world.servers().end + spares {
            let disk = open_disk(&world.dir.path().join(server.to_string()));
            let database = Database::attach(Arc::clone(&disk), &store_options()).unwrap();
            hopbound::make_spare(&database, server, &catalog).unwrap();
            world.hosts.push(Host { disk, process: None, life: 0 });
            world.boot(server);
        }
        world.catalog = Some(catalog);
        world
    }

    pub(crate) fn servers(&self) -> std::ops::Range<ServerId> {
        0..self.hosts.len() as ServerId
    }

    pub(crate) fn process(&self, server: ServerId) -> Option<&Process> {
        self.hosts[usize::from(server)].process.as_ref()
    }

    pub(crate) fn process_mut(&mut self, server: ServerId) -> Option<&mut Process> {
        self.hosts[usize::from(server)].process.as_mut()
    }

    pub(crate) fn store(&self, server: ServerId) -> &Store {
        self.process(server).unwrap().engine.store()
    }

    /// Some time up to `millis`.
    pub(crate) fn some(&mut self, millis: usize) -> Duration {
        Duration::from_micros(1 + self.random.below(1000 * millis) as u64)
    }

    pub(crate) fn after(&mut self, delay: Duration, event: impl FnOnce(&mut Self) + 'static) {
        self.serial += 1;
        self.events.insert((self.now + delay, self.serial), Box::new(event));
    }

    #[track_caller]
    pub(crate) fn run_until(&mut self, mut is_over: impl FnMut(&Self) -> bool) {
        let limit = self.born + Duration::from_secs(2000);
        while !is_over(self) {
            let ((at, _), event) = self.events.pop_first().expect("something is left to happen");
            assert!(
                at < limit,
                "it hangs: {:?}",
                Vec::from_iter(self.servers().map(|s| self.process(s).map(|p| &p.state)))
            );
            self.now = at;
            for process in self.hosts.iter().flat_map(|host| &host.process) {
                process.engine.store().freshness().set_uptime(at - process.booted);
            }
            event(self);
        }
    }

    pub(crate) fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        self.after(span, |_| {});
        self.run_until(|world| world.now >= end);
    }

    fn boot(&mut self, server: ServerId) {
        let host = &mut self.hosts[usize::from(server)];
        let store =
            Store::new(Database::attach(host.disk.clone(), &store_options()).unwrap()).unwrap();
        let agent = Agent::open(&store, &self.options).unwrap();
        store.freshness().set_limit(self.options.max_staleness);
        store.freshness().set_uptime(Duration::ZERO);
        let engine = Arc::new(Engine::new(store).unwrap());
        let begin = begin_with(engine.service());
        host.process = Some(Process {
            engine,
            state: None,
            answers_over_bound: 0,
            booted: self.now,
            begin,
            agent,
            inputs: Vec::new(),
            tickets: BTreeMap::new(),
            writes: BTreeMap::new(),
            due: None,
            failures: 0,
        });
        self.inspect(server, &[]);
        self.wake(server, self.now);
    }

    pub(crate) fn crash(&mut self, server: ServerId) {
        let longest = *self.random.pick(&[5, 50, 2000]);
        let away = self.some(longest);
        self.stop(server, away);
    }

    /// Kills a server that is up, and starts it again when it has been `away` for so long.
    pub(crate) fn stop(&mut self, server: ServerId, away: Duration) {
        let host = &mut self.hosts[usize::from(server)];
        host.process = None;
        host.life += 1;
        self.history.record_crash(server);
        self.after(away, move |world| world.boot(server));
    }
}
