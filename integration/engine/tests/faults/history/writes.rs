//! Invocations and replies: what a home says of a write, and what a writer can conclude from that.

use std::collections::{BTreeMap, BTreeSet};

use hopbound_graph::{Change, Schema, ServerId, Source, Subject, Vertex};
use hopbound_rpc::live::{Outcome, Write};
use hopbound_rpc::{Error, Result, Written};
use hopbound_testkit::SmallGraph;

use super::registers::Register;
use super::replicas::PartHistory;
use super::sessions::Verdict;
use super::{History, Tick};

/// Names one home's share of a write. It stays the same when that is sent again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WriteId {
    pub(super) home: ServerId,
    pub(super) session: u128,
    pub(super) number: u64,
}

impl WriteId {
    pub(crate) fn new(home: ServerId, write: &Write) -> Self {
        Self { home, session: write.session, number: write.number }
    }
}

/// A share that its home has made.
#[derive(Debug, Clone)]
pub(super) struct MadeWrite {
    pub(super) id: WriteId,
    pub(super) changes: Vec<Change>,
    pub(super) made: Tick,
    /// When it was acknowledged, or a wait for it returned. Until then it is concurrent with others.
    pub(super) completed: Option<Tick>,
    /// The counts of missed changes that the history allows.
    pub(super) missed: BTreeSet<u64>,
    /// The vertices that it may have deleted.
    pub(super) deleted: BTreeSet<Vertex>,
    /// The vertices that it has deleted for certain, or was to delete and found missing.
    pub(super) absent: BTreeSet<Vertex>,
    /// The homes of its vertices, and of the neighbours of those that it deletes.
    pub(super) homes: BTreeSet<ServerId>,
    /// Whether a restore may have undone it.
    pub(super) precedes_mend: bool,
}

impl MadeWrite {
    pub(super) fn new(id: WriteId, changes: &[Change], made: Tick) -> Self {
        Self {
            id,
            changes: changes.to_vec(),
            made,
            completed: None,
            missed: BTreeSet::new(),
            deleted: BTreeSet::new(),
            absent: BTreeSet::new(),
            homes: BTreeSet::new(),
            precedes_mend: false,
        }
    }

    /// The edges that it adds or merges.
    pub(super) fn added_edges(&self, schema: &Schema) -> impl Iterator<Item = Register> {
        let adds = |change: &&Change| {
            change.action.creates() && matches!(change.subject, Subject::Edge(..))
        };
        self.changes.iter().filter(adds).map(|change| Register::of(&change.subject, schema))
    }

    /// Whether it was incomplete at `tick`, or was made later.
    pub(super) fn lasts_until(&self, tick: Tick) -> bool {
        self.completed.is_none_or(|completed| completed >= tick)
    }
}

/// A writer's call, from its beginning on.
pub(crate) struct Invocation {
    changes: Vec<Change>,
    /// The shares that have been sent for it.
    pub(crate) sent: BTreeSet<WriteId>,
    /// How many writes had been made at its beginning.
    earlier_writes: usize,
    /// The model at its beginning, if all those writes were complete.
    model: Option<SmallGraph>,
}

/// The changes to each register, in order.
fn by_register<'a>(
    changes: impl IntoIterator<Item = &'a Change>,
    schema: &Schema,
) -> BTreeMap<Register, Vec<&'a Change>> {
    let mut by_register = BTreeMap::<_, Vec<_>>::new();
    for change in changes {
        by_register.entry(Register::of(&change.subject, schema)).or_default().push(change);
    }
    by_register
}

impl History {
    pub(crate) fn invoke(&mut self, changes: &[Change]) -> Invocation {
        let schema = self.model.schema();
        for register in changes.iter().map(|change| Register::of(&change.subject, schema)) {
            for vertex in [register.part.vertex(), register.neighbour] {
                for part in schema.parts(vertex.label) {
                    self.parts.entry(vertex.key(part)).or_insert_with(|| PartHistory::new(None));
                }
            }
        }
        Invocation {
            changes: changes.to_vec(),
            sent: BTreeSet::new(),
            earlier_writes: self.writes.len(),
            model: self.is_quiescent().then(|| self.model.clone()),
        }
    }

    /// Whether no write and no mend can have a further effect.
    pub(crate) fn is_quiescent(&self) -> bool {
        self.mend.is_none() && self.writes.iter().all(|write| write.completed.is_some())
    }

    /// How many shares have been made.
    pub(crate) fn made_writes(&self) -> usize {
        self.writes.len()
    }

