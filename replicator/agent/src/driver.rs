//! The replicator's thread: brings an agent its errands and feeds, commits its edits, does what it
//! says, and recovers when any of that fails.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use crossbeam::channel::{Receiver, RecvTimeoutError, Sender};
use foldhash::HashMap;
use hopbound_graph::ServerId;
use hopbound_rpc::live::{Errand, Outcome, Replication, Write};
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::{Caller, Cluster, Error, Result};
use hopbound_store::Store;
use parking_lot::Mutex;

use crate::failures::{ATTEMPTS, CAREFUL_FOR};
use crate::{Agent, Effect, Input, Options, dump};

/// The most inputs in one step, which share one wait for the disk.
const STEP: usize = 256;
/// How long it waits when a failure, such as a full disk, has not passed at once.
const REST: Duration = Duration::from_millis(500);
/// How much later than its patience a pull is given up on.
const GRACE: Duration = Duration::from_secs(10);
/// Where writes do not wait for the disk, it is synced within this time. That raises the watermark.
const SYNC_WITHIN: Duration = Duration::from_secs(1);

pub(crate) type Reply = Box<dyn FnOnce(Result<Outcome>) + Send>;

/// The way to the other servers. A call's tag is [`Driver::generation`] and the server.
pub(crate) struct Peers {
    pub(crate) cluster: Cluster,
    pub(crate) caller: Caller<(u64, ServerId)>,
}

pub(crate) enum Event {
    Errand(Errand, Instant, Reply),
    Fed(u64, ServerId, Result<Response>),
    /// From now on these are the peers.
    Connect(Box<Peers>),
    Stop,
}

/// What other threads see of a driver.
pub(crate) struct Shared {
    pub(crate) store: Arc<Store>,
    pub(crate) state: Mutex<Replication>,
    pub(crate) outdated: Arc<ArcSwapOption<Error>>,
}

/// Why no further step can follow as things are.
enum Interruption {
    Stop,
    /// There are other peers.
    Connected,
    Failure {
        cause: String,
        /// Whether the step's edit can have reached the disk.
        is_in_doubt: bool,
    },
}

impl From<hopbound_store::Error> for Interruption {
    fn from(cause: hopbound_store::Error) -> Self {
        Self::Failure { cause: cause.to_string(), is_in_doubt: false }
    }
}

/// The message of a panic that has been caught, if it has one.
pub fn panic_text(panic: &(dyn std::any::Any + Send)) -> Option<&str> {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or(panic.downcast_ref::<&str>().copied())
}

/// Runs `work`, and takes a panic for a failure like any other.
fn guarded<T>(work: impl FnOnce() -> Result<T, Interruption>) -> Result<T, Interruption> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic_text(&*panic).unwrap_or("no message");
        let cause = format!("its replicator has panicked ({text})");
        Err(Interruption::Failure { cause, is_in_doubt: true })
    })
}

pub(crate) struct Driver {
    shared: Arc<Shared>,
    options: Options,
    inbox: Receiver<Event>,
    /// It is dropped once the state says something.
    starting: Option<Sender<()>>,
    peers: Option<Box<Peers>>,
    agent: Option<Agent>,
    /// By ticket, each with whether its errand would be made twice if it were sent again.
    replies: HashMap<u64, (Reply, bool)>,
    tickets: u64,
    /// How often the agent has been opened anew. The outcomes of an earlier one's pulls are dropped.
    generation: u64,
    /// How many have followed each other closely, and when the last was.
    failures: Option<(u8, Instant)>,
    /// The last failure, until a write or a reopening shows that it has passed, or none has followed it.
    fault: Option<String>,
    sync_due: Option<Instant>,
}

impl Driver {
    pub(crate) fn new(
        shared: Arc<Shared>,
        options: &Options,
        peers: Option<Box<Peers>>,
        (inbox, starting): (Receiver<Event>, Sender<()>),
    ) -> Self {
        Self {
            shared,
            options: options.clone(),
            inbox,
            starting: Some(starting),
            peers,
            agent: None,
            replies: HashMap::default(),
            tickets: 0,
            generation: 0,
            failures: None,
            fault: None,
            sync_due: None,
        }
    }

