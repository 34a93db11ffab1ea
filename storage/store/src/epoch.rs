//! What a server keeps of one plan.

use std::sync::Arc;

use foldhash::HashMap;
use hopbound_graph::{
    Fingerprint, Id, IdSet, LabelId, MAX_SERVERS, Part, PartKey, Replicas, Schema, ServerId,
    Sharding,
};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

/// What every server of a cluster has in common.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    /// The plan's id.
    pub plan: u64,
    /// The fingerprint of the graph that it was made for.
    pub fingerprint: Fingerprint,
    /// The graph's labels and edge types.
    pub schema: Schema,
    /// The homes.
    pub sharding: Arc<Sharding>,
    /// The epoch that brought these homes, which is 0 for those of the load.
    pub homes_epoch: u64,
    /// Where the servers were dialled by whoever applied the plan.
    pub addresses: Vec<(ServerId, String)>,
    /// The most bytes on each server, or empty for no limit.
    pub capacity: Vec<u64>,
    /// The queries, in an encoding that the store does not read.
    #[serde(with = "serde_bytes")]
    pub workload: Vec<u8>,
}

/// One server's share of a plan.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Share {
    /// What it has in common with the others.
    pub layout: Layout,
    /// By the server that holds them: all its own replicas, and those that it *lends*, which are the
    /// others' copies of its originals.
    pub replicas: Vec<Replicas>,
}

impl Share {
    /// The share of a server that holds and lends nothing.
    pub fn empty(layout: Layout) -> Self {
        Self { layout, replicas: Vec::new() }
    }

    /// The share of each of `servers` in a plan that has these `replicas`, by server. Where the
    /// homes `before` the plan were others, those lend the replicas too, until they hand over.
    pub fn split(
        layout: &Layout,
        replicas: &[Replicas],
        servers: &[ServerId],
        before: Option<&Sharding>,
    ) -> Vec<Self> {
        let mut slots = vec![None; MAX_SERVERS];
        for (at, &server) in servers.iter().enumerate() {
            slots.get_mut(usize::from(server)).into_iter().for_each(|slot| *slot = Some(at));
        }
        let by_home = |held: &Replicas| {
            let mut lent = vec![Vec::new(); servers.len()];
            for (label, part, ids) in held.iter() {
                let mut sets = vec![IdSet::default(); servers.len()];
                for id in ids.iter() {
                    for sharding in before.into_iter().chain([&*layout.sharding]) {
                        let slot = slots[usize::from(sharding.home(label, &id))];
                        slot.into_iter().for_each(|at| _ = sets[at].insert(&id));
                    }
                }
                lent.iter_mut().zip(sets).for_each(|(lent, ids)| lent.push((label, part, ids)));
            }
            lent.into_iter().map(Replicas::from_iter)
        };
        let mut lent: Vec<_> = replicas.par_iter().map(by_home).collect();
        let share = |&server: &ServerId| {
            let mut own = Vec::from_iter(lent.iter_mut().flat_map(Iterator::next));
            if let Some(held) = replicas.get(usize::from(server)) {
                own[usize::from(server)] = held.clone();
            }
            Self { layout: layout.clone(), replicas: own }
        };
        servers.iter().map(share).collect()
    }
}

/// A server's replicas, in a form that is cheap to change while readers keep the one before.
#[derive(Clone)]
pub(crate) struct Roster {
    settled: Arc<Replicas>,
    /// What differs from those. It is merged into them before it costs as much to copy.
    recent: Arc<HashMap<PartKey, bool>>,
    count: u64,
}

impl Roster {
    pub(crate) fn new(replicas: Replicas) -> Self {
        Self { count: replicas.count(), settled: Arc::new(replicas), recent: Arc::default() }
    }

    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    #[inline]
    pub(crate) fn contains(&self, label: LabelId, part: Part, id: &Id) -> bool {
        if !self.recent.is_empty()
            && let Some(&is_held) = self.recent.get(&PartKey { label, part, id: id.clone() })
        {
            return is_held;
        }
        self.settled.contains(label, part, id)
    }

    /// Adds or removes a replica, and says whether that changed anything.
    pub(crate) fn set(&mut self, key: &PartKey, is_held: bool) -> bool {
        if self.contains(key.label, key.part, &key.id) == is_held {
            return false;
        }
        self.count = if is_held { self.count + 1 } else { self.count - 1 };
        Arc::make_mut(&mut self.recent).insert(key.clone(), is_held);
        if self.recent.len() as u64 > 256 + 2 * self.count.isqrt() {
            self.settle();
        }
        true
    }

    /// All the replicas.
    pub(crate) fn settle(&mut self) -> &Arc<Replicas> {
        for (key, &is_held) in std::mem::take(&mut self.recent).iter() {
            Arc::make_mut(&mut self.settled).set(key, is_held);
        }
        &self.settled
    }
}

/// The replicas of one plan on this server.
#[derive(Clone)]
pub(crate) struct Epoch {
    pub(crate) number: u64,
    pub(crate) layout: Arc<Layout>,
    pub(crate) held: Roster,
}

impl Epoch {
    pub(crate) fn holds(&self, key: &PartKey) -> bool {
        self.held.contains(key.label, key.part, &key.id)
    }
}
