//! The states that each part has had, and where each of its replicas is among them.
//!
//! A replica's position is the oldest version that it can be. That only grows: with what the replica
//! is seen to be, with each wait that returns, and with the lag that its holder reports.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use hopbound_graph::{Part, PartKey, ServerId, Vertex};

use super::registers::{self, Register, State, Value};
use super::{Arrival, Bytes, History, Step, Tick};

#[derive(Debug)]
enum Version {
    /// The original after a step, or `None` while there is no such vertex.
    Committed(Option<State>),
    /// The original between two changes of a step, when a whole copy can be taken. The order of a
    /// step's records is not known, so each neighbour can have any of the values that it had in it.
    Intermediate { before: Option<State>, after: Option<State>, values: PassedValues },
}

/// For some neighbours, the values that they may have had within a step.
type PassedValues = BTreeMap<Vertex, Vec<Value>>;

impl Version {
    fn admits(&self, state: &Option<State>) -> bool {
        let (before, after, values) = match self {
            Self::Committed(committed) => return committed == state,
            Self::Intermediate { before, after, values } => (before, after, values),
        };
        let Some(between) = state.as_ref().filter(|_| state != before && state != after) else {
            return false;
        };
        let ends = [before, after].map(|end| end.clone().unwrap_or_default());
        between.keys().chain(ends.iter().flat_map(State::keys)).all(|neighbour| {
            let value = between.get(neighbour);
            let passed = values.get(neighbour).map_or(&[][..], Vec::as_slice);
            ends.iter().any(|end| end.get(neighbour) == value)
                || passed.contains(&value.cloned().unwrap_or_default())
        })
    }
}

/// A replica that a query can read from a store.
pub(crate) struct Replica {
    pub(crate) key: PartKey,
    pub(crate) bytes: Bytes,
    /// Its home, unless only the queries of an older epoch can read it. Those began too early to be
    /// promised anything by waits and reports of lag.
    pub(crate) home: Option<ServerId>,
}

#[derive(Default)]
struct ReplicaHistory {
    bytes: Bytes,
    state: Option<State>,
    position: usize,
    is_readable: bool,
    /// As in [`Replica`], while it is readable.
    home: Option<ServerId>,
}

impl ReplicaHistory {
    /// Demands from now on that it is not older than its original was at `tick`.
    fn demand(&mut self, tick: Tick, versions: &[(Tick, Version)]) -> Result<(), String> {
        let oldest = self.position.max(versions.partition_point(|own| own.0 <= tick) - 1);
        let allowed = &versions[oldest..];
        let later = allowed.iter().position(|version| version.1.admits(&self.state));
        let describe = || format!("is {:?}, and should be one of {allowed:?}", self.state);
        self.position = oldest + later.ok_or_else(describe)?;
        Ok(())
    }
}

pub(super) struct PartHistory {
    /// As its home has it.
    pub(super) original: Option<State>,
    /// The bytes of that, once they have been seen.
    bytes: Option<Bytes>,
    versions: Vec<(Tick, Version)>,
    replicas: BTreeMap<ServerId, ReplicaHistory>,
    /// The last tick at which a replica that differed from the original could be read.
    last_lagging: Tick,
}

impl PartHistory {
    pub(super) fn new(original: Option<State>) -> Self {
        let versions = vec![(0, Version::Committed(original.clone()))];
        Self { original, bytes: None, versions, replicas: BTreeMap::new(), last_lagging: 0 }
    }

    /// The servers that have had a replica of it.
    pub(super) fn holders(&self) -> impl Iterator<Item = ServerId> {
        self.replicas.keys().copied()
    }

    pub(super) fn last_change(&self) -> Tick {
        self.versions[self.versions.len() - 1].0
    }

    /// Whether a replica that differs from the original could be read after `tick`.
    pub(super) fn has_lagged_since(&self, tick: Tick) -> bool {
        let lags = |replica: &ReplicaHistory| replica.is_readable && replica.state != self.original;
        self.last_lagging > tick || self.replicas.values().any(lags)
    }

