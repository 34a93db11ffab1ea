//! Which store a channel is with. Places in a log mean nothing to another store of the same server.

use hopbound_graph::ServerId;
use hopbound_rpc::Error;
use hopbound_rpc::live::Identity;
use hopbound_store::{Edit, Result};
use serde::{Deserialize, Serialize};

use crate::journal::Key;
use crate::log::Log;

/// How many of a peer's former stores are remembered.
const REMEMBERED: usize = 16;

#[derive(Default, Clone, Serialize, Deserialize)]
pub(crate) struct Tie {
    /// The stamp of the peer's store, once either side has applied a note of the other's.
    pub(crate) stamp: Option<u64>,
    /// The stamps of those that a restore has replaced.
    former: Vec<u64>,
    /// The peer's records before this one have been applied here.
    pub(crate) applied: u64,
}

impl Tie {
    pub(crate) fn with(stamp: u64) -> Self {
        Self { stamp: Some(stamp), ..Self::default() }
    }
}

pub(crate) fn own(edit: &Edit<'_>) -> Result<Identity> {
    let loaded = Identity { stamp: edit.manifest().stamp, is_restored: false };
    Ok(Key::identity().get(edit)?.unwrap_or(loaded))
}

/// Says whether `other` is the store that the channel to `peer` is with. A restored store becomes
/// that, and the channel begins anew.
pub(crate) fn meet(edit: &mut Edit<'_>, log: &mut Log, peer: ServerId, other: Identity) -> bool {
    let tie = log.tie(peer);
    let Some(known) = tie.stamp.filter(|&known| known != other.stamp) else { return true };
    if !other.is_restored || tie.former.contains(&other.stamp) {
        return false;
    }
    let former = [known].into_iter().chain(tie.former.iter().copied()).take(REMEMBERED).collect();
    log.reset(edit, peer, Tie { former, ..Tie::with(other.stamp) });
    true
}

pub(crate) fn outdated(older: ServerId, other: ServerId) -> Error {
    Error::Refused(format!(
        "the store of server {older} is older than server {other} knows it to be: it was loaded \
         anew, replaced, or lost writes that were not synced; restore it from a backup, or load \
         all servers together"
    ))
}
