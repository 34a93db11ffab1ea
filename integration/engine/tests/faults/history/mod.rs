//! The history of a run, and its checks against `docs/consistency.md`.
//!
//! The simulation reports each write that reaches a home, each reply, what each store has after each
//! step, and each wait and query. Nothing here reads the log or shares code with the replicator. The
//! model changes only by the writes of the history, in the order in which they reached their homes.
//!
//! Each check is a function that is named after its sentence, and that panics when it is violated.
//!
//! | module | what it checks |
//! | --- | --- |
//! | `homes` | a home's originals follow from the writes that have reached it |
//! | `sessions` | which writes a home must take for repeats |
//! | `writes` | replies, and the order of one writer's changes |
//! | `ends` | the far ends of edges |
//! | `replicas` | the states of replicas, and their staleness |
//! | `queries` | answers and hops |
//! | `mends` | what a restore may lose. Until its mend is over, only the homes are checked |

mod ends;
mod homes;
mod mends;
mod queries;
mod registers;
mod replicas;
mod sessions;
mod writes;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound_graph::{PartKey, ServerId, Sharding, Source, Vertex};
use hopbound_rpc::live::Write;
use hopbound_testkit::SmallGraph;

use mends::Mend;
pub(crate) use mends::Snapshot;
pub(crate) use queries::Read;
use registers::{Register, RegisterHistory};
use replicas::PartHistory;
pub(crate) use replicas::Replica;
use sessions::Sessions;
use writes::MadeWrite;
pub(crate) use writes::{Invocation, WriteId};

/// Logical time: the number of steps that have been recorded.
pub(crate) type Tick = usize;

/// A part as a store has it, or `None` if there is no such vertex.
pub(crate) type Bytes = Option<Arc<[u8]>>;

/// An input of a step that can change originals.
pub(crate) enum Arrival {
    /// A write that the step has not refused.
    Write(Write),
    /// Records of a peer's log. They can carry the remote effects of writes that were made there.
    Records,
}

/// A step that a server has committed.
pub(crate) struct Step<'a> {
    pub(crate) server: ServerId,
    pub(crate) now: Instant,
    /// The homes that the server goes by.
    pub(crate) sharding: &'a Sharding,
    pub(crate) arrivals: &'a [Arrival],
    /// Its originals afterwards.
    pub(crate) originals: Vec<(PartKey, Bytes)>,
}

impl Step<'_> {
    fn home(&self, vertex: &Vertex) -> ServerId {
        self.sharding.home(vertex.label, &vertex.id)
    }
}

pub(crate) struct History {
    /// Each vertex as its home has decided it, and each edge as its owner's home has.
    pub(crate) model: SmallGraph,
    /// The hard cases that have come about.
    pub(crate) seen: BTreeSet<&'static str>,
    /// The time of each tick.
    times: Vec<Instant>,
    registers: BTreeMap<Register, RegisterHistory>,
    /// Every part of every vertex that has been loaded or named in a write.
    parts: BTreeMap<PartKey, PartHistory>,
    /// The lists in which the far end of some edge differs from its owner.
    lagging_lists: BTreeSet<PartKey>,
    /// In the order in which they were made.
    writes: Vec<MadeWrite>,
    sessions: Sessions,
    max_staleness: Option<Duration>,
    /// When the last wait that has returned began. What was made by then is everywhere.
    waited_for: Tick,
    /// Since when the cluster has been settled, if it is.
    settled_since: Option<Tick>,
    /// The servers that are down.
    down: BTreeSet<ServerId>,
    /// The parts of which a replica may be missing. Its state is then not recorded.
    damaged: BTreeSet<PartKey>,
    mend: Option<Mend>,
}

impl History {
    /// That of a cluster which has just been loaded with `graph`.
    pub(crate) fn new(graph: &SmallGraph, options: &hopbound_agent::Options, now: Instant) -> Self {
        let mut history = Self {
            model: graph.clone(),
            seen: BTreeSet::new(),
            times: vec![now],
            registers: BTreeMap::new(),
            parts: BTreeMap::new(),
            lagging_lists: BTreeSet::new(),
            writes: Vec::new(),
            sessions: Sessions::new(options.sessions_per_generation),
            max_staleness: options.max_staleness,
            waited_for: 0,
            settled_since: Some(0),
            down: BTreeSet::new(),
            damaged: BTreeSet::new(),
            mend: None,
        };
        let mut lists = BTreeMap::<PartKey, registers::State>::new();
        for (register, value) in registers::values(graph) {
            for Register { part, neighbour } in
                register.far_end().into_iter().chain([register.clone()])
            {
                lists.entry(part).or_default().insert(neighbour, value.clone());
            }
            history.registers.insert(register, RegisterHistory::new(value));
        }
        for vertex in graph.vertices.keys() {
            for part in graph.schema().parts(vertex.label) {
                let state = lists.remove(&vertex.key(part)).unwrap_or_default();
                history.parts.insert(vertex.key(part), PartHistory::new(Some(state)));
            }
        }
        history
    }

    pub(crate) fn tick(&self) -> Tick {
        self.times.len() - 1
    }

    /// The last tick before `moment`.
    fn tick_before(&self, moment: Instant) -> Tick {
        self.times.partition_point(|&time| time < moment).saturating_sub(1)
    }

    /// The parts that a store can have.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &PartKey> {
        self.parts.keys()
    }

    /// Whether a wait has returned, and no write has been made since it began.
    pub(crate) fn is_settled(&self) -> bool {
        self.settled_since.is_some()
    }

    pub(crate) fn record_step(&mut self, step: &Step<'_>) {
        self.times.push(step.now);
        self.down.remove(&step.server);
        let before = self.record_originals(step);
        if before.is_empty() && step.arrivals.is_empty() {
            return;
        }
        if !before.is_empty() || step.arrivals.iter().any(|own| matches!(own, Arrival::Write(_))) {
            self.the_last_write_to_reach_its_home_wins(step);
        }
        let changed_far_ends = self.record_versions(step, before);
        if self.mend.is_none() {
            self.a_far_end_takes_its_owners_changes_in_order(&changed_far_ends);
        }
        self.find_lagging_lists();
        self.permit_mending();
    }

    /// Records that a wait has returned, which `began` then.
    pub(crate) fn record_wait(&mut self, began: Tick) {
        if self.mend.is_some() {
            return;
        }
        self.waited_for = began;
        self.a_write_that_fails_is_made_at_both_ends_or_at_neither(began);
        self.after_a_wait_a_write_is_everywhere();
        if self.writes.last().is_none_or(|write| write.made <= began) {
            self.settled_since = self.settled_since.or(Some(self.tick()));
        }
    }

    pub(crate) fn record_damage(&mut self, key: &PartKey) {
        self.damaged.insert(key.clone());
    }

    /// Records that no replica is missing any more. Queries keep their bounds after the next wait.
    pub(crate) fn record_repair(&mut self) {
        self.damaged.clear();
        self.settled_since = None;
    }

    pub(crate) fn record_crash(&mut self, server: ServerId) {
        self.down.insert(server);
        self.record_replicas(server, Vec::new());
    }
}
