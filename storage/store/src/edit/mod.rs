//! Changes to a store: gathered in memory, and then written as one batch.
//!
//! An edit has parts (`parts`), the replicas of epochs (`epochs`), and *entries*, in which the
//! editor keeps whatever must be durable together with those. It reads what it has written.
//!
//! Readers take no lock, so nothing that a [view](crate::View) can still need is deleted at once.
//! It becomes *garbage*, which a later edit collects when every view from before has gone.

mod commit;
mod epochs;
mod homes;
mod ledger;
mod lists;
mod parts;
pub(crate) mod quarantine;

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;
use hopbound_graph::{PartKey, ServerId, codec};
use parking_lot::MutexGuard;

use crate::database::Family;
use crate::{Manifest, Result, Stock, Store, Tally, key};
pub(crate) use ledger::{Ledger, read_layout};
pub use lists::{Parallel, part_size};
use parts::Draft;

/// A transaction. To drop it without [`Edit::commit`] leaves the store as it was.
pub struct Edit<'s> {
    store: &'s Store,
    ledger: MutexGuard<'s, Ledger>,
    drafts: HashMap<PartKey, Draft>,
    /// The journal's keys that are set or deleted.
    journal: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// Those that are deleted before that.
    wiped: Vec<Range<Vec<u8>>>,
    /// The pieces that are deleted.
    scrapped: Vec<(PartKey, u32)>,
}

impl Store {
    /// Begins an edit, once the one before has ended.
    #[doc(hidden)]
    pub fn edit(&self) -> Result<Edit<'_>> {
        let mut ledger = self.ledger.lock();
        if ledger.is_in_doubt {
            ledger.read_again(&self.database, self.manifest())?;
        }
        ledger.is_in_doubt = true;
        let (drafts, journal, wiped, scrapped) = Default::default();
        Ok(Edit { store: self, ledger, drafts, journal, wiped, scrapped })
    }
}

fn entry_key(key: &[u8]) -> Vec<u8> {
    [&[key::ENTRY], key].concat()
}

impl Edit<'_> {
    /// The store's server.
    pub fn server(&self) -> ServerId {
        self.store.manifest().server
    }

    /// What the store was loaded with.
    pub fn manifest(&self) -> &Manifest {
        self.store.manifest()
    }

    /// How the store stands with this edit.
    pub fn tally(&self) -> &Tally {
        &self.ledger.tally
    }

    /// By label, the server's own vertices as they were when it got its homes.
    pub fn stock(&self) -> &[Stock] {
        &self.ledger.stock
    }

    /// Sets [`Tally::is_restoring`].
    pub fn set_restoring(&mut self, is_restoring: bool) {
        self.ledger.tally.is_restoring = is_restoring;
        self.journal.insert(key::TALLY.into(), Some(codec::encode(&self.ledger.tally)));
    }

    /// The entry at `key`.
    pub fn entry(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let key = entry_key(key);
        match self.journal.get(&key) {
            Some(value) => Ok(value.clone()),
            None if self.wiped.iter().any(|keys| keys.contains(&key)) => Ok(None),
            None => self.store.database.get(Family::Journal, &key, <[u8]>::to_vec),
        }
    }

    /// Sets the entry at `key`, or deletes it.
    pub fn set_entry(&mut self, key: &[u8], value: Option<Vec<u8>>) {
        self.journal.insert(entry_key(key), value);
    }

    /// Deletes the entries at `keys`.
    pub fn wipe_entries(&mut self, keys: Range<&[u8]>) {
        self.wipe(entry_key(keys.start)..entry_key(keys.end));
    }

    fn wipe(&mut self, keys: Range<Vec<u8>>) {
        self.journal.retain(|key, _| !keys.contains(key));
        self.wiped.push(keys);
    }
}