    /// Records that a home has refused a write as it arrived.
    pub(crate) fn record_refusal(&mut self, id: WriteId, error: &Error) {
        // The writer answers that by sending the changes to the new homes, as a new write.
        if matches!(error, Error::Moved(_)) && matches!(self.sessions.verdict(id), Verdict::Repeat)
        {
            let is_made = self.writes.iter().any(|write| write.id == id && !write.precedes_mend);
            assert!(!is_made, "a write is made once across a resharding, but {id:?} is disowned");
        }
    }

    /// Records the reply to a write that its home has taken.
    pub(crate) fn record_reply(&mut self, id: WriteId, reply: &Result<Outcome>) {
        match reply {
            Ok(Outcome::Written { missed }) => self.record_acknowledgement(id, *missed),
            Err(Error::Timeout(peer) | Error::Busy(peer)) => {
                self.a_write_needs_only_the_homes_of_its_vertices(id, *peer);
            }
            other => panic!("{other:?} for {id:?}"),
        }
    }

    fn record_acknowledgement(&mut self, id: WriteId, missed: u64) {
        let position = self.writes.iter().rposition(|write| write.id == id);
        let position =
            position.unwrap_or_else(|| panic!("{id:?} is acknowledged, and was not made"));
        self.missed_counts_the_changes_that_found_nothing(id, missed);
        if self.sessions.has_repeat_after_rollover {
            self.seen.insert("a write that is sent again after sessions have rolled over");
        }
        if self.sessions.forgotten.contains(&id) {
            // It is not known which of its executions this acknowledges.
            self.seen.insert("a write that is sent again after its session may be forgotten");
        } else if self.mend.is_none() && !self.writes[position].precedes_mend {
            self.complete(position);
            if self.has_holder_down(&self.writes[position]) {
                self.seen.insert("a write that is acknowledged while a holder is down");
            }
        }
    }

    /// From now on the write at `position` must be at both ends of its edges.
    pub(super) fn complete(&mut self, position: usize) {
        let write = self.writes[position].clone();
        self.an_acknowledged_write_is_at_both_ends_of_each_edge(&write);
        self.writes[position].completed = write.completed.or(Some(self.tick()));
    }

    fn has_holder_down(&self, write: &MadeWrite) -> bool {
        write.changes.iter().any(|change| {
            let part = &self.parts[&Register::of(&change.subject, self.model.schema()).part];
            part.holders().any(|holder| self.down.contains(&holder))
        })
    }

    fn missed_counts_the_changes_that_found_nothing(&self, id: WriteId, missed: u64) {
        let executions = Vec::from_iter(self.writes.iter().filter(|write| write.id == id));
        assert!(
            executions.iter().any(|write| write.missed.contains(&missed)),
            "{missed} changes are reported as missed of {executions:?}"
        );
    }

    /// A server that holds only replicas can be down.
    fn a_write_needs_only_the_homes_of_its_vertices(&self, id: WriteId, awaited: ServerId) {
        let executions = Vec::from_iter(self.writes.iter().filter(|write| write.id == id));
        assert!(
            executions.iter().any(|write| write.homes.contains(&awaited)),
            "a write waits for server {awaited}, which is none of its homes: {executions:?}"
        );
    }

    /// Checks a call that has returned with `written`. Each change has been made once. If nobody
    /// else wrote, the outcome is that of one change after another on a graph with no shards.
    pub(crate) fn one_writers_changes_take_effect_in_their_order(
        &mut self,
        invocation: &Invocation,
        written: Written,
    ) {
        let Invocation { changes, sent, earlier_writes, model } = invocation;
        assert_eq!(written.changes, changes.len() as u64);
        if !sent.is_disjoint(&self.sessions.forgotten) {
            return;
        }
        let later_writes = &self.writes[*earlier_writes..];
        let own = Vec::from_iter(later_writes.iter().filter(|write| sent.contains(&write.id)));
        let schema = self.model.schema();
        assert_eq!(
            by_register(own.iter().flat_map(|write| &write.changes), schema),
            by_register(changes, schema),
            "a writer's changes were not made once each, in their order"
        );
        let is_alone = own.len() == later_writes.len() && self.mend.is_none();
        if let Some(mut expected) = model.clone().filter(|_| is_alone) {
            let missed = changes.iter().filter(|change| !expected.apply(change)).count();
            assert_eq!(
                self.model, expected,
                "a lone writer's changes were not made in order: {changes:?}"
            );
            assert_eq!(written.missed, missed as u64, "the missed changes among {changes:?}");
            self.seen.insert("a lone writer");
        }
    }
}
