//! Makes a store writable again after a failure, while it goes on serving reads.
//!
//! RocksDB refuses every write after an I/O error, and after a compaction that has met a damaged
//! block. Only opening it anew ends that, so readers get a read-only instance meanwhile. That is also
//! the only moment at which a damaged table can be got rid of, by dropping its whole column family.
//! This is done for replicas, since any that is lost with it can be fetched again.

use std::sync::Arc;
use std::time::Duration;

use hopbound_graph::PartKey;
use rocksdb::{DB, WriteBatch};

use crate::database::{BULK_BYTES, Family, Handle};
use crate::folder::{self, Folder};
use crate::health::Writes;
use crate::{Database, Error, Result, Store, Stored, key};

/// This key of the meta family is there from before the replicas are dropped until each that did not
/// come back is in quarantine.
pub(crate) const REBUILDING: &str = "rebuilding";

impl Store {
    /// Whether [`Store::recover`] has anything to do.
    #[doc(hidden)]
    pub fn needs_recovery(&self) -> bool {
        self.ledger.lock().is_rebuilding || self.database.needs_reopening()
    }

    /// Does what must be done before the store takes another edit, and says whether that was to open
    /// its database anew. An edit whose commit failed has then been made whole or not at all, and
    /// every other entry is as it was. After an error the store can still be read, and this can be
    /// tried again.
    #[doc(hidden)]
    pub fn recover(&self) -> Result<bool> {
        let is_reopened = self.reopen()?;
        if self.ledger.lock().is_rebuilding {
            let mut edit = self.edit()?;
            edit.quarantine_lost_replicas();
            edit.commit(true)?;
            self.database.write_meta(&[(REBUILDING, None)])?;
            self.ledger.lock().is_rebuilding = false;
        }
        Ok(is_reopened)
    }

    fn reopen(&self) -> Result<bool> {
        let (database, mut ledger) = (&self.database, self.ledger.lock());
        let has_failed = database.health.lock().writes != Writes::Taken;
        let is_reopened = match &database.folder {
            Some(folder) if database.needs_reopening() => {
                database.reopen(folder, ledger.replicas())?
            }
            _ => false,
        };
        database.health.lock().writes = Writes::Taken;
        // What a failed write has left on the disk can differ from what readers have been shown.
        if is_reopened || has_failed {
            self.cache.retain(|_, _| false);
            ledger.is_in_doubt = true;
            ledger.read_again(database, self.manifest())?;
            self.state.store(ledger.publish());
        }
        Ok(is_reopened)
    }
}

/// Drops the family of replicas, once the store says that it may lack any of them.
fn drop_replicas(db: &mut DB) -> Result<()> {
    let meta = Family::Meta.name();
    db.put_cf(db.cf_handle(meta).ok_or(Error::MissingFamily(meta))?, REBUILDING, [])?;
    db.flush_wal(true)?;
    Ok(db.drop_cf(Family::Replicas.name())?)
}

impl Database {
    fn needs_reopening(&self) -> bool {
        let health = self.health.lock();
        let rebuilds = health.damage.contains_key(&Family::Replicas) && !health.cannot_rebuild;
        self.folder.is_some() && (health.writes != Writes::Taken || rebuilds)
    }

    /// If the replicas are damaged, those of `replicas` that can be read are all that is kept of them.
    /// Says whether it has been opened anew: one that takes writes is not closed for good.
    fn reopen(&self, folder: &Folder, replicas: impl Iterator<Item = PartKey>) -> Result<bool> {
        let is_open = self.health.lock().check_writable().is_ok();
        if is_open && let Err(error) = self.close_for_writing(folder) {
            let mut health = self.health.lock();
            health.cannot_rebuild = health.writes == Writes::Taken;
            return if health.cannot_rebuild { Ok(false) } else { Err(error) };
        }
        let handle = self.open_for_writing(folder, replicas).inspect_err(|error| {
            self.health.lock().writes = Writes::Closed(error.to_string());
        })?;
        self.handle.store(handle);
        self.raise_watermark_after_opening();
        Ok(true)
    }

