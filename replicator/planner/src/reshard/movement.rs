//! What it takes to get from one plan to another.

use hopbound_graph::{Graph, Id, LabelId, Part, Result, ServerId};
use rayon::prelude::*;

use crate::Plan;
use crate::problem::vertex_bytes;

/// The data that moves between two plans. Bytes are those of [`Graph::part_bytes`], without costs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Movement {
    /// The vertices that get another home.
    pub originals: u64,
    /// The bytes of all their parts.
    pub original_bytes: u64,
    /// The bytes of the new plan's replicas that their server had neither as such nor as originals.
    pub copied_bytes: u64,
    /// The bytes of the old plan's replicas that their server keeps neither as such nor as originals.
    pub dropped_bytes: u64,
}

impl Movement {
    /// Both plans must be those of `graph`.
    pub fn between(graph: &Graph, old: &Plan, new: &Plan) -> Result<Self> {
        [old, new].iter().try_for_each(|plan| plan.fingerprint().check(graph.fingerprint()))?;
        let mut movement = Self {
            copied_bytes: only_in(graph, new, old),
            dropped_bytes: only_in(graph, old, new),
            ..Self::default()
        };
        for (label, _) in graph.schema().labels() {
            let bytes = vertex_bytes(graph, &[], label);
            for (vertex, id) in graph.ids(label).iter().enumerate() {
                if old.sharding().home(label, &id) != new.sharding().home(label, &id) {
                    movement.originals += 1;
                    movement.original_bytes += bytes(vertex);
                }
            }
        }
        Ok(movement)
    }

    /// The bytes that cross the network: originals and copies.
    pub fn bytes(&self) -> u64 {
        self.original_bytes + self.copied_bytes
    }
}

/// The bytes of the replicas of `plan` whose servers do not hold those parts under `other`.
fn only_in(graph: &Graph, plan: &Plan, other: &Plan) -> u64 {
    let holds = |server: usize, label: LabelId, part: Part, id: &Id| {
        other.replicas().get(server).is_some_and(|held| held.contains(label, part, id))
            || other.sharding().home(label, id) == server as ServerId
    };
    let sums = plan.replicas().par_iter().enumerate().flat_map_iter(|(server, replicas)| {
        replicas.iter().map(move |(label, part, ids)| {
            let lacking = ids.iter().filter(|id| !holds(server, label, part, id));
            let numbers = lacking.filter_map(|id| graph.ids(label).number(&id));
            numbers.map(graph.part_bytes(label, part)).sum::<u64>()
        })
    });
    sums.sum()
}
