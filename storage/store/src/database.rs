//! The RocksDB under a store: one of our own, or one that a host has open.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rocksdb::checkpoint::Checkpoint;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamilyDescriptor, DBCompressionType,
    DBWithThreadMode, IngestExternalFileOptions, MultiThreaded, ReadOptions, SingleThreaded,
    WriteBatch, WriteOptions,
};

use crate::{Error, Result, key};

/// Marks a folder as ours, so that a mistyped path never becomes a database.
const MARKER: &str = "HOPBOUND";
/// The format of our SST files, whatever RocksDB's default is. Each RocksDB that we accept reads it.
const TABLE_FORMAT: i32 = 6;
const BATCH_FROM: usize = 4;

/// Our column families.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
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

    fn name(self) -> &'static str {
        match self {
            Self::Originals => "hopbound.originals",
            Self::Replicas => "hopbound.replicas",
            Self::Meta => "hopbound.meta",
            Self::Journal => "hopbound.journal",
        }
    }
}

/// How to open a database.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The memory budget. A quarter is RocksDB's, for its blocks and indexes. 3/8 are for cached
    /// parts, less what the homes and the bitmaps of replicas take. The rest is left for the
    /// queries under way, for RocksDB's write buffers and for the allocator.
    pub memory_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { memory_bytes: 256 << 20 }
    }
}

impl Options {
    /// Our column families, for a host to list among its own when it opens its database.
    pub fn column_families(&self) -> Vec<ColumnFamilyDescriptor> {
        let blocks = Cache::new_lru_cache(self.memory_bytes / 4);
        let options = |family| self.family_options(Some(family), &blocks);
        Family::ALL.map(|family| ColumnFamilyDescriptor::new(family.name(), options(family))).into()
    }

    /// What the cache of parts may take beside a plan's share that is stored in `share_bytes`, and
    /// takes about twice that in memory.
    pub(crate) fn part_bytes(&self, share_bytes: usize) -> usize {
        (self.memory_bytes / 8 * 3).saturating_sub(2 * share_bytes).max(self.memory_bytes / 8)
    }

    /// The options of the files that a load writes.
    pub(crate) fn table_options(&self) -> rocksdb::Options {
        self.family_options(None, &Cache::new_lru_cache(0))
    }

    /// With no family, those of loaded files.
    fn family_options(&self, family: Option<Family>, blocks: &Cache) -> rocksdb::Options {
        let mut table = BlockBasedOptions::default();
        table.set_block_cache(blocks);
        table.set_format_version(TABLE_FORMAT);
        // A lookup reads only where it knows the part to be, so the lowest files need no filter. Those
        // that writes put above them do.
        if family.is_some() {
            table.set_bloom_filter(10.0, false);
            table.set_partition_filters(true);
        }
        table.set_pin_l0_filter_and_index_blocks_in_cache(true);
        // Indexes grow with the data, so they are cut into blocks and kept under the budget too.
        table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
        table.set_cache_index_and_filter_blocks(true);
        table.set_pin_top_level_index_and_filter(true);
        let mut options = rocksdb::Options::default();
        options.set_block_based_table_factory(&table);
        options.set_optimize_filters_for_hits(family != Some(Family::Journal));
        options.set_compression_type(DBCompressionType::Lz4);
        options.set_write_buffer_size((self.memory_bytes / 32).max(1 << 20));
        // Most reads are of what has not been written lately.
        options.set_memtable_whole_key_filtering(true);
        options.set_memtable_prefix_bloom_ratio(0.02);
        options
    }
}

/// A RocksDB that a host has open, in either of the `rocksdb` crate's thread modes.
pub struct HostDatabase(Handle);

enum Handle {
    Single(Arc<DBWithThreadMode<SingleThreaded>>),
    Multi(Arc<DBWithThreadMode<MultiThreaded>>),
}

impl From<Arc<DBWithThreadMode<SingleThreaded>>> for HostDatabase {
    fn from(db: Arc<DBWithThreadMode<SingleThreaded>>) -> Self {
        Self(Handle::Single(db))
    }
}

impl From<Arc<DBWithThreadMode<MultiThreaded>>> for HostDatabase {
    fn from(db: Arc<DBWithThreadMode<MultiThreaded>>) -> Self {
        Self(Handle::Multi(db))
    }
}

