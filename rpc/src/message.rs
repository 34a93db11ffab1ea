//! What frames carry. The order of variants and fields is part of the protocol.

use hopbound_graph::{Id, LabelId, ServerId};
use serde::{Deserialize, Serialize};

use crate::live::{Errand, Outcome, Replication};
use crate::shipment::{Outputs, Shipment};
use crate::{Answer, Result};

/// What a client or a peer asks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Request {
    /// Run a query from roots whose home is here. The reply is [`Response::Answer`].
    Query(Start),
    /// Go on with branches of a query. The reply is [`Response::Findings`].
    Branches(Branches),
    /// The reply is [`Response::Status`].
    Status,
    /// The encoded [`crate::Catalog`] from this offset on. The reply is [`Response::Page`].
    Catalog(u64),
    /// Some vertices of this label whose home is here. The reply is [`Response::Examples`].
    Examples(LabelId),
    /// An errand for the replicator of the cluster that has this [origin](crate::Catalog::origin).
    /// The reply is [`Response::Live`].
    Live(u64, Errand),
    /// Do some work that is not a query of the plan. The reply is [`Response::Outputs`].
    Ship(Shipment),
}

/// The start of a query.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Start {
    /// The [origin](crate::Catalog::origin) of the cluster that the sender knows.
    pub origin: u64,
    /// The [homes](crate::Catalog::homes_epoch) by which it has been routed.
    pub homes_epoch: u64,
    /// Whether the roots' home is down, so that replicas of them will do.
    pub is_degraded: bool,
    /// The query's [signature](crate::QueryInfo::signature).
    pub query: u64,
    /// The seed of its samples.
    pub seed: u64,
    /// What the answer is to be.
    pub mode: Mode,
    /// The roots: one, unless this is a batch.
    pub roots: Vec<Origin>,
}

/// What is asked of a query.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Mode {
    /// Its rows from one root.
    One,
    /// Its rows from any number of roots, as [`crate::Batching`] says.
    Batch,
    /// Each of its accesses from one root.
    Explain,
}

/// A root in a request.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// Its position in the client's batch.
    pub position: u32,
    /// Its label, or `None` for whichever the query admits.
    pub label: Option<LabelId>,
    /// Its id.
    pub id: Id,
}

/// All the branches that leave one server for another at one time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Branches {
    /// The [origin](crate::Catalog::origin) of the sender's cluster.
    pub origin: u64,
    /// The epoch in which the query began, and by whose replicas all of it is routed.
    pub epoch: u64,
    /// The query's position in that epoch's workload.
    pub query: u32,
    /// The seed of its samples.
    pub seed: u64,
    /// Whether the query runs in [`Mode::Explain`].
    pub explains: bool,
    /// Tells this run of the query from all others.
    pub run: u64,
    /// The hops from the root's home to the receiver, with this one.
    pub hops: u32,
    /// The stages and vertices to go on from.
    #[serde(with = "serde_bytes")]
    pub tasks: Vec<u8>,
}

/// What a server replies.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Response {
    /// A query's result.
    Answer(Answer),
    /// What branches found, here and further on.
    Findings {
        /// The records.
        #[serde(with = "serde_bytes")]
        records: Vec<u8>,
        /// The most hops that they made beyond the server that replies.
        hops: u32,
        /// Whether any of them passed over a replica for being too stale.
        met_stale: bool,
    },
    /// How a server is.
    Status(Box<Status>),
    /// A piece of the catalog.
    Page {
        /// The bytes.
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
        /// Whether more follow.
        more: bool,
        /// The checksum of all the pieces, since the catalog can change between two.
        checksum: u64,
    },
    /// Vertices whose home the server is.
    Examples {
        /// Some of them, evenly spread.
        ids: Vec<Id>,
        /// How many there are in all.
        count: u64,
    },
    /// What the replicator replies.
    Live(Outcome),
    /// What has come of a shipment.
    Outputs(Outputs),
}

/// How a server is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Which one it is.
    pub server: ServerId,
    /// The [origin](crate::Catalog::origin) of its cluster.
    pub origin: u64,
    /// The epoch in which its queries begin.
    pub epoch: u64,
    /// The id of that epoch's plan.
    pub plan: u64,
    /// That plan's [homes](crate::Catalog::homes_epoch).
    pub homes_epoch: u64,
    /// The servers that it has. One that is not among them has left, or is yet to join.
    pub members: Vec<ServerId>,
    /// The vertices whose home it is.
    pub vertices: u64,
    /// The parts that it holds as replicas.
    pub replicas: u64,
    /// The queries that it has answered as their root's home.
    pub queries: u64,
    /// Those of them that made more hops than their bound, or passed over a stale replica.
    pub over_bound: u64,
    /// The requests that it has refused as busy.
    pub refused: u64,
    /// The bytes in its cache of parts.
    pub cached_bytes: u64,
    /// How long it has run.
    pub uptime_seconds: u64,
    /// How often its originals have changed since the load.
    pub writes: u64,
    /// How its replicator is.
    pub replication: Replication,
}

/// The frame of a request.
#[derive(Serialize, Deserialize)]
pub(crate) struct Call<R = Request> {
    /// Comes back with the reply, since replies can overtake each other.
    pub(crate) number: u64,
    /// The time that is left. It is a span and not a moment, so clocks need not agree.
    pub(crate) micros: u64,
    pub(crate) request: R,
}

/// The frame of a reply.
#[derive(Serialize, Deserialize)]
pub(crate) struct Reply {
    pub(crate) number: u64,
    pub(crate) outcome: Result<Response>,
}
