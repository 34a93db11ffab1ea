//! Which store a channel is with. Places in a log mean nothing to another store of the same server.

use hopbound_graph::ServerId;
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
    /// Two clusters that were loaded from one plan differ in this alone.
    lineage: Option<u64>,
    /// The stamps of those that a restore has replaced.
    former: Vec<u64>,
    /// The peer's records before this one have been applied here.
    pub(crate) applied: u64,
}

impl Tie {
    /// Notes that the channel is with this store.
    pub(crate) fn pin(&mut self, other: Identity) {
        (self.stamp, self.lineage) = (Some(other.stamp), other.lineage);
    }

    pub(crate) fn with(stamp: u64) -> Self {
        Self { stamp: Some(stamp), ..Self::default() }
    }
}

pub(crate) fn own(edit: &Edit<'_>) -> Result<Identity> {
    let stamp = edit.manifest().stamp;
    let loaded = Identity { stamp, is_restored: false, lineage: Some(stamp) };
    Ok(Key::identity().get(edit)?.unwrap_or(loaded))
}

/// Whether `other` is a restored store that would take the place of the one that `peer` has had.
pub(crate) fn displaces(edit: &Edit<'_>, log: &Log, peer: ServerId, other: Identity) -> bool {
    let tie = log.tie(peer);
    let is_foreign = tie.lineage.zip(other.lineage).is_some_and(|(own, theirs)| own != theirs);
    // A late pull from the last store of a server that has left must not displace a joiner.
    let is_restored = other.is_restored && edit.layout().sharding.has(peer);
    let is_new =
        tie.stamp.is_some_and(|known| known != other.stamp) && !tie.former.contains(&other.stamp);
    is_restored && is_new && !is_foreign
}

/// Says whether `other` is the store that the channel to `peer` is with. A restored store becomes
/// that, and the channel begins anew.
pub(crate) fn meet(edit: &mut Edit<'_>, log: &mut Log, peer: ServerId, other: Identity) -> bool {
    let tie = log.tie(peer);
    let Some(known) = tie.stamp.filter(|&known| known != other.stamp) else { return true };
    if !displaces(edit, log, peer, other) {
        return false;
    }
    let former = [known].into_iter().chain(tie.former.iter().copied()).take(REMEMBERED).collect();
    log.reset(edit, peer, Tie { former, lineage: other.lineage, ..Tie::with(other.stamp) });
    true
}