/// Evaluates `$body` with the database and a column family, whose types differ by thread mode.
macro_rules! with_family {
    ($self:ident, $family:expr, |$db:pat_param, $handle:ident| $body:expr) => {{
        let name = $family.name();
        match &$self.handle {
            Handle::Single(db) => {
                let ($db, $handle) = (db, db.cf_handle(name).ok_or(Error::MissingFamily(name))?);
                $body
            }
            Handle::Multi(db) => {
                let ($db, $handle) = (db, &db.cf_handle(name).ok_or(Error::MissingFamily(name))?);
                $body
            }
        }
    }};
}

/// Makes `dir`, or checks that it is empty.
pub(crate) fn claim(dir: &Path) -> Result<()> {
    let unwritable = || hopbound_graph::Error::file(dir);
    std::fs::create_dir_all(dir).map_err(unwritable())?;
    let mut entries = dir.read_dir().map_err(unwritable())?.flatten();
    match entries.any(|entry| entry.file_name() != "lost+found") {
        true => Err(Error::Foreign(dir.to_owned())),
        false => Ok(()),
    }
}

pub(crate) fn mark(dir: &Path) -> Result<()> {
    let written = std::fs::write(dir.join(MARKER), "This folder is a Hopbound store.\n");
    Ok(written.map_err(hopbound_graph::Error::file(dir))?)
}

/// An open RocksDB with our column families, whether or not it has been loaded.
pub struct Database {
    handle: Handle,
    reads: ReadOptions,
    pub(crate) options: Options,
}

impl Database {
    /// Opens the database in `dir`, or makes one if `dir` is missing or empty.
    pub fn create(dir: &Path, options: &Options) -> Result<Self> {
        if !dir.join(MARKER).exists() {
            claim(dir)?;
            mark(dir)?;
        }
        Self::open(dir, options)
    }

    /// Opens the database that [`Database::create`] made in `dir`.
    pub fn open(dir: &Path, options: &Options) -> Result<Self> {
        if !dir.join(MARKER).exists() {
            return Err(Error::NotLoaded(dir.to_owned()));
        }
        Self::open_unmarked(dir, options)
    }

    pub(crate) fn open_unmarked(dir: &Path, options: &Options) -> Result<Self> {
        let mut db_options = rocksdb::Options::default();
        db_options.create_if_missing(true);
        db_options.create_missing_column_families(true);
        db_options.set_keep_log_file_num(4);
        // A family that is seldom written would keep every log file since then.
        db_options.set_max_total_wal_size((options.memory_bytes as u64 / 8).max(8 << 20));
        match DBWithThreadMode::<SingleThreaded>::open_cf_descriptors(
            &db_options,
            dir,
            options.column_families(),
        ) {
            Ok(db) => Self::attach(Arc::new(db), options),
            Err(error) if error.as_ref().contains("/LOCK: ") => Err(Error::InUse(dir.to_owned())),
            Err(error) if error.as_ref().contains("families not opened") => {
                Err(Error::OfHost(dir.to_owned()))
            }
            Err(error) => Err(Error::RocksDb(format!("{}: {error}", dir.display()))),
        }
    }

    /// Uses a host's open database, and touches none of the host's column families.
    ///
    /// A multi-threaded database gets ours if it lacks them. A single-threaded one cannot while it
    /// is shared, so the host opens it with [`Options::column_families`].
    pub fn attach(host: impl Into<HostDatabase>, options: &Options) -> Result<Self> {
        let handle = host.into().0;
        let blocks = Cache::new_lru_cache(options.memory_bytes / 4);
        for (family, name) in Family::ALL.map(|family| (family, family.name())) {
            match &handle {
                Handle::Multi(db) if db.cf_handle(name).is_none() => {
                    db.create_cf(name, &options.family_options(Some(family), &blocks))?
                }
                Handle::Single(db) if db.cf_handle(name).is_none() => {
                    return Err(Error::MissingFamily(name));
                }
                _ => {}
            }
        }
        Ok(Self { handle, reads: ReadOptions::default(), options: options.clone() })
    }

    /// The database's folder.
    pub fn path(&self) -> &Path {
        match &self.handle {
            Handle::Single(db) => db.path(),
            Handle::Multi(db) => db.path(),
        }
    }

    /// The name of each of our column families, and its bytes in files and in write buffers.
    pub(crate) fn family_bytes(&self) -> Result<Vec<(&'static str, u64)>> {
        let bytes = |family: Family, property| -> Result<u64> {
            with_family!(self, family, |db, handle| Ok(db
                .property_int_value_cf(handle, property)?
                .unwrap_or(0)))
        };
        let of = |family: Family| {
            let files = bytes(family, "rocksdb.total-sst-files-size")?;
            Ok((family.name(), files + bytes(family, "rocksdb.cur-size-all-mem-tables")?))
        };
        Family::ALL.into_iter().map(of).collect()
    }

