//! The far end of an edge has a copy of what the owner's home decides.
//!
//! Each register notes the oldest version that its far end can have. That only grows: with what the
//! far end is seen to have, and with each write that is complete. So what holds at an acknowledgement
//! holds for every query that begins later.

use std::collections::BTreeSet;

use hopbound_graph::{Source, Vertex};

use super::registers::{Register, Value};
use super::writes::MadeWrite;
use super::{History, Tick};

impl History {
    /// What the original at `register` has.
    fn stored(&self, register: &Register) -> Option<&Value> {
        self.parts[&register.part].original.as_ref()?.get(&register.neighbour)
    }

    /// Whether a deletion of `vertex` was incomplete at `tick`, or has been made since.
    fn is_deleted_concurrently(&self, vertex: &Vertex, tick: Tick) -> bool {
        self.writes.iter().any(|write| write.deleted.contains(vertex) && write.lasts_until(tick))
    }

    /// Says whether the far end of `register` has the version `oldest` or a later one, and demands
    /// that from now on. A deletion that is concurrent with `tick` can have emptied it instead.
    fn far_end_has(&mut self, register: &Register, oldest: usize, tick: Tick) -> bool {
        let Some(far_end) = register.far_end() else { return true };
        let stored = self.stored(&far_end).cloned().unwrap_or_default();
        let is_emptied =
            stored.is_empty() && self.is_deleted_concurrently(&register.neighbour, tick);
        let history = self.registers.get_mut(register).expect("a register that has had a value");
        history.far_end = history.far_end.max(oldest);
        if is_emptied {
            return true;
        }
        let later = history.versions[history.far_end..].iter().position(|own| own.1 == stored);
        history.far_end += later.unwrap_or(0);
        later.is_some()
    }

    fn describe(&self, register: &Register) -> String {
        let history = &self.registers[register];
        format!(
            "the far end of {register:?} has {:?}, and should have one of {:?}",
            register.far_end().and_then(|far_end| self.stored(&far_end)),
            &history.versions[history.far_end..]
        )
    }

    /// Also: it has no edge that its owner never had.
    pub(super) fn a_far_end_takes_its_owners_changes_in_order(
        &mut self,
        changed: &BTreeSet<Register>,
    ) {
        let tick = self.tick();
        for register in changed.iter().filter_map(Register::far_end) {
            assert!(self.registers.contains_key(&register), "only the far end has {register:?}");
            assert!(self.far_end_has(&register, 0, tick), "{}", self.describe(&register));
        }
    }

    pub(super) fn find_lagging_lists(&mut self) {
        let lagging = self.registers.iter().filter_map(|(register, history)| {
            let far_end = register.far_end()?;
            let latest = Some(history.latest()).filter(|value| !value.is_empty());
            (self.stored(&far_end) != latest).then_some(far_end.part)
        });
        self.lagging_lists = lagging.collect();
    }

    /// That holds also for a change that found nothing to do, since an earlier write had done it.
    pub(super) fn an_acknowledged_write_is_at_both_ends_of_each_edge(&mut self, write: &MadeWrite) {
        let schema = self.model.schema();
        let named =
            BTreeSet::from_iter(write.changes.iter().map(|c| Register::of(&c.subject, schema)));
        let mut demands = Vec::new();
        for (register, history) in &self.registers {
            let has_lost_owner = write.absent.contains(&register.part.vertex());
            let has_lost_far_end = write.absent.contains(&register.neighbour)
                && !self.is_added_concurrently(register, write.made);
            if write.absent.contains(&register.neighbour) && !has_lost_far_end {
                self.seen.insert("a vertex that is deleted while an edge to it is added");
            }
            if named.contains(register) {
                demands.push((register.clone(), history.version_at(write.made)));
            } else if has_lost_owner || has_lost_far_end {
                let before = history.version_at(write.made - 1);
                let later = history.versions[before..].iter().position(|own| own.1.is_empty());
                let later = later.unwrap_or_else(|| {
                    panic!("a deletion is acknowledged, but {register:?} is still there: {write:?}")
                });
                demands.push((register.clone(), before + later));
            }
        }
        for (register, oldest) in demands {
            assert!(
                self.far_end_has(&register, oldest, write.made),
                "a write is acknowledged, but {}: {write:?}",
                self.describe(&register)
            );
        }
    }

    /// If one writer deletes a vertex while another adds an edge to it, the edge can stay, and the
    /// vertex with it.
    fn is_added_concurrently(&self, register: &Register, tick: Tick) -> bool {
        let mut concurrent = self.writes.iter().filter(|write| write.lasts_until(tick));
        concurrent.any(|write| write.added_edges(self.model.schema()).any(|own| own == *register))
    }

    /// Completes the writes that were made when a wait `began`, whether or not their writers know.
    pub(super) fn a_write_that_fails_is_made_at_both_ends_or_at_neither(&mut self, began: Tick) {
        let tick = self.tick();
        for position in 0..self.writes.partition_point(|write| write.made <= began) {
            let write = &mut self.writes[position];
            if write.completed.is_some() {
                continue;
            } else if write.precedes_mend || self.sessions.forgotten.contains(&write.id) {
                write.completed = Some(tick);
            } else {
                self.seen.insert("a write that is made and never acknowledged");
                self.complete(position);
            }
        }
        if self.writes.last().is_none_or(|write| write.made <= began) {
            self.the_ends_of_each_edge_agree();
        }
    }

    /// For a cluster in which nothing is under way.
    fn the_ends_of_each_edge_agree(&mut self) {
        for (key, part) in &self.parts {
            for neighbour in part.original.iter().flat_map(|state| state.keys()) {
                let place = Register { part: key.clone(), neighbour: neighbour.clone() };
                if let Some(other_end) = place.far_end() {
                    assert_eq!(
                        self.stored(&place),
                        self.stored(&other_end),
                        "the ends of {place:?}"
                    );
                }
            }
        }
        for history in self.registers.values_mut() {
            history.far_end = history.versions.len() - 1;
        }
    }
}