    /// Counts the original as new at `tick`, so that each replica is compared with it again.
    pub(super) fn renew(&mut self, tick: Tick) {
        self.versions.push((tick, Version::Committed(self.original.clone())));
    }

    /// Demands the state of `tick`, or a later one, of the replicas that the current epoch reads and
    /// whose holder and home are meant.
    fn demand_of_replicas(
        &mut self,
        tick: Tick,
        is_meant: impl Fn(ServerId, ServerId) -> bool,
    ) -> Result<(), String> {
        for (&holder, replica) in &mut self.replicas {
            let is_latest = replica.position + 1 == self.versions.len();
            if !is_latest && replica.home.is_some_and(|home| is_meant(holder, home)) {
                replica
                    .demand(tick, &self.versions)
                    .map_err(|how| format!("on server {holder} {how}"))?;
            }
        }
        Ok(())
    }
}

impl History {
    /// Takes the originals of `step`, and returns the former states of those that have changed.
    pub(super) fn record_originals(&mut self, step: &Step<'_>) -> BTreeMap<PartKey, Option<State>> {
        let mut before = BTreeMap::new();
        for (key, bytes) in &step.originals {
            let part = self.parts.get_mut(key).expect("a known part");
            if part.bytes.as_ref() == Some(bytes) {
                continue;
            }
            part.bytes = Some(bytes.clone());
            let state = bytes.as_ref().map(|bytes| registers::decode(key, bytes));
            if state != part.original {
                before.insert(key.clone(), std::mem::replace(&mut part.original, state));
                if bytes.as_ref().is_some_and(|bytes| bytes.len() > 64 << 10) {
                    self.seen.insert("a change to a list in pieces");
                }
            }
        }
        before
    }

    /// Gives the parts that `step` may have changed their new versions. Returns the far ends that it
    /// has changed.
    pub(super) fn record_versions(
        &mut self,
        step: &Step<'_>,
        mut before: BTreeMap<PartKey, Option<State>>,
    ) -> BTreeSet<Register> {
        let tick = self.tick();
        let mut passed = self.passed_values(step);
        let mut changed = BTreeSet::new();
        for key in BTreeSet::from_iter(before.keys().chain(passed.keys()).cloned()) {
            let exists = self.parts[&key.vertex().key(Part::Properties)].original.is_some();
            let part = self.parts.get_mut(&key).expect("a known part");
            assert_eq!(
                part.original.is_some(),
                exists,
                "a vertex has all its parts or none: {key:?}"
            );
            let after = part.original.clone();
            let before = before.remove(&key).unwrap_or_else(|| after.clone());
            let [old, new] = [&before, &after].map(|state| state.clone().unwrap_or_default());
            for neighbour in old.keys().chain(new.keys()).filter(|own| old.get(own) != new.get(own))
            {
                changed.insert(Register { part: key.clone(), neighbour: neighbour.clone() });
            }
            let values = passed.remove(&key).unwrap_or_default();
            part.versions
                .push((tick, Version::Intermediate { before, after: after.clone(), values }));
            part.versions.push((tick, Version::Committed(after)));
        }
        changed.retain(Register::is_far_end);
        changed
    }

    /// The values that the originals of `step` may have had on its way, by part.
    fn passed_values(&self, step: &Step<'_>) -> BTreeMap<PartKey, PassedValues> {
        let tick = self.tick();
        let has_records = step.arrivals.iter().any(|arrival| matches!(arrival, Arrival::Records));
        let made_now = self.writes.iter().rev().take_while(|write| write.made == tick);
        let deleted = BTreeSet::from_iter(made_now.flat_map(|write| &write.deleted));
        let mut passed = BTreeMap::<PartKey, PassedValues>::new();
        let mut add = |place: Register, values: Vec<Value>| {
            passed
                .entry(place.part)
                .or_default()
                .entry(place.neighbour)
                .or_default()
                .extend(values);
        };
        for (register, history) in &self.registers {
            let since =
                |first: usize| history.versions[first..].iter().map(|own| own.1.clone()).collect();
            let first_new = history.version_at(tick - 1) + 1;
            let is_decided_now = first_new < history.versions.len();
            if is_decided_now {
                add(register.clone(), since(first_new));
            }
            if step.home(&register.neighbour) != step.server {
                continue;
            }
            let Some(far_end) = register.far_end() else { continue };
            if (has_records || is_decided_now) && history.far_end + 1 < history.versions.len() {
                add(far_end.clone(), since(history.far_end));
            }
            if deleted.contains(&register.neighbour) {
                add(far_end, vec![Value::new()]);
            }
        }
        passed
    }