    /// Hands the value at `key` to `take`, straight from RocksDB's block.
    #[inline]
    pub(crate) fn get<T>(
        &self,
        family: Family,
        key: &[u8],
        take: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        with_family!(self, family, |db, handle| Ok(db
            .get_pinned_cf_opt(handle, key, &self.reads)?
            .map(|value| take(&value))))
    }

    /// Hands the value at each of `keys` to `take`, with its position. Keys that share a file or a
    /// block share the work of finding it.
    pub(crate) fn get_all<'k>(
        &self,
        family: Family,
        keys: impl ExactSizeIterator<Item = &'k [u8]>,
        mut take: impl FnMut(usize, Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        with_family!(self, family, |db, handle| {
            // A batch has a fixed cost, which a few keys do not repay.
            if keys.len() < BATCH_FROM {
                return keys.enumerate().try_for_each(|(at, key)| {
                    take(at, db.get_pinned_cf_opt(handle, key, &self.reads)?.as_deref())
                });
            }
            let values = db.batched_multi_get_cf_opt(handle, keys, false, &self.reads);
            values.into_iter().enumerate().try_for_each(|(at, value)| take(at, value?.as_deref()))
        })
    }

    /// Hands `visit` the entries of `family` in `keys`, ascending, while it returns true.
    pub(crate) fn scan(
        &self,
        family: Family,
        keys: Range<&[u8]>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut options = ReadOptions::default();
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
            Ok(entries.status()?)
        })
    }

    /// Adds to `batch` that each of `entries` is set, or deleted.
    pub(crate) fn stage<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        batch: &mut WriteBatch,
        family: Family,
        entries: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> Result<()> {
        with_family!(self, family, |_, handle| entries.into_iter().for_each(|(key, value)| {
            match value {
                Some(value) => batch.put_cf(handle, key, value),
                None => batch.delete_cf(handle, key),
            }
        }));
        Ok(())
    }

    /// Adds to `batch` that the journal loses `keys`.
    pub(crate) fn stage_wipe(&self, batch: &mut WriteBatch, keys: &Range<Vec<u8>>) -> Result<()> {
        with_family!(self, Family::Journal, |_, handle| {
            batch.delete_range_cf(handle, &keys.start, &keys.end);
        });
        Ok(())
    }

    /// Writes all of `batch` or none. With `syncs` it waits for the disk.
    pub(crate) fn write(&self, batch: WriteBatch, syncs: bool) -> Result<()> {
        let mut options = WriteOptions::default();
        options.set_sync(syncs);
        Ok(match &self.handle {
            Handle::Single(db) => db.write_opt(batch, &options),
            Handle::Multi(db) => db.write_opt(batch, &options),
        }?)
    }

    /// Waits until the disk has all that has been written.
    pub(crate) fn sync(&self) -> Result<()> {
        Ok(match &self.handle {
            Handle::Single(db) => db.flush_wal(true),
            Handle::Multi(db) => db.flush_wal(true),
        }?)
    }

    /// Sets or deletes entries of the meta family, all or none, and waits for the disk.
    pub(crate) fn write_meta(&self, entries: &[(&str, Option<&[u8]>)]) -> Result<()> {
        let mut batch = WriteBatch::default();
        self.stage(&mut batch, Family::Meta, entries.iter().copied())?;
        self.write(batch, true)
    }

    /// Deletes everything in `family`, and frees its files.
    pub(crate) fn clear(&self, family: Family) -> Result<()> {
        with_family!(self, family, |db, handle| {
            db.delete_range_cf(handle, &[][..], key::END)?;
            db.flush_cf(handle)?;
            db.compact_range_cf(handle, None::<&[u8]>, None::<&[u8]>);
            Ok(())
        })
    }

    /// Makes `dir` a copy of the whole database as it is now, which shares its unchanging files.
    pub(crate) fn checkpoint(&self, dir: &Path) -> Result<()> {
        Ok(match &self.handle {
            Handle::Single(db) => Checkpoint::new(db)?.create_checkpoint(dir),
            Handle::Multi(db) => Checkpoint::new(db)?.create_checkpoint(dir),
        }?)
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