    /// Puts a read-only instance in the place of the one that it has.
    fn close_for_writing(&self, folder: &Folder) -> Result<()> {
        let (dir, options, blocks) = (self.path(), &self.options, &folder.blocks);
        let inspect = || folder::inspect(dir, options, blocks);
        // A flush or a compaction can delete a file while it is inspected.
        let whole = inspect().or_else(|_| inspect()).or_else(|_| inspect());
        // A table of replicas that no longer opens can be dropped only by the instance that has it open.
        let drops_replicas = whole.is_err() && self.health.lock().writes == Writes::Taken;
        let inspected = match drops_replicas {
            true => folder::inspect_families(dir, options, blocks, false)?,
            false => whole?,
        };
        self.health.lock().writes = Writes::Closed("it is being opened anew".into());
        let mut old = self.handle.swap(Arc::new(inspected.into()));
        while Arc::get_mut(&mut old).is_none() {
            std::thread::sleep(Duration::from_millis(1));
        }
        match Arc::get_mut(&mut old) {
            Some(Handle::Single(db)) if drops_replicas => {
                drop_replicas(Arc::get_mut(db).expect("a database of our own has one handle"))
            }
            _ => Ok(()),
        }
    }

    fn open_for_writing(
        &self,
        folder: &Folder,
        replicas: impl Iterator<Item = PartKey>,
    ) -> Result<Arc<Handle>> {
        if let Handle::Single(inspected) = &**self.handle.load() {
            folder.check_room(inspected)?;
        }
        let damaged = Vec::from_iter(self.health.lock().damage.keys().copied());
        let mut db = folder.open(&self.options, &damaged, false)?;
        if !damaged.contains(&Family::Replicas) {
            return Ok(Arc::new(db.into()));
        }
        drop_replicas(&mut db)?;
        let options = self.options.family_options(Some(Family::Replicas), &folder.blocks);
        db.create_cf(Family::Replicas.name(), &options)?;
        let rebuilt = Self::new(db.into(), None, &self.options);
        let copied = match self.has_room_for_replicas() {
            true => self.copy_replicas(replicas, &rebuilt),
            false => Ok(()),
        };
        // Another family's compaction can have failed meanwhile.
        let mut health = self.health.lock();
        health.damage.append(&mut rebuilt.health.lock().damage);
        copied?;
        health.damage.remove(&Family::Replicas);
        Ok(rebuilt.handle.load_full())
    }

    /// The old tables keep their room until the copy has ended, and the copy goes through the log.
    fn has_room_for_replicas(&self) -> bool {
        let needed = 3 * self.bytes(Family::Replicas).unwrap_or(0);
        folder::free_bytes(self.path()).is_none_or(|free| free > needed)
    }

    fn copy_replicas(&self, replicas: impl Iterator<Item = PartKey>, to: &Self) -> Result<()> {
        let read = |key: Vec<u8>| {
            let value = self.get(Family::Replicas, &key, <[u8]>::to_vec).ok()??;
            Some((key, Some(value)))
        };
        let mut batch = WriteBatch::default();
        for part in replicas {
            let Some((key, Some(bytes))) = read(key::of(&part, None)) else { continue };
            if let Stored::Long(directory) = Stored::new(part.part, &bytes) {
                let numbers = (0..directory.pieces()).map(|at| directory.number(at));
                let pieces = numbers.filter_map(|number| read(key::of(&part, Some(number))));
                to.stage(&mut batch, Family::Replicas, pieces)?;
            }
            to.stage(&mut batch, Family::Replicas, [(key, Some(bytes))])?;
            if batch.size_in_bytes() >= BULK_BYTES {
                to.write(std::mem::take(&mut batch), false)?;
            }
        }
        to.write(batch, true)
    }
}
