//! What a home remembers of the queries that pass through its vertices. It has that only for the
//! vertices that a repair has come to.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use hopbound_graph::{ServerId, Vertex};
use hopbound_store::{Edit, Result};
use serde::{Deserialize, Serialize};

use crate::journal::Key;
use crate::note::Spot;

/// That of one state.
#[derive(Default, Clone, Serialize, Deserialize)]
pub(super) struct Mark {
    /// It has asked its parents, so it comes to know every spot at which queries leave it.
    pub(super) is_awake: bool,
    /// It has gained a child, for which the plan has not provided.
    pub(super) has_grown: bool,
    /// For each server, the fewest hops that are left to a query which leaves from there, and the
    /// fewest that all children have been told to provide for.
    spots: Vec<(ServerId, u8, Option<u8>)>,
}

impl Mark {
    pub(super) fn spots(&self) -> Vec<Spot> {
        self.spots.iter().map(|&(server, hops, _)| Spot { server, hops }).collect()
    }

    /// Whether it knows of `spot`, or of a worse one.
    pub(super) fn knows(&self, spot: Spot) -> bool {
        self.spots.iter().any(|known| known.0 == spot.server && known.1 <= spot.hops)
    }

    /// Notes a spot, and says whether the children must hear of it.
    pub(super) fn learn(&mut self, spot: Spot, is_new: bool) -> bool {
        let told = is_new.then_some(spot.hops);
        let Some(known) = self.spots.iter_mut().find(|known| known.0 == spot.server) else {
            self.spots.push((spot.server, spot.hops, told));
            return true;
        };
        let before = *known;
        known.1 = known.1.min(spot.hops);
        known.2 = known.2.into_iter().chain(told).min();
        *known != before
    }
}

/// The marks that a step has looked at, by epoch and vertex, and whether it has changed them.
#[derive(Default)]
pub(super) struct Marks(HashMap<(u64, Vertex), (OfVertex, bool)>);

/// By stage.
type OfVertex = Vec<(u32, Mark)>;

impl Marks {
    fn of(
        &mut self,
        edit: &Edit<'_>,
        epoch: u64,
        vertex: &Vertex,
    ) -> Result<&mut (OfVertex, bool)> {
        Ok(match self.0.entry((epoch, vertex.clone())) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => {
                let stored = match Key::marks(epoch).and_vertex(vertex).get(edit) {
                    // A state that has lost its mark asks its parents again.
                    Err(lost) if lost.is_corruption() => None,
                    read => read?,
                };
                slot.insert((stored.unwrap_or_default(), false))
            }
        })
    }

    pub(super) fn get(
        &mut self,
        edit: &Edit<'_>,
        epoch: u64,
        stage: u32,
        vertex: &Vertex,
    ) -> Result<Mark> {
        let (marks, _) = self.of(edit, epoch, vertex)?;
        Ok(marks.iter().find(|mark| mark.0 == stage).map(|mark| mark.1.clone()).unwrap_or_default())
    }

    pub(super) fn set(
        &mut self,
        edit: &Edit<'_>,
        epoch: u64,
        stage: u32,
        vertex: &Vertex,
        mark: Mark,
    ) -> Result<()> {
        let (marks, has_changed) = self.of(edit, epoch, vertex)?;
        marks.retain(|mark| mark.0 != stage);
        marks.push((stage, mark));
        *has_changed = true;
        Ok(())
    }

    pub(super) fn clear(&mut self, epoch: u64, vertex: &Vertex) {
        self.0.insert((epoch, vertex.clone()), (Vec::new(), true));
    }

    pub(super) fn save(&mut self, edit: &mut Edit<'_>) {
        for ((epoch, vertex), (marks, has_changed)) in self.0.drain() {
            if has_changed && edit.epochs().any(|open| open.0 == epoch) {
                let key = Key::marks(epoch).and_vertex(&vertex);
                if marks.is_empty() { key.delete(edit) } else { key.set(edit, &marks) }
            }
        }
    }
}