    /// Takes all the replicas that a query can read from `holder` now.
    pub(crate) fn record_replicas(&mut self, holder: ServerId, replicas: Vec<Replica>) {
        let tick = self.tick();
        let mut replicas = replicas.into_iter().peekable();
        for (key, part) in &mut self.parts {
            let read = replicas.next_if(|replica| replica.key == *key);
            if read.is_none() && !part.replicas.contains_key(&holder) {
                continue;
            }
            let replica = part.replicas.entry(holder).or_default();
            let is_same = read.as_ref().is_some_and(|read| read.bytes == replica.bytes);
            if replica.is_readable && !is_same && replica.state != part.original {
                // A query that began in this tick can have read it before.
                part.last_lagging = tick + 1;
            }
            let was_readable = std::mem::replace(&mut replica.is_readable, read.is_some());
            let old_home =
                std::mem::replace(&mut replica.home, read.as_ref().and_then(|read| read.home));
            let Some(Replica { bytes, home, .. }) = read else { continue };
            if is_same && was_readable && home == old_home {
                continue;
            }
            replica.state = bytes.as_ref().map(|bytes| registers::decode(key, bytes));
            replica.bytes = bytes;
            if self.mend.is_none() {
                let waited_for = if home.is_some() { self.waited_for } else { 0 };
                a_replica_takes_its_originals_changes_in_order(key, holder, part, waited_for);
            }
            if part.replicas[&holder].bytes.as_ref().is_some_and(|bytes| bytes.len() > 64 << 10) {
                self.seen.insert("a replica of a list in pieces");
            }
        }
    }

    pub(super) fn after_a_wait_a_write_is_everywhere(&mut self) {
        for (key, part) in &mut self.parts {
            if let Err(how) = part.demand_of_replicas(self.waited_for, |_, _| true) {
                panic!("a wait has returned, but {key:?} {how}");
            }
        }
    }

    /// `holder` says that its replicas have all that `home` had changed by `moment`.
    pub(crate) fn lag_is_the_most_by_which_replicas_are_behind(
        &mut self,
        holder: ServerId,
        home: ServerId,
        moment: Instant,
    ) {
        let tick = self.tick_before(moment);
        for (key, part) in self.parts.iter_mut().filter(|_| self.mend.is_none()) {
            if let Err(how) = part.demand_of_replicas(tick, |a, b| (a, b) == (holder, home)) {
                panic!("the lag is larger than is reported: {key:?} {how}");
            }
        }
    }

    /// Checks the replicas that have been recorded for `holder` at this moment.
    pub(crate) fn a_replica_that_may_be_too_stale_is_passed_over(
        &mut self,
        holder: ServerId,
        now: Instant,
    ) {
        let Some(limit) = self.max_staleness.filter(|_| self.mend.is_none()) else { return };
        let tick = self.tick_before(now - limit);
        for (key, part) in &mut self.parts {
            if let Err(how) = part.demand_of_replicas(tick, |other, _| other == holder) {
                panic!("a replica is used beyond its staleness: {key:?} {how}");
            }
        }
    }
}

/// So it is a state that its original has had, and it never goes back to an older one.
fn a_replica_takes_its_originals_changes_in_order(
    key: &PartKey,
    holder: ServerId,
    part: &mut PartHistory,
    waited_for: Tick,
) {
    let replica = part.replicas.get_mut(&holder).expect("a replica that has been recorded");
    if let Err(how) = replica.demand(waited_for, &part.versions) {
        let has_existed = part.versions.iter().any(|version| version.1.admits(&replica.state));
        let fault = if has_existed { "has gone back" } else { "is a state that never existed" };
        panic!("a replica {fault}: {key:?} on server {holder} {how}");
    }
}
