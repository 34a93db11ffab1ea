//! What is known to be wrong with a database. It is kept in memory, and found again after a restart.

use std::collections::{BTreeMap, BTreeSet};

use hopbound_graph::PartKey;

use crate::database::Family;
use crate::{Error, Result, Store};

/// Readers report no more replicas than this until the editor has looked at them. The others are
/// reported when they are read again.
const MOST_SUSPECTS: usize = 4096;

#[derive(Default)]
pub(crate) struct Health {
    /// Why it must be opened anew before it takes a write.
    pub(crate) write_failure: Option<String>,
    /// Whether its RocksDB is a read-only instance.
    pub(crate) is_read_only: bool,
    /// The families that have a damaged table, each with RocksDB's words for that.
    pub(crate) damage: BTreeMap<Family, String>,
    /// The replicas that a reader could not read.
    pub(crate) suspects: BTreeSet<PartKey>,
}

impl Health {
    pub(crate) fn note_damage(&mut self, family: Family, damage: &str) {
        self.damage.entry(family).or_insert_with(|| damage.into());
    }

    pub(crate) fn stop_writes(&mut self, cause: &Error, is_read_only: bool) {
        self.write_failure = Some(cause.to_string());
        self.is_read_only |= is_read_only;
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        match &self.write_failure {
            Some(cause) if self.is_read_only => Err(Error::ReadOnly(cause.clone())),
            _ => Ok(()),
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
        let mut damage = self.database.health.lock().damage.clone();
        let view = self.view();
        if let Some(key) = view.quarantined_original() {
            let lacking =
                || format!("a part of vertex {} cannot be read, and lacks writes", key.id);
            damage.entry(Family::Originals).or_insert_with(lacking);
        }
        damage.into_iter().map(|(family, damage)| (family.name(), damage)).collect()
    }
}
