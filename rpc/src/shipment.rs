//! Work that goes to the vertices that it is about, and is not one of the plan's own queries.
//!
//! A host ships its own continuations this way. The other kinds of work let a client that has its
//! own query language read the parts that it needs from any node. The order of variants and fields
//! is part of the protocol.

use std::collections::BTreeMap;

use hopbound_graph::{Id, LabelId, Part, PartKey, ServerId, Sharding, Vertex};
use serde::{Deserialize, Serialize};

/// All the work that goes to one server at one time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Shipment {
    /// The [origin](crate::Catalog::origin) of the cluster that the sender knows.
    pub origin: u64,
    /// How far it has come.
    pub leg: Leg,
    /// The name of the query that it counts as, if the plan has that.
    pub query: String,
    /// What is to be done.
    pub work: Work,
}

/// Who sends a shipment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Leg {
    /// A client, which has routed it by these [homes](crate::Catalog::homes_epoch).
    First(u64),
    /// A node.
    Onward {
        /// The epoch in which it began, and by whose replicas all of it is routed.
        epoch: u64,
        /// The hops from the first server to the receiver, with this one.
        hops: u32,
    },
}

/// What is to be done. The receiver is the home of each vertex that it names.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Work {
    /// Hand each of these to the host's executor.
    Host(Vec<Task>),
    /// Go through these stages, from each vertex at the position beside it, and find what is read.
    Walk(Vec<Stage>, Vec<(Vertex, u32)>),
    /// Find these parts. Of a list that has a vertex beside it, find the edges to that one.
    Read(Vec<(PartKey, Option<Vertex>)>),
    /// Find parts of a run of vertices.
    Scan(Scan),
}

/// A host's continuation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Task {
    /// Where it goes on.
    pub vertex: Vertex,
    /// What only the host reads.
    #[serde(with = "serde_bytes")]
    pub state: Vec<u8>,
}

/// What a walk reads of each vertex at one depth: its properties, and some of its edges.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Stage {
    /// The cell that the vertex's first property must be, if its edges are to be read.
    pub first: Option<Vec<u8>>,
    /// The edges.
    pub picks: Vec<Pick>,
}

/// Some edges of one list: the first few, in the order of their first property and then of their
/// neighbours.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pick {
    /// The list.
    pub list: Part,
    /// The cell that their first property must be.
    pub first: Option<Vec<u8>>,
    /// How many are found.
    pub most: u32,
    /// How many of those lead to the next stage.
    pub onward: u32,
}

/// A run of the vertices of one label, in the order of their ids.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Scan {
    /// The label.
    pub label: LabelId,
    /// The id that they follow.
    pub after: Option<Id>,
    /// The most of them from each server.
    pub most: u32,
    /// What to find of each.
    pub parts: Vec<Part>,
}

/// The edges of a list that have been found.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Choice {
    /// All of them.
    All,
    /// Those to this vertex.
    To(Vertex),
    /// Those of a walk's [`Pick`], by the positions of its stage and of itself.
    Picked(u32, u32),
}

/// A part, or what has been picked of a list.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Found {
    /// Which part.
    pub key: PartKey,
    /// Which of its edges, if it is a list.
    pub choice: Choice,
    /// Its bytes, unless there is no such vertex.
    #[serde(with = "serde_bytes")]
    pub bytes: Option<Vec<u8>>,
}

/// What has come of some work, here and further on.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Outputs {
    /// What a host's executor has replied.
    pub replies: Vec<serde_bytes::ByteBuf>,
    /// What other work has found.
    pub parts: Vec<Found>,
    /// The id up to which a scan has all the vertices, unless it has come to the end.
    pub reached: Option<Id>,
    /// The most hops that were made in sequence, beyond the server that replies.
    pub hops: u32,
    /// Whether a replica was passed over for being too stale.
    pub met_stale: bool,
}

impl Outputs {
    /// Adds those of another server, which is `distance` hops away.
    pub fn add(&mut self, mut other: Self, distance: u32) {
        self.replies.append(&mut other.replies);
        self.parts.append(&mut other.parts);
        self.reached = self.reached.take().into_iter().chain(other.reached).min();
        self.hops = self.hops.max(other.hops.saturating_add(distance));
        self.met_stale |= other.met_stale;
    }
}

/// Sorts `items` by the servers that `to` names.
fn deal<T: Clone>(items: &[T], to: impl Fn(&T) -> ServerId) -> BTreeMap<ServerId, Vec<T>> {
    let mut shares = BTreeMap::<_, Vec<_>>::new();
    items.iter().for_each(|item| shares.entry(to(item)).or_default().push(item.clone()));
    shares
}

impl Work {
    /// The share of each server that has one.
    pub fn split(&self, homes: &Sharding) -> Vec<(ServerId, Self)> {
        fn wrap<T>(
            shares: BTreeMap<ServerId, T>,
            work: impl Fn(T) -> Work,
        ) -> Vec<(ServerId, Work)> {
            shares.into_iter().map(|(server, share)| (server, work(share))).collect()
        }
        let home = |vertex: &Vertex| homes.home(vertex.label, &vertex.id);
        match self {
            Self::Host(tasks) => wrap(deal(tasks, |task| home(&task.vertex)), Self::Host),
            Self::Walk(stages, tasks) => {
                wrap(deal(tasks, |task| home(&task.0)), |own| Self::Walk(stages.clone(), own))
            }
            Self::Read(keys) => {
                wrap(deal(keys, |(key, _)| homes.home(key.label, &key.id)), Self::Read)
            }
            Self::Scan(_) => homes.members().map(|server| (server, self.clone())).collect(),
        }
    }
}

impl Shipment {
    /// About how many bytes of memory it takes.
    pub(crate) fn bytes(&self) -> usize {
        let cell = |cell: &Option<Vec<u8>>| cell.as_ref().map_or(0, Vec::len);
        let stage = |Stage { first, picks }: &Stage| {
            let picks = picks.iter().map(|pick| size_of::<Pick>() + cell(&pick.first));
            size_of::<Stage>() + cell(first) + picks.sum::<usize>()
        };
        self.query.len()
            + match &self.work {
                Work::Host(tasks) => {
                    tasks.iter().map(|own| size_of::<Task>() + own.state.len()).sum()
                }
                Work::Walk(stages, tasks) => {
                    stages.iter().map(stage).sum::<usize>() + size_of_val(&tasks[..])
                }
                Work::Read(keys) => size_of_val(&keys[..]),
                Work::Scan(scan) => size_of_val(&scan.parts[..]),
            }
    }
}
