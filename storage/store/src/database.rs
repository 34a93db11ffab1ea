//! Keys and values in the RocksDB under a store.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{
    DB, DBWithThreadMode, ErrorKind, IngestExternalFileOptions, MultiThreaded, ReadOptions,
    WriteBatch, WriteOptions,
};

use crate::folder::Folder;
use crate::health::{Health, Writes};
use crate::{Error, Options, Result, key};

const BATCH_FROM: usize = 4;
/// The size of a batch while many keys are copied or deleted.
pub(crate) const BULK_BYTES: usize = 1 << 20;

/// Our column families.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Family {
    Originals,
    Replicas,
    Meta,
    /// Epochs, and the entries of whoever edits the store.
    Journal,
}

impl Family {
    pub(crate) const ALL: [Self; 4] = [Self::Originals, Self::Replicas, Self::Meta, Self::Journal];

    /// Of the two that have parts, the one that this is not.
    pub(crate) fn other(self) -> Self {
        if self == Self::Originals { Self::Replicas } else { Self::Originals }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|family| family.name() == name)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Originals => "hopbound.originals",
            Self::Replicas => "hopbound.replicas",
            Self::Meta => "hopbound.meta",
            Self::Journal => "hopbound.journal",
        }
    }
}

/// An open RocksDB, in either of the `rocksdb` crate's thread modes.
pub(crate) enum Handle {
    Single(Arc<DB>),
    Multi(Arc<DBWithThreadMode<MultiThreaded>>),
}

/// Evaluates `$body` with the database of a [`Handle`], whose type differs by thread mode.
macro_rules! with_db {
    ($handle:expr, |$db:ident| $body:expr) => {
        match $handle {
            Handle::Single($db) => $body,
            Handle::Multi($db) => $body,
        }
    };
}

/// The same with the database of a [`Database`], and one of its column families.
macro_rules! with_family {
    ($self:ident, $family:expr, |$db:ident, $handle:ident| $body:expr) => {{
        let (name, open) = ($family.name(), $self.handle.load());
        with_db!(&**open, |$db| {
            let $handle = &$db.cf_handle(name).ok_or(Error::MissingFamily(name))?;
            $body
        })
    }};
}

impl From<DB> for Handle {
    fn from(db: DB) -> Self {
        Self::Single(Arc::new(db))
    }
}

impl Handle {
    pub(crate) fn path(&self) -> &Path {
        with_db!(self, |db| db.path())
    }
}

/// An open RocksDB with our column families, whether or not it has been loaded.
pub struct Database {
    /// One of our own is replaced when it is opened anew, while readers go on.
    pub(crate) handle: ArcSwap<Handle>,
    /// `None` for a host's. It comes after the handle, so that it is unlocked when that has closed.
    pub(crate) folder: Option<Folder>,
    pub(crate) health: Mutex<Health>,
    pub(crate) options: Options,
    path: PathBuf,
    reads: ReadOptions,
    has_row_cache: OnceLock<bool>,
}

impl Database {
    pub(crate) fn new(handle: Handle, folder: Option<Folder>, options: &Options) -> Self {
        Self {
            path: handle.path().to_owned(),
            handle: ArcSwap::from_pointee(handle),
            folder,
            health: Mutex::default(),
            options: options.clone(),
            reads: ReadOptions::default(),
            has_row_cache: OnceLock::new(),
        }
    }

    /// The database's folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The bytes of `family` in files and in write buffers.
    pub(crate) fn bytes(&self, family: Family) -> Result<u64> {
        with_family!(self, family, |db, handle| {
            let files = db.property_int_value_cf(handle, "rocksdb.total-sst-files-size")?;
            let buffers = db.property_int_value_cf(handle, "rocksdb.cur-size-all-mem-tables")?;
            Ok(files.unwrap_or(0) + buffers.unwrap_or(0))
        })
    }

    /// The tables, by their names and families.
    pub(crate) fn tables(&self) -> Vec<(String, Family)> {
        let files = with_db!(&**self.handle.load(), |db| db.live_files()).unwrap_or_default();
        let describe = |file: rocksdb::LiveFile| {
            let name = file.name.trim_start_matches('/').to_owned();
            Some((name, Family::named(&file.column_family_name)?))
        };
        files.into_iter().filter_map(describe).collect()
    }

