//! Servers, a network and a clock, all in one thread. The stores and the decisions are the real ones.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound::{Engine, Plan, Store};
use hopbound_agent::{self as agent, Agent, Effect, Input};
use hopbound_graph::random::Random;
use hopbound_graph::{ServerId, Silent};
use hopbound_rpc::live::{Errand, Outcome, Replication};
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::{Catalog, Error, Result, Service, Turn};
use hopbound_store::rocksdb::{self, DBWithThreadMode, MultiThreaded};
use hopbound_store::{Database, LoadOptions, Options};
use hopbound_testkit::SmallGraph;

pub(crate) type Then = Box<dyn FnOnce(&mut World, Result<Response>)>;
type Event = Box<dyn FnOnce(&mut World)>;

type Finish = Box<dyn FnOnce(Vec<(ServerId, Response)>) -> Result<Response>>;
/// A node's service, with what it remembers of a request wrapped up in the way to finish that.
type Begin = Box<dyn Fn(Request) -> Result<Turn<Finish>>>;

const PATIENCE: Duration = Duration::from_millis(800);

/// Where in a step a server dies.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Crash {
    BeforeCommit,
    AfterCommit,
    /// After its effects. The power is cut, so it loses the edit unless that was synced.
    AfterEffects,
}

pub(crate) const CRASHES: [Crash; 3] =
    [Crash::BeforeCommit, Crash::AfterCommit, Crash::AfterEffects];

#[derive(Clone, Default)]
pub(crate) struct Faults {
    /// The chances of a crash in each step that writes, and of a mishap for each message.
    pub(crate) crashes: f64,
    pub(crate) mishaps: f64,
    /// The step that writes, by its number over all servers, in which one crashes for certain.
    pub(crate) planned: Option<(u64, Crash)>,
}

/// A server's process.
pub(crate) struct Process {
    pub(crate) engine: Arc<Engine>,
    /// As its last step has left it.
    pub(crate) state: Option<Replication>,
    begin: Begin,
    agent: Agent,
    inputs: Vec<Input>,
    tickets: BTreeMap<u64, Then>,
    due: Option<Instant>,
}

pub(crate) struct Host {
    pub(crate) disk: Arc<DBWithThreadMode<MultiThreaded>>,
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
    options: agent::Options,
    events: BTreeMap<(Instant, u64), Event>,
    serial: u64,
    born: Instant,
    /// Until when two servers cannot reach each other.
    cuts: BTreeMap<[Option<ServerId>; 2], Instant>,
    pub(crate) dir: tempfile::TempDir,
}

pub(crate) fn open_disk(path: &Path) -> Arc<DBWithThreadMode<MultiThreaded>> {
    let mut options = rocksdb::Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_max_total_wal_size(1 << 20);
    Arc::new(
        DBWithThreadMode::open_cf_descriptors(&options, path, store_options().column_families())
            .unwrap(),
    )
}

fn store_options() -> Options {
    let mut options = Options::default();
    options.memory_bytes = 1 << 20;
    options
}

