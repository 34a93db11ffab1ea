//! What is asked of a server's replicator, and what it replies. The order of variants and fields
//! is part of the protocol.

use std::fmt;

use hopbound_graph::{Change, Class, PartKey, ServerId};
use serde::{Deserialize, Serialize};

/// A request for a replicator. Each is safe to repeat.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Errand {
    /// The reply is [`Outcome::Written`], once both ends of each edge have it.
    Write(Write),
    /// The reply is [`Outcome::Feed`].
    Pull(Pull),
    /// The reply is [`Outcome::Settled`], once the peers have all that is in the log now.
    Settle(Round),
    /// Gives a label or an edge type a further property. It goes to the lead, and the reply is
    /// [`Outcome::Done`] once every server has it.
    Declare(Class, String),
    /// It goes to the [lead](crate::Catalog::lead). The reply is [`Outcome::Move`].
    Apply(Offer),
    /// Asks the lead about a move. The reply is [`Outcome::Move`].
    Watch {
        /// [`Offer::token`].
        token: u64,
        /// The move's epoch.
        epoch: u64,
    },
    /// Has the lead call off the move under way. The reply is [`Outcome::Move`].
    Cancel,
    /// The server's own vertices and edges from a bookmark on, which is empty at first. The reply
    /// is [`Outcome::Graph`].
    Graph(#[serde(with = "serde_bytes")] Vec<u8>),
    /// The server's replicas that follow this one. The reply is [`Outcome::Replicas`].
    Replicas(Option<PartKey>),
    /// Has a server that is no member, and has no data, listen to these servers, since a move is
    /// about to bring it in. The reply is [`Outcome::Enlisted`].
    Enlist(Vec<ServerId>),
    /// The checksums of the replicas that this holder has, as far as the server is that holder or
    /// their home. The reply is [`Outcome::Digests`].
    Digests(ServerId, Selection),
    /// Has the home of these parts give this holder what it should have of them. The reply is
    /// [`Outcome::Done`].
    Resend(ServerId, Vec<PartKey>),
    /// A step of a backup. The reply is [`Outcome::Files`] or [`Outcome::Bytes`].
    Backup(Backup),
    /// For a page of [`Errand::Graph`] that is too large for a message: its encoding, from this offset
    /// on. The reply is [`Outcome::Slice`].
    GraphSlice(#[serde(with = "serde_bytes")] Vec<u8>, u64),
    /// Verifies the checksums of the whole store. The number tells one check from another. The server
    /// is busy until it has the reply, which is [`Outcome::Damage`].
    Scrub(u64),
}

/// Some replicas.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Selection {
    /// A page of those that follow this one.
    After(Option<PartKey>),
    /// Those of these that are held.
    Among(Vec<PartKey>),
}

/// A step in copying a checkpoint of a server's store. The number tells one backup from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Backup {
    /// Make the checkpoint.
    Begin(u64),
    /// A page of the file at this position, from this offset.
    Read(u64, u32, u64),
    /// Let go of it.
    End(u64),
}

/// Changes whose [owners](hopbound_graph::Subject::owner) have one home. All are made or none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Write {
    /// Tells the writer from all others. It is 0 for one who never sends a write again.
    pub session: u128,
    /// Grows with each write of the session, and stays the same when one is sent again.
    pub number: u64,
    /// The [homes](crate::Catalog::homes_epoch) by which the writer has dealt out its changes.
    pub homes_epoch: u64,
    /// The changes, in order.
    pub changes: Vec<Change>,
}

/// A peer asks for more of the log that is kept for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pull {
    /// Who asks.
    pub peer: ServerId,
    /// Its store.
    pub own: Identity,
    /// While that is being restored, its [homes](crate::Catalog::homes_epoch).
    pub restored_homes: Option<u64>,
    /// The stamp of the last [`Feed::own`] that it has got, unless it asks from the start.
    pub stamp: u64,
    /// It has durably applied the records before this one.
    pub applied: u64,
    /// It wants those from this one on.
    pub from: u64,
    /// How long the reply may wait for a record to come.
    pub patience_micros: u64,
}

/// Tells a server's store from any that it had before.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// It is drawn when the store is loaded, enlisted or restored.
    pub stamp: u64,
    /// Whether it was restored, so that its peers are to forget the one before.
    pub is_restored: bool,
    /// The first stamp of the stores that it descends from, unless it was gathered from several.
    pub lineage: Option<u64>,
}

/// A stretch of a log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Feed {
    /// The store that it comes from.
    pub own: Identity,
    /// The records, without those that were trimmed.
    pub records: Vec<Record>,
    /// The number of the record that follows.
    pub next: u64,
    /// If the peer then lacks nothing: how long the pull had waited at that moment.
    pub complete_after_micros: Option<u64>,
}

