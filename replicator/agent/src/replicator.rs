//! Runs an agent on a thread: brings it errands and feeds, commits its edits, and does what it says.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use crossbeam::channel::{self, Receiver, RecvTimeoutError, SendError, Sender};
use foldhash::HashMap;
use hopbound_graph::ServerId;
use hopbound_rpc::live::{Errand, Outcome, Replication};
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::{Caller, Cluster, Error, Result};
use hopbound_store::Store;
use parking_lot::Mutex;

use crate::{Agent, Effect, Input, Options};

/// While so many wait for the thread, further writes are refused as busy.
const QUEUE: usize = 4096;
/// The most inputs in one step, which share one wait for the disk.
const STEP: usize = 256;
/// How long after a failure, such as a full disk, it tries again.
const REST: Duration = Duration::from_millis(500);
/// How much later than its patience a pull is given up on.
const GRACE: Duration = Duration::from_secs(10);

type Reply = Box<dyn FnOnce(Result<Outcome>) + Send>;

enum Event {
    Errand(Errand, Instant, Reply),
    /// With the count of failures before the pull was sent.
    Fed(u64, ServerId, Result<Response>),
    Stop,
}

/// A running replicator. Dropping it stops it after the step under way.
pub struct Replicator {
    store: Arc<Store>,
    events: Sender<Event>,
    state: Arc<Mutex<Replication>>,
    outdated: Arc<ArcSwapOption<Error>>,
    thread: Option<JoinHandle<()>>,
}

impl Replicator {
    /// Replicates as the store's server of `cluster`. A store has one replicator at a time.
    pub fn start(store: Arc<Store>, cluster: &Cluster, options: &Options) -> Result<Self> {
        let (server, (events, inbox)) = (store.manifest().server, channel::unbounded());
        let layout = store.view().layout().clone();
        layout
            .addresses
            .iter()
            .try_for_each(|(server, address)| cluster.learn(*server, address))?;
        // With etcd, the others may have yet to register.
        if cluster.etcd().is_none() {
            cluster.check_members(&layout.sharding)?;
        }
        store.freshness().set_limit(options.max_staleness);
        let fed = events.clone();
        let hear =
            move |(failures, home), outcome| _ = fed.send(Event::Fed(failures, home, outcome));
        let state = Arc::<Mutex<Replication>>::default();
        let outdated = Arc::<ArcSwapOption<Error>>::default();
        let (starting, started) = channel::bounded(0);
        let mut driver = Driver {
            starting: Some(starting),
            outdated: outdated.clone(),
            store: store.clone(),
            options: options.clone(),
            cluster: cluster.clone(),
            caller: Caller::start(server, cluster, hear)?,
            inbox,
            state: state.clone(),
            replies: HashMap::default(),
            tickets: 0,
            failures: 0,
        };
        let shared = state.clone();
        let thread = std::thread::Builder::new().name("replicator".into()).spawn(move || {
            give_way();
            let error = Error::failed(server, watch(&shared, || driver.run()));
            driver.fail_all(&error);
        });
        let thread = Some(thread.map_err(|cause| Error::failed(server, cause))?);
        // Until the first step, its state would say that no move or restore is under way.
        _ = started.recv();
        Ok(Self { store, events, state, outdated, thread })
    }

    /// Has `errand` run, and hands its outcome to `reply` on any thread.
    pub fn submit(
        &self,
        errand: Errand,
        deadline: Instant,
        reply: impl FnOnce(Result<Outcome>) + Send + 'static,
    ) {
        let server = self.store.manifest().server;
        if matches!(errand, Errand::Write(_)) && self.events.len() >= QUEUE {
            return reply(Err(Error::Busy(server)));
        }
        let sent = self.events.send(Event::Errand(errand, deadline, Box::new(reply)));
        if let Err(SendError(Event::Errand(.., reply))) = sent {
            reply(Err(Error::failed(
                server,
                self.state.lock().fault.as_deref().unwrap_or(STOPPED),
            )));
        }
    }

    /// Fails if a peer knows of a newer store of this server. This takes no lock.
    #[inline]
    pub fn check_store(&self) -> Result<()> {
        self.outdated.load().as_deref().map_or(Ok(()), |outdated| Err(outdated.clone()))
    }