fn begin_with(service: impl Service) -> Begin {
    let (service, never) = (Rc::new(service), Instant::now() + Duration::from_secs(3600));
    Box::new(move |request| {
        Ok(match service.begin(request, never)? {
            Turn::Ask(calls, waiting) => {
                let service = service.clone();
                Turn::Ask(
                    calls,
                    Box::new(move |replies| service.finish(waiting, replies, never)) as Finish,
                )
            }
            Turn::Reply(response) => Turn::Reply(response),
            Turn::Later(later) => Turn::Later(later),
        })
    })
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
        let mut world = Self {
            hosts: (0..plan.sharding().servers()).map(host).collect(),
            random,
            now: Instant::now(),
            faults: Faults::default(),
            steps: 0,
            trace: DefaultHasher::new(),
            seen: BTreeSet::new(),
            origin: plan.id().0,
            options,
            events: BTreeMap::new(),
            serial: 0,
            born: Instant::now(),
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

    fn process_mut(&mut self, server: ServerId) -> Option<&mut Process> {
        self.hosts[usize::from(server)].process.as_mut()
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
        let (engine, state) = (Arc::new(Engine::new(store).unwrap()), None);
        let begin = begin_with(engine.service());
        host.process = Some(Process {
            engine,
            state,
            begin,
            agent,
            inputs: Vec::new(),
            tickets: BTreeMap::new(),
            due: None,
        });
        self.wake(server, self.now);
    }

    pub(crate) fn crash(&mut self, server: ServerId) {
        let host = &mut self.hosts[usize::from(server)];
        (host.process, host.life) = (None, host.life + 1);
        let longest = *self.random.pick(&[5, 50, 2000]);
        let away = self.some(longest);
        self.after(away, move |world| world.boot(server));
    }

    /// Runs `event` when a message between two parties arrives, if it does. `None` is a client.
    fn carry(
        &mut self,
        mut parties: [Option<ServerId>; 2],
        event: impl FnOnce(&mut Self) + 'static,
    ) {
        parties.sort_unstable();
        let mut delay = self.some(2);
        match self.random.chance(self.faults.mishaps).then(|| self.random.below(4)) {
            Some(0) => return,
            Some(1) => {
                let until = self.now + self.some(1500);
                self.cuts.insert(parties, until);
            }
            Some(_) => delay = self.some(2000),
            None => {}
        }
        if self.cuts.get(&parties).is_none_or(|&until| until < self.now) {
            self.after(delay, event);
        }
    }

    /// Gives `then` the reply or an error, once, unless the caller crashes before.
    pub(crate) fn call(
        &mut self,
        from: Option<ServerId>,
        to: ServerId,
        request: Request,
        then: Then,
    ) {
        let life = move |world: &Self| from.map(|from| world.hosts[usize::from(from)].life);
        let (born, slot) = (life(self), Rc::new(RefCell::new(Some(then))));
        let finish = move |world: &mut Self, outcome| {
            if let Some(then) = slot.take().filter(|_| life(world) == born) {
                then(world, outcome);
            }
        };
        let give_up = finish.clone();
        self.after(PATIENCE, move |world| give_up(world, Err(Error::Timeout(to))));
        let reply = move |world: &mut Self, outcome| {
            world.carry([from, Some(to)], move |world| finish(world, outcome));
        };
        self.carry([from, Some(to)], move |world| world.serve(to, request, Box::new(reply)));
    }

    pub(crate) fn serve(&mut self, server: ServerId, request: Request, reply: Then) {
        self.serial += 1;
        let (ticket, deadline) = (self.serial, self.now + PATIENCE);
        let Some(process) = self.process_mut(server) else {
            return reply(self, Err(Error::Unreachable { server, reason: "it is down".into() }));
        };
        if let Request::Live(_, errand) = request {
            process.tickets.insert(ticket, reply);
            return self.bring(server, Input::Errand(ticket, errand, deadline));
        }
        match (process.begin)(request) {
            Ok(Turn::Ask(calls, finish)) => {
                let shared =
                    Rc::new(RefCell::new((vec![None; calls.len()], Some((finish, reply)))));
                for (at, (peer, request)) in calls.into_iter().enumerate() {
                    let shared = shared.clone();
                    let hear = move |world: &mut Self, outcome: Result<Response>| {
                        let (outcomes, rest) = &mut *shared.borrow_mut();
                        outcomes[at] = Some(outcome.map(|response| (peer, response)));
                        if let Some((finish, reply)) =
                            rest.take_if(|_| outcomes.iter().all(Option::is_some))
                        {
                            reply(
                                world,
                                outcomes
                                    .drain(..)
                                    .flatten()
                                    .collect::<Result<_>>()
                                    .and_then(finish),
                            );
                        }
                    };
                    self.call(Some(server), peer, request, Box::new(hear));
                }
            }
            Ok(Turn::Reply(response)) => reply(self, Ok(response)),
            Ok(Turn::Later(_)) => unreachable!("only errands are answered later"),
            Err(error) => reply(self, Err(error)),
        }
    }

    fn bring(&mut self, server: ServerId, input: Input) {
        self.process_mut(server).unwrap().inputs.push(input);
        let soon = self.now + self.some(2);
        self.wake(server, soon);
    }

    fn wake(&mut self, server: ServerId, at: Instant) {
        let (at, process) = (at.max(self.now), self.process_mut(server).unwrap());
        if process.due.is_none_or(|due| at < due) {
            process.due = Some(at);
            self.after(at - self.now, move |world| {
                if world
                    .process_mut(server)
                    .is_some_and(|own| own.due.take_if(|due| *due == at).is_some())
                {
                    world.step(server);
                }
            });
        }
    }

    fn step(&mut self, server: ServerId) {
        let process = self.hosts[usize::from(server)].process.as_mut().unwrap();
        let (engine, inputs) = (process.engine.clone(), std::mem::take(&mut process.inputs));
        let mut edit = engine.store().edit().unwrap();
        let decision = process.agent.decide(&mut edit, inputs, self.now).unwrap();
        assert_eq!(decision.state.fault, None);
        let state = process.state.insert(decision.state);
        self.seen.extend(state.lapsed.first().map(|_| "a trimmed log".into()));

        let mut crash = None;
        if !edit.is_empty() {
            self.steps += 1;
            crash = self.random.chance(self.faults.crashes).then(|| *self.random.pick(&CRASHES));
            crash = self.faults.planned.filter(|at| at.0 == self.steps).map(|at| at.1).or(crash);
        }
        (server, self.steps, decision.effects.len(), self.serial).hash(&mut self.trace);
        let phase = state.moving.map(|moving| moving.phase);
        self.seen.extend(crash.zip(phase).map(|(crash, phase)| format!("{crash:?} while {phase}")));
        match crash {
            Some(Crash::BeforeCommit) => drop(edit),
            Some(Crash::AfterEffects) if !decision.must_sync => drop(edit),
            _ => edit.commit(false).unwrap(),
        }
        if matches!(crash, None | Some(Crash::AfterEffects)) {
            decision.effects.into_iter().for_each(|effect| self.perform(server, effect));
        }
        match crash {
            Some(_) => self.crash(server),
            None => decision.wake.into_iter().for_each(|at| self.wake(server, at)),
        }
    }

    fn perform(&mut self, server: ServerId, effect: Effect) {
        match effect {
            Effect::Reply(ticket, outcome) => {
                let reply = self.process_mut(server).unwrap().tickets.remove(&ticket);
                reply.expect("one reply for each errand")(self, outcome.map(Response::Live));
            }
            Effect::Pull(home, pull) => {
                let hear = move |world: &mut Self, outcome: Result<Response>| {
                    let feed = outcome.map(|response| match response {
                        Response::Live(Outcome::Feed(feed)) => feed,
                        other => panic!("{other:?}"),
                    });
                    world.bring(server, Input::Fed(home, feed));
                };
                self.call(
                    Some(server),
                    home,
                    Request::Live(self.origin, Errand::Pull(pull)),
                    Box::new(hear),
                );
            }
            _ => {}
        }
    }
}
