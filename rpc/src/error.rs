//! Why a request has no answer. The same type crosses the wire.

use hopbound_graph::ServerId;
use serde::{Deserialize, Serialize};

/// The result type of this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed request. There is never a partial answer, and a read is always safe to repeat. A write
/// may have been made in part; see [`crate::Client::write`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Error {
    /// The request or the cluster file is at fault. Correct it.
    #[error("{0}")]
    Invalid(String),
    /// The query finds more than one message can carry. Ask for less.
    #[error("the query's result is larger than the limit of {} MiB", crate::MAX_PAYLOAD >> 20)]
    TooLarge,
    /// Making the rows takes more work or memory than one query may have. Ask for less.
    #[error(
        "the query has too many matches to go through; narrow its pattern, or shorten a variable length"
    )]
    TooMuch,
    /// There is no connection to a server that the request needs. Try again when it is back.
    #[error("server {server} is unreachable: {reason}")]
    Unreachable {
        /// The server.
        server: ServerId,
        /// What happened, and at which address.
        reason: String,
    },
    /// The deadline passed while this server had the request. Try again, or allow more time.
    #[error("server {0} did not answer in time")]
    Timeout(ServerId),
    /// This server has more waiting than it will take. Try again soon.
    #[error("server {0} is busy")]
    Busy(ServerId),
    /// This server has not the query that was meant, or belongs to another cluster.
    #[error("server {0} serves another plan; load every server from the same one")]
    OtherPlan(ServerId),
    /// A server's disk is full, or its store or its message is damaged. An operator must look at it.
    #[error("server {server} failed: {reason}")]
    Failed {
        /// The server.
        server: ServerId,
        /// What happened.
        reason: String,
    },
    /// The request is sound, and the cluster will not do it as things stand.
    #[error("{0}")]
    Refused(String),
    /// The sender goes by other homes than this server. A client gets the catalog anew by itself.
    #[error("server {0} goes by other homes; the cluster has been resharded")]
    Moved(ServerId),
    /// A request for a root whose home is down has come to a server that does not hold it.
    #[error("server {0} does not hold the root")]
    NotHeld(ServerId),
    /// A server runs on a store that its cluster has gone beyond. Start it on the right one.
    #[error(
        "the store of server {older} is older than server {other} knows it to be: it was loaded anew, \
         replaced, or lost writes that were not synced, or it is another cluster's; start it on its \
         right folder, or restore it from a backup"
    )]
    Outdated {
        /// That server.
        older: ServerId,
        /// The one that knows better.
        other: ServerId,
        /// Whether it is the right store, and has lost the end of its log.
        #[doc(hidden)]
        has_lost_notes: bool,
    },
}

impl Error {
    /// Says that `server` failed because of `cause`.
    #[cold]
    #[doc(hidden)]
    pub fn failed(server: ServerId, cause: impl ToString) -> Self {
        Self::Failed { server, reason: cause.to_string() }
    }

    /// Says that `server` has come from a backup, and does not serve yet.
    #[cold]
    #[doc(hidden)]
    pub fn restoring(server: ServerId) -> Self {
        let reason = "it has been restored, and has yet to agree with its peers".into();
        Self::Unreachable { server, reason }
    }

    /// Says that `server` sent a reply which does not fit the request.
    #[doc(hidden)]
    pub fn unexpected(server: ServerId) -> Self {
        Self::failed(server, "its reply does not fit the request")
    }

    #[cold]
    pub(crate) fn unreachable(
        server: ServerId,
        address: &str,
        cause: impl std::fmt::Display,
    ) -> Self {
        Self::Unreachable { server, reason: format!("{address}: {cause}") }
    }
}