/// An entry of a log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// Its number.
    pub number: u64,
    /// Whether the next one has more of the same bytes.
    pub continues: bool,
    /// Encoded notes, which only replicators read.
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// One round of waiting for all that earlier writes lead to.
///
/// A note that a write logs has depth 0, and one that a note leads to is deeper by one. After round
/// k on every server, all the writes' notes up to depth k have been applied. The waiting ends with
/// a round that finds none so deep logged since the round before, so later writes cannot drag it out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Round {
    /// The round's number, from 0.
    pub depth: u16,
    /// This server's mark of the round before, or 0.
    pub since: u64,
}

/// A page of an encoded plan.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    /// Tells one who applies a plan from another.
    pub token: u64,
    /// The plan's id.
    pub plan: u64,
    /// Where the page begins.
    pub offset: u64,
    /// Whether it is the last.
    pub is_last: bool,
    /// The page.
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// What a replicator replies.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Outcome {
    /// It is done.
    Done,
    /// The changes are durable.
    Written {
        /// How many of them found nothing to set or delete, or failed their condition.
        missed: u64,
    },
    /// The answer to a pull.
    Feed(Feed),
    /// A round has ended.
    Settled {
        /// The next round's [`Round::since`].
        mark: u64,
        /// Whether another round is needed.
        has_more: bool,
        /// The server's [homes](crate::Catalog::homes_epoch).
        homes_epoch: u64,
    },
    /// How a move stands.
    Move(Standing),
    /// A page of the graph.
    Graph {
        /// What would add its vertices and edges.
        changes: Vec<Change>,
        /// Where the next page begins, unless this is the last.
        next: Option<Vec<u8>>,
    },
    /// A page of replicas, which is empty at the end.
    Replicas(Vec<PartKey>),
    /// The stamp with which the server will join.
    Enlisted(u64),
    /// Replicas, each with its checksum unless it is missing or cannot be read. A page is empty at
    /// the end.
    Digests(Vec<(PartKey, Option<u64>)>),
    /// The name and the length of each file of a checkpoint.
    Files(Vec<(String, u64)>),
    /// A page of one, which is empty at its end.
    Bytes(#[serde(with = "serde_bytes")] Vec<u8>),
    /// Some of an encoded [`Outcome::Graph`].
    Slice {
        /// The bytes.
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
        /// Whether they are the last.
        is_last: bool,
        /// The checksum of the whole, which can change between two slices.
        checksum: u64,
    },
    /// The column families that are damaged, each with what was found.
    Damage(Vec<(String, String)>),
}

/// How a move to another plan stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Standing {
    /// Send the page at this offset.
    Wants(u64),
    /// Somebody else was at it a moment ago. While they still are, this count of their calls grows.
    Contested(u64),
    /// It is under way, to this epoch.
    Moving(u64),
    /// It has ended, and its plan is served.
    Switched,
    /// It has ended, and was called off.
    Cancelled,
}

/// The steps of a move. Each begins once every server has finished the one before.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Phase {
    /// Each server gets its share of the plan.
    Stage,
    /// After a restore: the two ends of each edge are brought into agreement.
    Mirror,
    /// The homes send the replicas that the others lack, and the vertices that get another home.
    Copy,
    /// After a restore: the holders tell the restored home what they have of it.
    Claim,
    /// The plan is repaired for the ways in which the graph differs from its own.
    Repair,
    /// Writes wait, so that homes can hand over.
    Hold,
    /// A round of waiting for the steps before.
    Settle(u16),
    /// New queries use the new plan.
    Switch,
    /// Writes go on, and the older queries end.
    Drain,
    /// What only the other plan has is dropped.
    Discard,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stage => "staging",
            Self::Mirror => "reconciling",
            Self::Copy | Self::Claim => "copying",
            Self::Hold => "holding",
            Self::Repair => "repairing",
            Self::Settle(_) => "settling",
            Self::Switch | Self::Drain => "switching",
            Self::Discard => "dropping",
        })
    }
}

/// How a server's replicator is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Replication {
    /// Why it does not work, if it does not.
    pub fault: Option<String>,
    /// The bytes in its log, which peers have yet to apply.
    pub backlog_bytes: u64,
    /// The most by which its replicas can be behind, or `None` until it has heard from every home.
    pub staleness_micros: Option<u64>,
    /// The peers whose log was trimmed, and that have yet to get their replicas afresh.
    pub lapsed: Vec<ServerId>,
    /// The replicas that repairs of its plan needed here, and that its capacity had no room for.
    pub unmet_repairs: u64,
    /// Its part in the move under way.
    pub moving: Option<Moving>,
    /// Whether it has come from a backup, and serves nothing until it agrees with its peers.
    pub is_restoring: bool,
}

/// One server's part in a move.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Moving {
    /// The epoch that it leads to.
    pub epoch: u64,
    /// That epoch's plan.
    pub plan: u64,
    /// The step.
    pub phase: Phase,
    /// The replicas or vertices that the step has gone through.
    pub done: u64,
    /// How many it has in all, or 0 if it does not count.
    pub total: u64,
}

impl Moving {
    /// At the start of `phase`, with the plan not yet known.
    #[doc(hidden)]
    pub fn new(epoch: u64, phase: Phase) -> Self {
        Self { epoch, plan: 0, phase, done: 0, total: 0 }
    }
}
