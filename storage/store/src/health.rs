//! What is known to be wrong with a database. It is kept in memory, and found again after a restart.

use std::collections::{BTreeMap, BTreeSet};

use hopbound_graph::PartKey;

use crate::database::Family;
use crate::{Error, Result, Store};

/// Readers report no more replicas than this until the editor has looked at them. The others are
/// reported when they are read again.
const MOST_SUSPECTS: usize = 4096;

/// Whether a database takes writes. If it does not, it must be opened anew.
#[derive(Default, PartialEq)]
pub(crate) enum Writes {
    #[default]
    Taken,
    Failed,
    /// Its RocksDB is a read-only instance, for the cause given.
    Closed(String),
}

#[derive(Default)]
pub(crate) struct Health {
    pub(crate) writes: Writes,
    /// The families that have a damaged table, each with RocksDB's words for that.
    pub(crate) damage: BTreeMap<Family, String>,
    /// Whether a scrub has read all the originals, and none has been found damaged since.
    pub(crate) are_originals_verified: bool,
    /// Whether damaged replicas stay in their tables, since the store would not open again.
    pub(crate) cannot_rebuild: bool,
    /// The replicas that a reader could not read.
    pub(crate) suspects: BTreeSet<PartKey>,
}

impl Health {
    pub(crate) fn note_damage(&mut self, family: Family, damage: &str) {
        self.damage.entry(family).or_insert_with(|| damage.into());
        self.are_originals_verified &= family != Family::Originals;
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        match &self.writes {
            Writes::Closed(cause) => Err(Error::ReadOnly(cause.clone())),
            Writes::Taken | Writes::Failed => Ok(()),
        }
    }

    pub(crate) fn suspect(&mut self, replicas: impl Iterator<Item = PartKey>) {
        self.suspects.extend(replicas.take(MOST_SUSPECTS.saturating_sub(self.suspects.len())));
    }
}

impl Store {
    /// The column families in which damage has been met, each with what was found. Damage among the
    /// replicas is mended by itself, unless the database is a host's.
    pub fn damage(&self) -> Vec<(&'static str, String)> {
        let damage = self.database.health.lock().damage.clone();
        self.describe_damage(damage)
    }

    /// The `damage` of tables by the families' names, and that of an original in quarantine.
    pub(crate) fn describe_damage(
        &self,
        mut damage: BTreeMap<Family, String>,
    ) -> Vec<(&'static str, String)> {
        if let Some(key) = self.view().quarantined_original() {
            damage.entry(Family::Originals).or_insert_with(|| {
                format!(
                    "a part of vertex {} is in quarantine; if it can be read, the node mends it after \
                     a check, so check again first",
                    key.id
                )
            });
        }
        damage.into_iter().map(|(family, damage)| (family.name(), damage)).collect()
    }
}
