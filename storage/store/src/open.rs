//! The ways to a [`Database`]: a folder of our own, or a host's open RocksDB.

use std::path::Path;
use std::sync::Arc;

use rocksdb::{DBWithThreadMode, MultiThreaded, SingleThreaded};

use crate::database::{Family, Handle};
use crate::folder::{self, Folder};
use crate::health::Writes;
use crate::watermark::Watermark;
use crate::{Database, Error, Options, Result};

/// A RocksDB that a host has open, in either of the `rocksdb` crate's thread modes.
pub struct HostDatabase(Handle);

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

impl Database {
    /// Opens the database in `dir`, or makes one if `dir` is missing or empty. It fails as
    /// [`Database::open`] does.
    pub fn create(dir: &Path, options: &Options) -> Result<Self> {
        if !folder::is_marked(dir) {
            folder::claim(dir)?;
            folder::mark(dir)?;
        }
        Self::open_unmarked(dir, options)
    }

    /// Opens the database that [`Database::create`] made in `dir`.
    ///
    /// If that has lost a file or an acknowledged write, the error is [`Error::Damaged`] and no file
    /// has been changed. On a full disk it opens for reading, and a replicator makes it writable
    /// once there is room.
    pub fn open(dir: &Path, options: &Options) -> Result<Self> {
        if !folder::is_marked(dir) {
            return Err(Error::NotLoaded(dir.to_owned()));
        }
        match Self::open_inspected(Folder::lock(dir, options)?, dir, options) {
            // Its creation was cut off.
            Err(Error::Damaged { .. }) if !folder::has_data(dir)? => {
                Err(Error::NotLoaded(dir.to_owned()))
            }
            outcome => outcome,
        }
    }

    /// Opens the database in `dir`, or makes one if nothing has been stored there.
    pub(crate) fn open_unmarked(dir: &Path, options: &Options) -> Result<Self> {
        let folder = Folder::lock(dir, options)?;
        if folder::has_data(dir)? {
            return Self::open_inspected(folder, dir, options);
        }
        let db = folder.open(options, &[], true)?;
        Ok(Self::new(db.into(), Some(folder), options))
    }

    fn open_inspected(folder: Folder, dir: &Path, options: &Options) -> Result<Self> {
        if folder::is_hosts(dir) {
            return Err(Error::OfHost(dir.to_owned()));
        }
        let inspected = folder::inspect(dir, options, &folder.blocks)?;
        match folder.check_room(&inspected).and_then(|()| folder.open(options, &[], false)) {
            Ok(db) => {
                let database = Self::new(db.into(), Some(folder), options);
                database.raise_watermark_after_opening();
                Ok(database)
            }
            Err(full @ Error::DiskFull { .. }) => {
                let database = Self::new(inspected.into(), Some(folder), options);
                database.health.lock().writes = Writes::Closed(full.to_string());
                Ok(database)
            }
            Err(error) => Err(error),
        }
    }

    /// Opening has moved the logs into tables, which only a new manifest names.
    pub(crate) fn raise_watermark_after_opening(&self) {
        let tally = self.tally().ok().flatten();
        let marked = || Watermark::read(self.path()).map(|watermark| watermark.writes);
        self.raise_watermark(tally.map(|tally| tally.writes).or_else(marked).unwrap_or(0));
    }

    /// Uses a host's open database, and touches none of the host's column families.
    ///
    /// A multi-threaded database gets ours if it lacks them. A single-threaded one cannot while it
    /// is shared, so the host opens it with [`Options::column_families`]. The error is
    /// [`Error::Expires`] for one that would drop our data by its age.
    pub fn attach(host: impl Into<HostDatabase>, options: &Options) -> Result<Self> {
        let (handle, blocks) = (host.into().0, options.block_cache());
        if let Some(setting) = expiry(handle.path()) {
            return Err(Error::Expires(setting));
        }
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
        Ok(Self::new(handle, None, options))
    }
}

/// The setting by which the database in `dir` would drop our data, if it has one. RocksDB tells its
/// settings only through the file that it writes when it opens.
fn expiry(dir: &Path) -> Option<&'static str> {
    let numbered = dir.read_dir().ok()?.flatten().filter_map(|entry| {
        let number: u64 = entry.file_name().to_str()?.strip_prefix("OPTIONS-")?.parse().ok()?;
        Some((number, entry.path()))
    });
    let text = std::fs::read_to_string(numbered.max()?.1).ok()?;
    let mut ours = text.split("\n[").filter(|section| section.starts_with("CFOptions \"hopbound."));
    if text.contains("TtlCompactionFilter") {
        Some("a time to live")
    } else {
        let is_fifo = |section: &str| section.contains("=kCompactionStyleFIFO");
        ours.any(is_fifo).then_some("FIFO compaction")
    }
}
