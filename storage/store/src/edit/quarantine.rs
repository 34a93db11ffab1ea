//! The parts that have missed a change because they could not be read.
//!
//! Such a part would be wrong even if it could be read again, so nobody gets it. A query passes over
//! a replica that is in quarantine, and fails on an original. The quarantine ends when the part is
//! [put](Edit::put) whole.

use std::sync::Arc;

use hopbound_graph::{Error, PartKey, Replicas};

use super::{Edit, lists};
use crate::{Result, key};

fn journal_key(part: &PartKey) -> Vec<u8> {
    [vec![key::QUARANTINE], key::of(part, None)].concat()
}

#[cold]
pub(crate) fn refusal(key: &PartKey) -> crate::Error {
    Error::Damaged(format!("a part of vertex {} is in quarantine, since it could not be read; `hopbound check` says why", key.id)).into()
}

impl Edit<'_> {
    /// The parts that are in quarantine, if any is.
    pub fn quarantined(&self) -> Option<Arc<Replicas>> {
        self.ledger.quarantine.clone()
    }

    /// Puts a part into quarantine, or takes it out.
    pub fn set_quarantined(&mut self, key: &PartKey, is_quarantined: bool) {
        if self.is_quarantined(key) != is_quarantined {
            let parts = Arc::make_mut(self.ledger.quarantine.get_or_insert_default());
            parts.set(key, is_quarantined);
            self.ledger.quarantine.take_if(|parts| parts.after(None).next().is_none());
            self.journal.insert(journal_key(key), is_quarantined.then(Vec::new));
        }
    }

    /// Whether a part is in quarantine.
    pub fn is_quarantined(&self, key: &PartKey) -> bool {
        let parts = self.ledger.quarantine.as_ref();
        parts.is_some_and(|parts| parts.contains(key.label, key.part, &key.id))
    }

    pub(super) fn check_quarantine(&self, key: &PartKey) -> Result<()> {
        if self.is_quarantined(key) { Err(refusal(key)) } else { Ok(()) }
    }

    /// Whether any part is known to be damaged.
    pub fn has_damage(&self) -> bool {
        self.ledger.quarantine.is_some() || !self.store.database.health.lock().damage.is_empty()
    }

    /// Whether a [scrub](crate::Store::scrub) has read all the originals, and no damage has been met
    /// among them since.
    pub fn are_originals_verified(&self) -> bool {
        self.store.database.health.lock().are_originals_verified
    }

    /// All the bytes of a part if it is here, can be read and is well-formed, in quarantine or not.
    pub fn intact(&self, key: &PartKey) -> Option<Vec<u8>> {
        self.joined(key).ok()?.filter(|bytes| lists::part_size(key.part, bytes).is_ok())
    }

    /// Quarantines the replicas that readers have failed on, unless they can be read now.
    pub fn quarantine_suspects(&mut self) {
        let suspects = std::mem::take(&mut self.store.database.health.lock().suspects);
        suspects.iter().for_each(|key| self.quarantine_if_lost(key));
    }

    pub(crate) fn quarantine_lost_replicas(&mut self) {
        self.ledger.replicas().for_each(|key| self.quarantine_if_lost(&key));
    }

    fn quarantine_if_lost(&mut self, key: &PartKey) {
        let is_own = self.layout().sharding.home(key.label, &key.id) == self.server();
        if !is_own && self.is_held(key) && self.intact(key).is_none() {
            self.set_quarantined(key, true);
        }
    }
}
