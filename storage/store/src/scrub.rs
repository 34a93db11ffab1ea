//! Reads every block of a database, so that RocksDB verifies its checksum.

use std::collections::BTreeMap;
use std::path::Path;

use rocksdb::ReadOptions;

use crate::checkpoint::Scratch;
use crate::database::Family;
use crate::{Database, Error, Options, Result, Store, Tally, folder, key};

/// Nothing is read twice, so no cache is needed beyond the indexes at hand.
const FRUGAL: Options = Options { memory_bytes: 8 << 20 };

/// The database in `dir`, read-only and with a cache of its own, so that all is read from the files.
fn inspected(dir: &Path) -> Result<Database> {
    let db = folder::inspect(dir, &FRUGAL, &FRUGAL.block_cache())?;
    Ok(Database::new(db.into(), None, &FRUGAL))
}

impl Database {
    /// The first damage in each family. It ends early once `goes_on` returns false.
    fn scrub(&self, goes_on: &dyn Fn() -> bool) -> BTreeMap<Family, String> {
        let damage = |family| {
            let mut reads = ReadOptions::default();
            // Otherwise it skips the blocks under a deleted range, which a compaction still reads.
            #[allow(deprecated)]
            reads.set_ignore_range_deletions(true);
            let scanned = self.scan_with(reads, family, key::ALL, |_, _| Ok(goes_on()));
            Some((family, scanned.err()?.cause()))
        };
        Family::ALL.into_iter().filter_map(damage).collect()
    }
}

impl Store {
    /// Verifies the files of a [checkpoint](Store::checkpoint) in `dir`, changes none, and returns
    /// its tally. Of a host's database it reads our column families alone, and the error is
    /// [`Error::OfHost`] if only that host can open it.
    #[doc(hidden)]
    pub fn verify(dir: &Path) -> Result<Tally> {
        let damaged = |damage| Error::Damaged { path: dir.to_owned(), damage };
        let database = inspected(dir).map_err(|error| match error {
            Error::Damaged { damage, .. } if is_foreign(&damage) => Error::OfHost(dir.to_owned()),
            other => other,
        })?;
        match database.scrub(&|| true).pop_first() {
            Some((family, damage)) => Err(damaged(format!("in {}: {damage}", family.name()))),
            None => database.tally()?.ok_or_else(|| damaged("it has no manifest".into())),
        }
    }

    /// Verifies the checksum of every block on the disk while `goes_on` returns true, and returns
    /// [`Store::damage`] as that leaves it. Make one at a time.
    #[doc(hidden)]
    pub fn scrub(&self, goes_on: &dyn Fn() -> bool) -> Vec<(&'static str, String)> {
        let database = &self.database;
        // A block that is in the cache would be taken from there, so it reads a checkpoint if it can.
        let scratch = Scratch::at(database.path().join("hopbound-scrub"));
        let copy = (database.folder.is_some() && database.checkpoint(&scratch.0).is_ok())
            .then(|| inspected(&scratch.0));
        let found = match copy {
            Some(Ok(copy)) => copy.scrub(goes_on),
            Some(Err(Error::Damaged { damage, .. })) => {
                let tables = database.tables();
                let named = tables.iter().find(|table| damage.contains(&table.0));
                [(named.map_or(Family::Meta, |table| table.1), damage)].into()
            }
            _ => database.scrub(goes_on),
        };
        // The checkpoint's files are the store's own, under other names.
        let (from, to) = (scratch.0.to_string_lossy(), database.path().to_string_lossy());
        let found = found.into_iter().map(|(family, damage)| (family, damage.replace(&*from, &to)));
        let found = BTreeMap::from_iter(found);
        // Once it is known, the replicator can mend damage before this has reported it.
        let mut report = BTreeMap::from_iter(found.iter().map(|own| (own.0.name(), own.1.clone())));
        database.health.lock().damage = found;
        report.extend(self.damage());
        report.into_iter().collect()
    }
}

/// Whether RocksDB refuses a database for lack of its host's comparator or compression.
fn is_foreign(refusal: &str) -> bool {
    ["comparator", "ompression"].iter().any(|word| refusal.contains(word))
}