    /// How it is.
    pub fn state(&self) -> Replication {
        let (mut state, view) = (self.state.lock().clone(), self.store.view());
        let mut homes = view.layout().sharding.members().filter(|&home| home != view.server());
        state.staleness_micros = homes.try_fold(0, |most, home| {
            Some(most.max(self.store.freshness().staleness(home)?.as_micros() as u64))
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

const STOPPED: &str = "its replicator has stopped";

/// The message of a panic that has been caught, if it has one.
pub fn panic_text(panic: &(dyn std::any::Any + Send)) -> Option<&str> {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or(panic.downcast_ref::<&str>().copied())
}

/// Runs `work`, and leaves in `state` why it has ended.
fn watch(state: &Mutex<Replication>, work: impl FnOnce()) -> String {
    let fault = catch_unwind(AssertUnwindSafe(work)).map_or_else(
        |panic| {
            let text = panic_text(&*panic).unwrap_or("no message");
            format!("its replicator has died ({text}); start the node again")
        },
        |()| STOPPED.into(),
    );
    state.lock().fault = Some(fault.clone());
    fault
}

struct Driver {
    /// It is dropped once the state says something.
    starting: Option<Sender<()>>,
    outdated: Arc<ArcSwapOption<Error>>,
    store: Arc<Store>,
    options: Options,
    cluster: Cluster,
    caller: Caller<(u64, ServerId)>,
    inbox: Receiver<Event>,
    state: Arc<Mutex<Replication>>,
    /// By ticket.
    replies: HashMap<u64, Reply>,
    tickets: u64,
    failures: u64,
}

impl Driver {
    fn run(&mut self) {
        while let Err(cause) = self.serve() {
            self.failures += 1;
            (self.state.lock().fault, self.starting) = (Some(cause.to_string()), None);
            let (error, until) =
                (Error::failed(self.store.manifest().server, cause), Instant::now() + REST);
            self.fail_all(&error);
            while Instant::now() < until {
                if self.gather(Some(until)).is_none() {
                    return;
                }
                self.fail_all(&error);
            }
        }
    }

    fn fail_all(&mut self, error: &Error) {
        self.replies.drain().for_each(|(_, reply)| reply(Err(error.clone())));
    }

    /// Runs an agent until it is stopped or fails.
    fn serve(&mut self) -> hopbound_store::Result<()> {
        let store = self.store.clone();
        let (mut agent, mut wake) = (Agent::open(&store, &self.options)?, Some(Instant::now()));
        // A fault stays in sight until something has been written again.
        let mut fault = self.state.lock().fault.clone();
        while let Some(inputs) = self.gather(wake) {
            let mut edit = store.edit()?;
            let mut decision = agent.decide(&mut edit, inputs, Instant::now())?;
            fault.take_if(|_| !edit.is_empty());
            edit.commit(decision.must_sync && self.options.syncs)?;
            if self.outdated.load().as_deref() != decision.outdated.as_ref() {
                self.outdated.store(decision.outdated.map(Arc::new));
            }
            decision.state.fault = decision.state.fault.or_else(|| fault.clone());
            (*self.state.lock(), wake) = (decision.state, decision.wake);
            self.starting = None;
            decision.effects.into_iter().for_each(|effect| self.perform(effect));
        }
        Ok(())
    }

    /// Waits for something to happen, or until `wake`. Returns `None` if it is to stop.
    fn gather(&mut self, wake: Option<Instant>) -> Option<Vec<Input>> {
        let first = match wake.map(|wake| self.inbox.recv_deadline(wake)) {
            Some(Err(RecvTimeoutError::Timeout)) => None,
            Some(received) => Some(received.ok()?),
            None => Some(self.inbox.recv().ok()?),
        };
        let mut inputs = Vec::new();
        for event in first.into_iter().chain(self.inbox.try_iter()).take(STEP) {
            match event {
                Event::Stop => return None,
                Event::Errand(errand, deadline, reply) => {
                    self.tickets += 1;
                    self.replies.insert(self.tickets, reply);
                    inputs.push(Input::Errand(self.tickets, errand, deadline));
                }
                Event::Fed(failures, ..) if failures != self.failures => {}
                Event::Fed(_, home, outcome) => {
                    let feed = outcome.and_then(|response| match response {
                        Response::Live(Outcome::Feed(feed)) => Ok(feed),
                        _ => Err(Error::unexpected(home)),
                    });
                    inputs.push(Input::Fed(home, feed));
                }
            }
        }
        Some(inputs)
    }

    fn perform(&mut self, effect: Effect) {
        match effect {
            Effect::Reply(ticket, outcome) => {
                if let Some(reply) = self.replies.remove(&ticket) {
                    reply(outcome);
                }
            }
            Effect::Pull(home, pull) => {
                let patience = Duration::from_micros(pull.patience_micros) + GRACE;
                let request = Request::Live(self.store.manifest().origin, Errand::Pull(pull));
                self.caller.call(home, request, patience, (self.failures, home));
            }
            // The plan's addresses were checked when it was taken.
            Effect::Address(server, address) => _ = self.cluster.learn(server, &address),
            Effect::Fresh(home, moment) => self.store.freshness().report(home, moment),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_dies_leaves_its_message_as_the_fault() {
        let state = Mutex::default();
        watch(&state, || panic!("index {} is out of range", std::hint::black_box(7)));
        let fault = state.lock().fault.clone().unwrap();
        assert_eq!(
            fault,
            "its replicator has died (index 7 is out of range); start the node again"
        );
    }
}
