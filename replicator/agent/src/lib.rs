//! The replicator, which is the one editor of a server's store.
//!
//! It takes writes, keeps the replicas of its originals fresh, extends the replicas so that the
//! bounds hold on the changed graph, and moves its server from one plan to another.
//!
//! Replicators tell each other all this in *notes*. Each keeps a durable log of notes for each
//! peer, which the peer pulls and applies in order, exactly once. A note is logged in the same
//! batch as its cause, and applied in the same batch as the peer's place in the log. So nothing
//! else needs a recovery of its own.
//!
//! An [`Agent`] makes the decisions. It has no thread, clock or socket, and commits nothing.
//! A [`Replicator`] runs one on a thread.

mod agent;
mod copying;
mod damage;
mod digests;
mod driver;
mod dump;
mod failures;
mod feeds;
mod handover;
mod journal;
mod log;
mod moves;
mod note;
mod originals;
mod pulls;
mod rejoin;
mod removals;
mod repair;
mod replicas;
mod replicator;
mod sessions;
mod ties;
mod tracks;
mod waits;
mod work;
mod writes;

use std::num::NonZero;
use std::time::Duration;

pub use agent::{Agent, Decision, Effect, Input};
pub use driver::panic_text;
pub use moves::Proposal;
pub use rejoin::{renew, renew_gathered, renew_salvaged};
pub use replicator::Replicator;

/// How to replicate.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// Whether writes wait for the disk. Without that they survive the death of the process, and
    /// not that of the machine.
    pub syncs: bool,
    /// A replica that may be further behind than this is passed over for its original.
    pub max_staleness: Option<Duration>,
    /// The most bytes in the log. Beyond that, the peer that is furthest behind loses the changes
    /// to its replicas, and later gets the replicas afresh.
    pub log_bytes: u64,
    /// The most bytes a second that this server copies, for a new plan or for such a peer. A part
    /// counts as at least 1 KiB. The default is 1 MiB for each core.
    pub copy_rate: NonZero<u64>,
    /// A server remembers the last write of at least so many writers. Tests lower it.
    #[doc(hidden)]
    pub sessions_per_generation: u64,
}

impl Default for Options {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64);
        Self {
            syncs: true,
            max_staleness: None,
            log_bytes: 256 << 20,
            copy_rate: NonZero::new(cores << 20).unwrap_or(NonZero::<u64>::MAX),
            sessions_per_generation: 1 << 16,
        }
    }
}
