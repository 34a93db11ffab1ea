//! The vertices that have lost an edge whose other end has yet to hear of it.
//!
//! The deletion of a vertex is acknowledged when no other vertex has an edge to it. Its own lists do
//! not name all of those: an earlier write, which timed out, can have removed some or all of them
//! here while its notes are still in the log.

use foldhash::{HashMap, HashSet};
use hopbound_graph::Vertex;

use crate::note::Note;

/// The removals in the log for one peer.
#[derive(Default)]
pub(crate) struct Removals {
    /// For each vertex, the record that follows its last removal.
    sealed: HashMap<Vertex, u64>,
    /// Those whose records have no numbers yet.
    unsealed: HashSet<Vertex>,
}

impl Removals {
    /// Hears that `note` has been logged.
    pub(crate) fn add(&mut self, note: &Note) {
        match note {
            Note::Unlink { neighbour, .. } => _ = self.unsealed.insert(neighbour.clone()),
            Note::Mirror { neighbour, edges, .. } if edges.is_empty() => {
                self.unsealed.insert(neighbour.clone());
            }
            _ => {}
        }
    }

    /// Hears that all notes so far are in records before `next`.
    pub(crate) fn seal(&mut self, next: u64) {
        self.sealed
            .extend(std::mem::take(&mut self.unsealed).into_iter().map(|vertex| (vertex, next)));
    }

    /// Hears that the peer has applied the records before `applied`.
    pub(crate) fn release(&mut self, applied: u64) {
        self.sealed.retain(|_, next| *next > applied);
        self.sealed.shrink_to(2 * self.sealed.len());
    }

    pub(crate) fn concern(&self, vertex: &Vertex) -> bool {
        self.sealed.contains_key(vertex) || self.unsealed.contains(vertex)
    }
}