    /// The family of the table that a `message` of RocksDB's names, if it names one.
    pub(crate) fn family_named_in(&self, message: &str) -> Option<Family> {
        self.tables().into_iter().find(|table| message.contains(&table.0)).map(|table| table.1)
    }

    /// Has RocksDB compact a family that was opened as a damaged one.
    pub(crate) fn resume_compaction(&self, family: Family) -> Result<()> {
        let option = [("disable_auto_compactions", "false")];
        with_family!(self, family, |db, handle| Ok(db.set_options_cf(handle, &option)?))
    }

    #[cold]
    fn read_failed(&self, family: Family, error: rocksdb::Error) -> Error {
        if error.kind() == ErrorKind::Corruption {
            self.health.lock().note_damage(family, error.as_ref());
        }
        error.into()
    }

    /// RocksDB takes no write after one has failed, or after a flush or a compaction has.
    #[cold]
    fn write_failed(&self, error: rocksdb::Error) -> Error {
        let mut damaged = Vec::new();
        if error.kind() == ErrorKind::Corruption {
            damaged =
                self.family_named_in(error.as_ref()).map_or(Family::ALL.into(), |own| vec![own]);
        }
        let mut health = self.health.lock();
        damaged.into_iter().for_each(|family| health.note_damage(family, error.as_ref()));
        if health.writes == Writes::Taken {
            health.writes = Writes::Failed;
        }
        error.into()
    }

    /// Hands the value at `key` to `take`, straight from RocksDB's block.
    #[inline]
    pub(crate) fn get<T>(
        &self,
        family: Family,
        key: &[u8],
        take: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        with_family!(self, family, |db, handle| {
            let value = db.get_pinned_cf_opt(handle, key, &self.reads);
            Ok(value.map_err(|error| self.read_failed(family, error))?.map(|value| take(&value)))
        })
    }

    /// Hands the value at each of `keys` to `take`, with its position. Keys that share a file or a
    /// block share the work of finding it.
    pub(crate) fn get_all<'k>(
        &self,
        family: Family,
        keys: impl ExactSizeIterator<Item = &'k [u8]>,
        mut take: impl FnMut(usize, Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let failed = |error| self.read_failed(family, error);
        with_family!(self, family, |db, handle| {
            // A batch has a fixed cost, which a few keys do not repay.
            if keys.len() < BATCH_FROM {
                return keys.enumerate().try_for_each(|(at, key)| {
                    let value = db.get_pinned_cf_opt(handle, key, &self.reads);
                    take(at, value.map_err(failed)?.as_deref())
                });
            }
            let values = db.batched_multi_get_cf_opt(handle, keys, false, &self.reads);
            let mut values = values.into_iter().enumerate();
            values.try_for_each(|(at, value)| take(at, value.map_err(failed)?.as_deref()))
        })
    }

    /// Hands `visit` the entries of `family` in `keys`, ascending, while it returns true.
    pub(crate) fn scan(
        &self,
        family: Family,
        keys: Range<&[u8]>,
        visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        self.scan_with(ReadOptions::default(), family, keys, visit)
    }

    /// The same with these `options`.
    pub(crate) fn scan_with(
        &self,
        mut options: ReadOptions,
        family: Family,
        keys: Range<&[u8]>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        options.set_iterate_upper_bound(keys.end);
        options.fill_cache(false);
        with_family!(self, family, |db, handle| {
            let mut entries = db.raw_iterator_cf_opt(handle, options);
            entries.seek(keys.start);
            while let Some((key, value)) = entries.item()
                && visit(key, value)?
            {
                entries.next();
            }
            entries.status().map_err(|error| self.read_failed(family, error))
        })
    }

    /// Adds to `batch` that each of `entries` is set, or deleted.
    pub(crate) fn stage<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        batch: &mut WriteBatch,
        family: Family,
        entries: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> Result<()> {
        with_family!(self, family, |db, handle| entries.into_iter().for_each(|(key, value)| {
            match value {
                Some(value) => batch.put_cf(handle, key, value),
                None => batch.delete_cf(handle, key),
            }
        }));
        Ok(())
    }