    /// Returns when it is stopped.
    pub(crate) fn run(&mut self) {
        let server = self.shared.store.server();
        let mut has_failed = false;
        loop {
            let Err(interruption) = guarded(|| self.serve(has_failed));
            self.generation += 1;
            has_failed = matches!(interruption, Interruption::Failure { .. });
            match interruption {
                Interruption::Stop => break,
                Interruption::Connected => self.reply_to_all(|_| Error::Busy(server)),
                Interruption::Failure { cause, is_in_doubt } => {
                    if self.fail(cause, is_in_doubt).is_err() {
                        break;
                    }
                }
            }
        }
        if self.sync_due.is_some() {
            _ = self.shared.store.sync();
        }
        self.shared.state.lock().fault = Some(STOPPED.into());
        self.reply_to_all(|_| Error::failed(server, STOPPED));
    }

    /// Ends the errands of a failed step. Most of them are not to blame, so they are sent again, to
    /// an agent that is then careful. Only failures that keep coming are a fault.
    fn fail(&mut self, cause: String, is_in_doubt: bool) -> Result<(), Interruption> {
        let server = self.shared.store.server();
        let failed = Error::failed(server, &cause);
        let recent = self.failures.filter(|(_, last)| last.elapsed() < CAREFUL_FOR);
        let count = recent.map_or(1, |(count, _)| count.saturating_add(1));
        self.failures = Some((count, Instant::now()));
        if count <= ATTEMPTS {
            tracing::warn!(server, cause, "step failed");
            self.reply_to_all(|is_once| match is_once && is_in_doubt {
                true => failed.clone(),
                false => Error::Busy(server),
            });
            return Ok(());
        }
        self.fault = Some(cause);
        self.shared.state.lock().fault.clone_from(&self.fault);
        self.starting = None;
        self.reply_to_all(|_| failed.clone());
        self.rest(&failed)
    }

    /// Serves only dumps for a while. Any other errand gets the `error`.
    fn rest(&mut self, error: &Error) -> Result<(), Interruption> {
        let (store, until) = (self.shared.store.clone(), Instant::now() + REST);
        while Instant::now() < until {
            let inputs = match self.gather(Some(until)) {
                Err(Interruption::Connected) => Vec::new(),
                inputs => inputs?,
            };
            for input in inputs {
                let Input::Errand(ticket, errand, _) = input else { continue };
                let read = guarded(|| {
                    let mut edit = store.edit()?;
                    let outcome = dump::answer(&mut edit, errand);
                    Ok(edit.commit(false).map(|()| outcome)?)
                });
                if let Ok(Some(outcome)) = read {
                    self.perform(Effect::Reply(ticket, outcome));
                }
            }
            self.reply_to_all(|_| error.clone());
        }
        Ok(())
    }

    fn reply_to_all(&mut self, error: impl Fn(bool) -> Error) {
        self.replies.drain().for_each(|(_, (reply, is_once))| reply(Err(error(is_once))));
    }

    /// Opens the agent anew, and runs it.
    fn serve(&mut self, has_failed: bool) -> Result<std::convert::Infallible, Interruption> {
        let store = self.shared.store.clone();
        if let Some(agent) = self.agent.as_mut().filter(|_| has_failed) {
            agent.note_failure();
        }
        if store.recover()? {
            self.fault = None;
        }
        match &mut self.agent {
            Some(agent) => agent.reopen(&store)?,
            None => self.agent = Some(Agent::open(&store, &self.options)?),
        }
        let mut wake = Some(Instant::now());
        loop {
            let inputs = self.gather(wake.into_iter().chain(self.sync_due).min())?;
            // No edit has failed, so the agent goes on as it is.
            if store.needs_recovery() {
                store.recover()?;
            }
            wake = self.step(&store, inputs)?;
        }
    }

