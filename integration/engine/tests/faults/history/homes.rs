//! Explains a home's originals after a step by the writes that have reached it.
//!
//! The order of those writes is known. But a write can have a *remote effect* on what another home
//! decides: adding an edge makes a far vertex that is missing, and deleting a vertex deletes the edges
//! that others own. That happens at some moment before the write is complete, when records arrive.
//! So this is a search over those moments, and it fails if no order gives what the store has.

use std::collections::{BTreeMap, BTreeSet};

use hopbound_graph::{Action, Change, Source, Subject, Vertex};
use hopbound_rpc::live::Write;
use hopbound_testkit::SmallGraph;

use super::registers::{self, Register, RegisterHistory, Value};
use super::sessions::Verdict;
use super::writes::{MadeWrite, WriteId};
use super::{Arrival, History, Step};

/// One way in which a step can have gone.
#[derive(Clone)]
struct Execution {
    /// The home's vertices, and the edges that they own.
    share: SmallGraph,
    /// The changes and remote effects, in order.
    applied: Vec<Change>,
    /// For each write that was made, by its position among the arrivals: whether each of its changes
    /// found something to work on.
    found: BTreeMap<usize, Vec<bool>>,
}

impl Execution {
    fn apply(&mut self, change: &Change, step: &Step<'_>) -> bool {
        let found = self.share.apply(change);
        self.share.vertices.retain(|vertex, _| step.home(vertex) == step.server);
        self.applied.push(change.clone());
        found
    }

    fn make(&mut self, position: usize, write: &Write, step: &Step<'_>) {
        let found = write.changes.iter().map(|change| self.apply(change, step)).collect();
        self.found.insert(position, found);
    }
}

/// The vertices of `graph` that `keeps` admits, and the edges that they own.
pub(super) fn share(graph: &SmallGraph, keeps: impl Fn(&Vertex) -> bool) -> SmallGraph {
    let mut share = graph.clone();
    share.vertices.retain(|vertex, _| keeps(vertex));
    share.edges.retain(|edge| keeps(&edge.1));
    share
}

/// Adds, for each of `executions`, one that goes on with `more`.
fn branch(executions: &mut Vec<Execution>, more: impl Fn(&mut Execution)) {
    for mut other in executions.clone() {
        more(&mut other);
        if !executions.iter().any(|known| known.share == other.share && known.found == other.found)
        {
            executions.push(other);
        }
    }
}

impl History {
    /// Also: each home makes its share at once, a write that is sent again is made once, and an
    /// acknowledged write survives a crash.
    pub(super) fn the_last_write_to_reach_its_home_wins(&mut self, step: &Step<'_>) {
        let before = share(&self.model, |vertex| step.home(vertex) == step.server);
        let stored = self.stored_share(step);
        let mut executions = self.executions(step, &before, &stored);
        let expected = registers::values(&executions[0].share);
        executions.retain(|execution| registers::values(&execution.share) == stored);
        let Some(first) = executions.first() else {
            let registers = BTreeSet::from_iter(stored.keys().chain(expected.keys()));
            let differences = registers
                .into_iter()
                .map(|register| (register, stored.get(register), expected.get(register)))
                .filter(|(_, stored, expected)| stored != expected);
            panic!(
                "the writes that reached server {} do not explain its originals; as stored and as \
                 expected: {:?}",
                step.server,
                Vec::from_iter(differences)
            );
        };
        for execution in &executions {
            self.record_values(&before, execution, step);
        }
        self.replace_share(&first.share, |vertex| step.home(vertex) == step.server);
        for (position, arrival) in step.arrivals.iter().enumerate() {
            let outcomes = executions.iter().filter_map(|execution| execution.found.get(&position));
            let outcomes = Vec::from_iter(outcomes);
            if let (Arrival::Write(write), false) = (arrival, outcomes.is_empty()) {
                self.writes.push(self.made_write(write, &outcomes, step));
                self.settled_since = None;
            }
        }
    }

    /// The registers that the server of `step` decides, as its store has them.
    fn stored_share(&self, step: &Step<'_>) -> BTreeMap<Register, Value> {
        let mut stored = BTreeMap::new();
        for (key, _) in &step.originals {
            for (neighbour, value) in self.parts[key].original.iter().flatten() {
                let register = Register { part: key.clone(), neighbour: neighbour.clone() };
                if !register.is_far_end() {
                    stored.insert(register, value.clone());
                }
            }
        }
        stored
    }

