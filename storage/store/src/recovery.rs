//! Makes a store writable again after a failure, while it goes on serving reads.
//!
//! RocksDB refuses every write after an I/O error, and after a compaction that has met a damaged
//! block. Only opening it anew ends that, so readers get a read-only instance meanwhile. That is also
//! the only moment at which a damaged table can be got rid of, by dropping its whole column family.
//! This is done for replicas, since any that is lost with it can be fetched again.

use std::sync::Arc;
use std::time::Duration;

use hopbound_graph::PartKey;
use rocksdb::WriteBatch;

use crate::database::{BULK_BYTES, Family, Handle};
use crate::folder::{self, Folder};
use crate::{Database, Result, Store, Stored, key};

/// This key of the meta family is there from before the replicas are dropped until each that did not
/// come back is in quarantine.
pub(crate) const REBUILDING: &str = "rebuilding";

impl Store {
    /// Whether [`Store::recover`] has anything to do.
    #[doc(hidden)]
    pub fn needs_recovery(&self) -> bool {
        let is_rebuilding = self.ledger.lock().is_rebuilding;
        is_rebuilding || self.database.needs_reopening()
    }

    /// Does what must be done before the store takes another edit, and says whether that was to open
    /// its database anew. An edit whose commit failed has then been made whole or not at all. After
    /// an error the store can still be read, and this can be tried again.
    #[doc(hidden)]
    pub fn recover(&self) -> Result<bool> {
        let mut ledger = self.ledger.lock();
        let reopens = self.database.needs_reopening();
        let has_failed = self.database.health.lock().write_failure.is_some();
        match &self.database.folder {
            Some(folder) if reopens => self.database.reopen(folder, ledger.replicas())?,
            _ => self.database.health.lock().write_failure = None,
        }
        // What a failed write has left on the disk can differ from what readers have been shown.
        if reopens || has_failed {
            self.cache.retain(|_, _| false);
            ledger.is_in_doubt = true;
            ledger.read_again(&self.database, self.manifest())?;
            self.state.store(ledger.publish());
        }
        if ledger.is_rebuilding {
            drop(ledger);
            let mut edit = self.edit()?;
            edit.quarantine_lost_replicas();
            edit.commit(true)?;
            self.database.write_meta(&[(REBUILDING, None)])?;
            self.ledger.lock().is_rebuilding = false;
        }
        Ok(reopens)
    }
}

impl Database {
    fn needs_reopening(&self) -> bool {
        let health = self.health.lock();
        self.folder.is_some()
            && (health.write_failure.is_some() || health.damage.contains_key(&Family::Replicas))
    }

    /// If the replicas are damaged, those of `replicas` that can be read are all that is kept of them.
    fn reopen(&self, folder: &Folder, replicas: impl Iterator<Item = PartKey>) -> Result<()> {
        if !self.health.lock().is_read_only {
            self.close_for_writing(folder)?;
        }
        match self.open_for_writing(folder, replicas) {
            Ok(handle) => {
                self.handle.store(handle);
                let mut health = self.health.lock();
                (health.write_failure, health.is_read_only) = (None, false);
                Ok(())
            }
            Err(error) => {
                self.health.lock().stop_writes(&error, true);
                Err(error)
            }
        }
    }

    fn close_for_writing(&self, folder: &Folder) -> Result<()> {
        let inspect = || folder::inspect(self.path(), &self.options, &folder.blocks);
        // A flush or a compaction can delete a file while it is inspected.
        let inspected = inspect().or_else(|_| inspect()).or_else(|_| inspect())?;
        self.health
            .lock()
            .stop_writes(&crate::Error::RocksDb("it is being opened anew".into()), true);
        let old = self.handle.swap(Arc::new(inspected.into()));
        while Arc::strong_count(&old) > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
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
        let (meta, name) = (Family::Meta.name(), Family::Replicas.name());
        db.put_cf(db.cf_handle(meta).ok_or(crate::Error::MissingFamily(meta))?, REBUILDING, [])?;
        db.flush_wal(true)?;
        db.drop_cf(name)?;
        db.create_cf(name, &self.options.family_options(Some(Family::Replicas), &folder.blocks))?;
        let rebuilt = Self::new(db.into(), None, &self.options);
        let copied = self.copy_replicas(replicas, &rebuilt);
        // Another family's compaction can have failed meanwhile.
        let mut health = self.health.lock();
        health.damage.append(&mut rebuilt.health.lock().damage);
        copied?;
        health.damage.remove(&Family::Replicas);
        Ok(rebuilt.handle.load_full())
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
