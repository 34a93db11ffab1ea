//! Scans that meet damage: one reads every block, so that RocksDB verifies its checksum, and one
//! goes round the blocks that fail.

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
    /// Hands `visit` the keys of the originals from `from` on while it returns true, but for those
    /// that sort near a damaged block. Says whether it has met none.
    pub(crate) fn scan_around_damage(
        &self,
        from: &[u8],
        mut visit: impl FnMut(&[u8]) -> Result<bool>,
    ) -> Result<bool> {
        let can_seek =
            |key: &[u8]| self.scan(Family::Originals, key..key::END, |_, _| Ok(false)).is_ok();
        let (mut from, mut is_whole) = (from.to_vec(), true);
        loop {
            let mut last = from.clone();
            let scanned = self.scan(Family::Originals, &from..key::END, |key, _| {
                key.clone_into(&mut last);
                visit(key)
            });
            match scanned {
                Err(damage) if damage.is_corruption() => is_whole = false,
                outcome => return outcome.map(|()| is_whole),
            }
            let Some(next) = first_after(&last, can_seek) else { return Ok(false) };
            from = next;
        }
    }

    /// Fails if any block is damaged.
    pub(crate) fn verify(&self) -> Result<()> {
        self.scrub(&|| true).pop_first().map_or(Ok(()), |(family, damage)| {
            let damage = format!("in {}: {damage}", family.name());
            Err(Error::Damaged { path: self.path().to_owned(), damage })
        })
    }

    /// An `error` that keeps the store from opening, with the advice for damage if it is that.
    pub(crate) fn as_damage(&self, error: Error) -> Error {
        match error.is_corruption() {
            true => Error::Damaged { path: self.path().to_owned(), damage: error.cause() },
            false => error,
        }
    }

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
        let database = inspected(dir).map_err(|error| match error {
            Error::Damaged { damage, .. }
                if is_foreign(&damage.replace(&*dir.to_string_lossy(), "")) =>
            {
                Error::OfHost(dir.to_owned())
            }
            other => other,
        })?;
        database.verify()?;
        database.tally()?.ok_or_else(|| Error::NotLoaded(dir.to_owned()))
    }

    /// Verifies the checksum of every block on the disk while `goes_on` returns true, and returns
    /// [`Store::damage`] as that leaves it. Make one at a time.
    #[doc(hidden)]
    pub fn scrub(&self, goes_on: &dyn Fn() -> bool) -> Vec<(&'static str, String)> {
        let database = &self.database;
        let known = Vec::from_iter(database.health.lock().damage.keys().copied());
        // A block that is in the cache would be taken from there, so it reads a checkpoint if it can.
        let scratch = Scratch::at(database.path().join("hopbound-scrub"));
        let copy = (database.folder.is_some() && database.checkpoint(&scratch.0).is_ok())
            .then(|| inspected(&scratch.0));
        let found = match copy {
            Some(Ok(copy)) => copy.scrub(goes_on),
            Some(Err(Error::Damaged { damage, .. })) => {
                [(database.family_named_in(&damage).unwrap_or(Family::Meta), damage)].into()
            }
            _ => database.scrub(goes_on),
        };
        // The checkpoint's files are the store's own, under other names.
        let (from, to) = (scratch.0.to_string_lossy(), database.path().to_string_lossy());
        let found = found.into_iter().map(|(family, damage)| (family, damage.replace(&*from, &to)));
        let found = BTreeMap::from_iter(found);
        let cleared = Vec::from_iter(known.into_iter().filter(|own| !found.contains_key(own)));
        for &family in cleared.iter().filter(|_| database.folder.is_some()) {
            // If this fails, the next opening does it.
            _ = database.resume_compaction(family);
        }
        let mut health = database.health.lock();
        health.damage.retain(|family, _| !cleared.contains(family));
        health.damage.extend(found);
        health.cannot_rebuild = false;
        health.are_originals_verified = health.damage.keys().all(|&own| own == Family::Replicas);
        // The replicator can mend damage at any moment from here on.
        let damage = health.damage.clone();
        drop(health);
        self.describe_damage(damage)
    }
}

/// Whether RocksDB refuses a database for lack of its host's comparator or compression.
fn is_foreign(refusal: &str) -> bool {
    ["comparator", "ompression"].iter().any(|word| refusal.contains(word))
}

/// The first key after `last` for which `holds` is true, if it is false for some keys and then true.
/// It sets bits from the lowest up until that holds, and then clears each that it can.
fn first_after(last: &[u8], holds: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
    /// Long enough to tell apart any two keys with integer ids or UUIDs.
    const WIDTH: usize = 32;
    let mut key = last.to_vec();
    key.resize(last.len().max(WIDTH), 0);
    let bits = 8 * key.len();
    let highest = (0..bits).rev().find(|bit| {
        key[bit / 8] |= 0x80 >> (bit % 8);
        key[..] > *last && holds(&key)
    })?;
    for bit in highest..bits {
        key[bit / 8] ^= 0x80 >> (bit % 8);
        if key[..] <= *last || !holds(&key) {
            key[bit / 8] ^= 0x80 >> (bit % 8);
        }
    }
    Some(key)
}