    /// The ways in which `step` can have gone, as far as they can end with `stored`.
    fn executions(
        &mut self,
        step: &Step<'_>,
        before: &SmallGraph,
        stored: &BTreeMap<Register, Value>,
    ) -> Vec<Execution> {
        let mut changes = Vec::new();
        for arrival in step.arrivals {
            if let Arrival::Write(write) = arrival {
                changes.extend(&write.changes);
            }
        }
        let schema = before.schema();
        let written = BTreeSet::from_iter(changes.iter().map(|c| Register::of(&c.subject, schema)));
        let effects = self.remote_effects(step, &written);
        let start =
            Execution { share: before.clone(), applied: Vec::new(), found: BTreeMap::new() };
        let mut executions = vec![start];
        for (position, arrival) in step.arrivals.iter().enumerate() {
            if let Arrival::Write(write) = arrival {
                let make = |execution: &mut Execution| execution.make(position, write, step);
                match self.sessions.judge(step.server, write) {
                    Verdict::New => executions.iter_mut().for_each(make),
                    Verdict::Forgotten => branch(&mut executions, make),
                    Verdict::Repeat => _ = self.seen.insert("a write that is sent again"),
                }
                continue;
            }
            for (register, effect) in &effects {
                let apply = |execution: &mut Execution| _ = execution.apply(effect, step);
                if written.contains(register) {
                    self.seen.insert("a write that races with a remote effect in one step");
                    branch(&mut executions, apply);
                } else if stored.contains_key(register) == effect.action.creates() {
                    // Nothing else in this step writes that register, so the store tells.
                    executions.iter_mut().for_each(apply);
                }
            }
        }
        executions
    }

    /// What the incomplete writes of other homes, and a mend, may still do to this one's registers.
    fn remote_effects(
        &self,
        step: &Step<'_>,
        written: &BTreeSet<Register>,
    ) -> BTreeMap<Register, Change> {
        let is_pending =
            |write: &&MadeWrite| write.completed.is_none() && write.id.home != step.server;
        let mut effects =
            Vec::from_iter(self.mend.iter().flat_map(|mend| mend.effects.values().cloned()));
        for write in self.writes.iter().filter(is_pending) {
            for register in write.added_edges(self.model.schema()) {
                effects.push(Change::new(Action::Merge, Subject::Vertex(register.neighbour)));
            }
            let edges = self.registers.keys().chain(written);
            let orphans = edges.filter(|register| write.deleted.contains(&register.neighbour));
            effects.extend(orphans.filter_map(Register::deletion_of_edges));
        }
        let with_register =
            |effect: Change| (Register::of(&effect.subject, self.model.schema()), effect);
        let effects = effects.into_iter().map(with_register);
        effects.filter(|(register, _)| step.home(&register.part.vertex()) == step.server).collect()
    }

    /// Records the values through which `execution` has taken the registers.
    fn record_values(&mut self, before: &SmallGraph, execution: &Execution, step: &Step<'_>) {
        let mut replay = Execution { share: before.clone(), ..execution.clone() };
        for change in &execution.applied {
            let old = registers::values(&replay.share);
            replay.apply(change, step);
            self.record_difference(&old, &registers::values(&replay.share));
        }
    }

    fn record_difference(
        &mut self,
        old: &BTreeMap<Register, Value>,
        new: &BTreeMap<Register, Value>,
    ) {
        let tick = self.tick();
        for register in old.keys().chain(new.keys()).filter(|own| old.get(own) != new.get(own)) {
            let empty = || RegisterHistory::new(Value::new());
            let history = self.registers.entry(register.clone()).or_insert_with(empty);
            history.record(tick, new.get(register).cloned().unwrap_or_default());
        }
    }

    /// Puts `new` in the place of the model's vertices that `is_replaced` admits, and of their edges.
    pub(super) fn replace_share(
        &mut self,
        new: &SmallGraph,
        is_replaced: impl Fn(&Vertex) -> bool,
    ) {
        let old = share(&self.model, &is_replaced);
        self.record_difference(&registers::values(&old), &registers::values(new));
        self.model = share(&self.model, |vertex| !is_replaced(vertex));
        self.model.vertices.extend(new.vertices.clone());
        self.model.edges.extend(new.edges.clone());
    }

    /// `outcomes` has, for each execution that makes `write`, what its changes found.
    fn made_write(&self, write: &Write, outcomes: &[&Vec<bool>], step: &Step<'_>) -> MadeWrite {
        let mut made =
            MadeWrite::new(WriteId::new(step.server, write), &write.changes, self.tick());
        let count_missed =
            |found: &&Vec<bool>| found.iter().filter(|found| !**found).count() as u64;
        made.missed = outcomes.iter().map(count_missed).collect();
        for (position, change) in write.changes.iter().enumerate() {
            let register = Register::of(&change.subject, self.model.schema());
            made.homes
                .extend([&register.part.vertex(), &register.neighbour].map(|end| step.home(end)));
            let (Subject::Vertex(vertex), Action::Delete) = (&change.subject, change.action) else {
                continue;
            };
            if outcomes.iter().any(|found| found[position]) {
                made.deleted.insert(vertex.clone());
            }
            if change.wanted().unwrap().is_empty() || outcomes.iter().all(|found| found[position]) {
                made.absent.insert(vertex.clone());
            }
            for edges in self.registers.keys().filter(|register| register.touches(vertex)) {
                made.homes
                    .extend([&edges.part.vertex(), &edges.neighbour].map(|end| step.home(end)));
            }
        }
        made
    }
}