    /// Adds to `batch` that `family` loses `keys`.
    pub(crate) fn stage_wipe(
        &self,
        batch: &mut WriteBatch,
        family: Family,
        keys: Range<&[u8]>,
    ) -> Result<()> {
        with_family!(self, family, |db, handle| {
            // A host's RocksDB with a row cache refuses to delete any range, even this empty one.
            let refuses = || {
                let refusal = db.delete_range_cf(handle, key::END, key::END).err();
                refusal.is_some_and(|error| error.kind() == ErrorKind::NotSupported)
            };
            if self.folder.is_none() && *self.has_row_cache.get_or_init(refuses) {
                return self.scan(family, keys, |key, _| {
                    batch.delete_cf(handle, key);
                    Ok(true)
                });
            }
            batch.delete_range_cf(handle, keys.start, keys.end);
            Ok(())
        })
    }

    /// Writes all of `batch` or none. With `syncs` it waits for the disk.
    pub(crate) fn write(&self, batch: WriteBatch, syncs: bool) -> Result<()> {
        self.health.lock().check_writable()?;
        let mut options = WriteOptions::default();
        options.set_sync(syncs);
        let written = with_db!(&**self.handle.load(), |db| db.write_opt(batch, &options));
        written.map_err(|error| self.write_failed(error))
    }

    /// Waits until the disk has all that has been written.
    pub(crate) fn sync(&self) -> Result<()> {
        self.health.lock().check_writable()?;
        let synced = with_db!(&**self.handle.load(), |db| db.flush_wal(true));
        synced.map_err(|error| self.write_failed(error))
    }

    /// Notes that the disk has all that has been written, with so many `writes` in the tally. Nobody
    /// may be writing.
    pub(crate) fn raise_watermark(&self, writes: u64) {
        if let (Some(folder), Handle::Single(db)) = (&self.folder, &**self.handle.load()) {
            folder.raise_watermark(db, writes);
        }
    }

    /// Sets or deletes entries of the meta family, all or none, and waits for the disk.
    pub(crate) fn write_meta(&self, entries: &[(&str, Option<&[u8]>)]) -> Result<()> {
        let mut batch = WriteBatch::default();
        self.stage(&mut batch, Family::Meta, entries.iter().copied())?;
        self.write(batch, true)
    }

    /// Moves what `family` has in memory into a table.
    pub(crate) fn flush(&self, family: Family) -> Result<()> {
        with_family!(self, family, |db, handle| Ok(db.flush_cf(handle)?))
    }

    /// Deletes everything in `family`, and frees its files.
    pub(crate) fn clear(&self, family: Family) -> Result<()> {
        let mut batch = WriteBatch::default();
        self.stage_wipe(&mut batch, family, key::ALL)?;
        self.write(batch, false)?;
        self.flush(family)?;
        with_family!(self, family, |db, handle| {
            db.compact_range_cf(handle, None::<&[u8]>, None::<&[u8]>);
            Ok(())
        })
    }

    /// Makes `dir` a copy of the whole database as it is now, which shares its unchanging files.
    /// RocksDB cannot do that for a host that has several paths, so the copy then has new files, and
    /// only our column families.
    pub(crate) fn checkpoint(&self, dir: &Path) -> Result<()> {
        self.health.lock().check_writable()?;
        with_db!(&*self.handle.load_full(), |db| {
            match Checkpoint::new(db)?.create_checkpoint(dir) {
                Err(error) if error.kind() == ErrorKind::NotSupported => {
                    let snapshot = db.snapshot();
                    self.copy_to(dir, |reads| reads.set_snapshot(&snapshot))
                }
                outcome => Ok(outcome?),
            }
        })
    }

    fn copy_to(&self, dir: &Path, as_of: impl Fn(&mut ReadOptions)) -> Result<()> {
        hopbound_graph::create_folders(dir)?;
        let copy = Self::open_unmarked(dir, &self.options)?;
        for family in Family::ALL {
            let (mut reads, mut batch) = (ReadOptions::default(), WriteBatch::default());
            as_of(&mut reads);
            self.scan_with(reads, family, key::ALL, |key, value| {
                copy.stage(&mut batch, family, [(key, Some(value))])?;
                if batch.size_in_bytes() >= BULK_BYTES {
                    copy.write(std::mem::take(&mut batch), false)?;
                }
                Ok(true)
            })?;
            copy.write(batch, true)?;
        }
        Ok(())
    }

    /// Moves SST files into `family`.
    pub(crate) fn ingest(&self, family: Family, files: Vec<PathBuf>) -> Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let mut options = IngestExternalFileOptions::default();
        options.set_move_files(true);
        with_family!(self, family, |db, handle| Ok(
            db.ingest_external_file_cf_opts(handle, &options, files)?
        ))
    }
}