    /// Returns when the next one is due.
    fn step(&mut self, store: &Store, inputs: Vec<Input>) -> Result<Option<Instant>, Interruption> {
        let (mut edit, now) = (store.edit()?, Instant::now());
        let agent = self.agent.as_mut().expect("it has been opened");
        let mut decision = agent.decide(&mut edit, inputs, now)?;
        let writes = !edit.is_empty();
        edit.commit(decision.must_sync && self.options.syncs).map_err(|cause| {
            Interruption::Failure { is_in_doubt: !cause.is_corruption(), cause: cause.to_string() }
        })?;
        let passed = self.failures.map(|(_, last)| last + CAREFUL_FOR);
        self.fault.take_if(|_| writes || passed.is_none_or(|passed| passed <= now));
        passed.filter(|_| self.fault.is_some()).into_iter().for_each(|at| decision.wake_by(at));
        if decision.must_sync && !self.options.syncs {
            self.sync_due.get_or_insert(now + SYNC_WITHIN);
        }
        let Shared { outdated, state, .. } = &*self.shared;
        if outdated.load().as_deref() != decision.outdated.as_ref() {
            outdated.store(decision.outdated.map(Arc::new));
        }
        decision.state.fault = decision.state.fault.or_else(|| self.fault.clone());
        *state.lock() = decision.state;
        self.starting = None;
        decision.effects.into_iter().for_each(|effect| self.perform(effect));
        if self.sync_due.take_if(|due| *due <= now).is_some() {
            store.sync()?;
        }
        Ok(decision.wake)
    }

    /// Waits for something to happen, or until `wake`.
    fn gather(&mut self, wake: Option<Instant>) -> Result<Vec<Input>, Interruption> {
        let first = match wake.map(|wake| self.inbox.recv_deadline(wake)) {
            Some(Err(RecvTimeoutError::Timeout)) => None,
            Some(received) => Some(received.map_err(|_| Interruption::Stop)?),
            None => Some(self.inbox.recv().map_err(|_| Interruption::Stop)?),
        };
        let mut inputs = Vec::new();
        for event in first.into_iter().chain(self.inbox.try_iter()).take(STEP) {
            match event {
                Event::Stop => return Err(Interruption::Stop),
                Event::Connect(peers) => {
                    self.peers = Some(peers);
                    return Err(Interruption::Connected);
                }
                Event::Errand(errand, deadline, reply) => {
                    let is_once = matches!(errand, Errand::Write(Write { session: 0, .. }));
                    self.tickets += 1;
                    self.replies.insert(self.tickets, (reply, is_once));
                    inputs.push(Input::Errand(self.tickets, errand, deadline));
                }
                Event::Fed(generation, ..) if generation != self.generation => {}
                Event::Fed(_, home, outcome) => {
                    let feed = outcome.and_then(|response| match response {
                        Response::Live(Outcome::Feed(feed)) => Ok(feed),
                        _ => Err(Error::unexpected(home)),
                    });
                    inputs.push(Input::Fed(home, feed));
                }
            }
        }
        Ok(inputs)
    }

    fn perform(&mut self, effect: Effect) {
        let store = &self.shared.store;
        match (effect, &self.peers) {
            (Effect::Reply(ticket, outcome), _) => {
                if let Some((reply, _)) = self.replies.remove(&ticket) {
                    reply(outcome);
                }
            }
            (Effect::Fresh(home, moment), _) => store.freshness().report(home, moment),
            (Effect::Pull(home, pull), Some(peers)) => {
                let patience = Duration::from_micros(pull.patience_micros) + GRACE;
                let request = Request::Live(store.manifest().origin, Errand::Pull(pull));
                peers.caller.call(home, request, patience, (self.generation, home));
            }
            // The plan's addresses were checked when it was taken.
            (Effect::Address(server, address), Some(peers)) => {
                _ = peers.cluster.learn(server, &address)
            }
            // The agent is opened anew when there are peers, and then says these again.
            (Effect::Pull(..) | Effect::Address(..), None) => {}
        }
    }
}

pub(crate) const STOPPED: &str = "its replicator has stopped";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_is_a_failure_with_its_message() {
        let outcome = guarded::<()>(|| panic!("index {} is out of range", std::hint::black_box(7)));
        let Err(Interruption::Failure { cause, .. }) = outcome else { panic!("no failure") };
        assert_eq!(cause, "its replicator has panicked (index 7 is out of range)");
    }
}
