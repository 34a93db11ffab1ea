//! The folder of a RocksDB of our own.
//!
//! To open RocksDB for writing is destructive: it flushes what it can read of its logs and deletes
//! them, and deletes each table that its manifest does not name. So a folder is first *inspected*
//! through a read-only instance, which changes no file.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use hopbound_graph::{create_folders, sync_path};
use parking_lot::Mutex;
use rocksdb::{Cache, ColumnFamilyDescriptor, DB, DBRecoveryMode, ErrorKind};

use crate::database::Family;
use crate::watermark::{self, CURRENT, Recorder, Watermark};
use crate::{Error, Options, Result};

/// Marks a folder as ours, so that a mistyped path never becomes a database.
const MARKER: &str = "HOPBOUND";
/// The room that opening for writing takes beside what it flushes: a manifest, options and logs.
const SPARE_BYTES: u64 = 1 << 20;

/// Makes `dir`, or checks that it is empty.
pub(crate) fn claim(dir: &Path) -> Result<()> {
    create_folders(dir)?;
    let mut entries = dir.read_dir().map_err(hopbound_graph::Error::file(dir))?.flatten();
    match entries.any(|entry| entry.file_name() != "lost+found") {
        true => Err(Error::Foreign(dir.to_owned())),
        false => Ok(()),
    }
}

pub(crate) fn mark(dir: &Path) -> Result<()> {
    let path = dir.join(MARKER);
    let written = std::fs::write(&path, "This folder is a Hopbound store.\n");
    written.map_err(hopbound_graph::Error::file(dir))?;
    Ok(sync_path(&path).and_then(|()| sync_path(dir))?)
}

/// Only a marked folder gets a watermark, so either file says that it is ours.
pub(crate) fn is_marked(dir: &Path) -> bool {
    [MARKER, watermark::FILE].iter().any(|name| dir.join(name).exists())
}

/// Whether anything has been stored in `dir`, so that no database may be created there.
pub(crate) fn has_data(dir: &Path) -> Result<bool> {
    for entry in dir.read_dir().map_err(hopbound_graph::Error::file(dir))? {
        let path = entry.map_err(hopbound_graph::Error::file(dir))?.path();
        let is_data = path.ends_with(watermark::FILE)
            || path.extension().is_some_and(|ending| ending == "sst" || ending == "log");
        if is_data && !path.metadata().is_ok_and(|file| file.len() == 0) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether the database in `dir` has column families beside ours and RocksDB's default one.
pub(crate) fn is_hosts(dir: &Path) -> bool {
    let is_ours = |name: &String| {
        name == rocksdb::DEFAULT_COLUMN_FAMILY_NAME || Family::named(name).is_some()
    };
    DB::list_cf(&rocksdb::Options::default(), dir).is_ok_and(|names| !names.iter().all(is_ours))
}

/// Opens the database in `dir` read-only, and fails if it lacks anything that was acknowledged.
pub(crate) fn inspect(dir: &Path, options: &Options, blocks: &Cache) -> Result<DB> {
    // A crash while the replicas are rebuilt can leave no family for them.
    let names = DB::list_cf(&rocksdb::Options::default(), dir).unwrap_or_default();
    let has_replicas = names.iter().any(|name| name == Family::Replicas.name());
    inspect_families(dir, options, blocks, has_replicas)
}

/// The same with or without the tables of replicas.
pub(crate) fn inspect_families(
    dir: &Path,
    options: &Options,
    blocks: &Cache,
    with_replicas: bool,
) -> Result<DB> {
    let damaged = |damage: String| Error::Damaged { path: dir.to_owned(), damage };
    if !dir.join(CURRENT).exists() {
        return Err(damaged(format!("its file {CURRENT} is missing")));
    }
    let (watermark, mut db_options) = (Watermark::read(dir), options.database_options());
    if let Some(loss) = watermark.as_ref().and_then(|watermark| watermark.manifest_loss(dir)) {
        return Err(damaged(loss));
    }
    // With no watermark, only a record that is incomplete can be told for a torn tail.
    if watermark.is_none() {
        db_options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    }
    let mut families = options.descriptors(blocks, &[]);
    if !with_replicas {
        families.remove(Family::Replicas as usize);
    }
    let db = DB::open_cf_descriptors_read_only(&db_options, dir, families, false);
    let db = db.map_err(|error| match error.kind() {
        ErrorKind::IOError if !error.as_ref().contains("No such file") => failed(dir, &error),
        _ => damaged(error.into_string()),
    })?;
    match watermark.and_then(|watermark| watermark.log_loss(&db)) {
        Some(loss) => Err(damaged(loss)),
        None => Ok(db),
    }
}

fn failed(dir: &Path, error: &rocksdb::Error) -> Error {
    Error::RocksDb(format!("{}: {error}", dir.display()))
}

/// The bytes that this process can still write to the disk of `dir`, if the file system says.
pub(crate) fn free_bytes(dir: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(dir).ok().filter(|disk| disk.f_blocks > 0)?;
    let blocks = if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
    Some(blocks.saturating_mul(disk.f_frsize))
}

/// A folder that no other process can open while this lives.
pub(crate) struct Folder {
    dir: PathBuf,
    /// RocksDB's own lock would not do, since a read-only instance takes none.
    lock: File,
    /// `None` until the folder has been marked.
    recorder: Option<Mutex<Recorder>>,
    pub(crate) blocks: Cache,
}

impl Folder {
    pub(crate) fn lock(dir: &Path, options: &Options) -> Result<Self> {
        let lock = File::open(dir).map_err(hopbound_graph::Error::file(dir))?;
        // A file system with no such locks leaves it to RocksDB's.
        if matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
            return Err(Error::InUse(dir.to_owned()));
        }
        let recorder = is_marked(dir).then(Mutex::default);
        Ok(Self { dir: dir.to_owned(), lock, recorder, blocks: options.block_cache() })
    }

    /// Fails unless the disk has room for the tables that `inspected` would become. An attempt that
    /// fails leaves some of them behind, and so would take up any room that is made.
    pub(crate) fn check_room(&self, inspected: &DB) -> Result<()> {
        let mut needed = SPARE_BYTES;
        for handle in Family::ALL.iter().filter_map(|family| inspected.cf_handle(family.name())) {
            let bytes =
                inspected.property_int_value_cf(handle, "rocksdb.cur-size-all-mem-tables")?;
            needed += bytes.unwrap_or(0);
        }
        match free_bytes(&self.dir).filter(|&free| free < needed) {
            Some(_) => Err(Error::DiskFull { path: self.dir.clone(), needed }),
            None => Ok(()),
        }
    }

    /// Opens the database for writing. It has been inspected, or there is no data and this `creates` it.
    pub(crate) fn open(&self, options: &Options, damaged: &[Family], creates: bool) -> Result<DB> {
        let mut db_options = options.database_options();
        db_options.create_if_missing(creates);
        db_options.create_missing_column_families(true);
        // RocksDB sets room aside for its log by the largest write buffer, also of an unused family.
        let mut unused = rocksdb::Options::default();
        unused.set_write_buffer_size(options.write_buffer_bytes());
        let mut families = options.descriptors(&self.blocks, damaged);
        families.push(ColumnFamilyDescriptor::new(rocksdb::DEFAULT_COLUMN_FAMILY_NAME, unused));
        DB::open_cf_descriptors(&db_options, &self.dir, families).map_err(|error| {
            let says = |words| error.as_ref().contains(words);
            if says("While lock file") || says("lock hold by current process") {
                Error::InUse(self.dir.clone())
            } else if says("No space left") || says("quota exceeded") {
                Error::DiskFull { path: self.dir.clone(), needed: SPARE_BYTES }
            } else {
                failed(&self.dir, &error)
            }
        })
    }

    /// Hears that all of `db` is on the disk, with so many `writes` in its tally.
    pub(crate) fn raise_watermark(&self, db: &DB, writes: u64) {
        // The write itself has succeeded, and a watermark that is too low does no harm.
        _ = self.recorder.as_ref().map(|recorder| recorder.lock().raise(db, writes));
    }
}

impl Drop for Folder {
    /// Closing alone would leave the lock with a child that is between its fork and its exec.
    fn drop(&mut self) {
        _ = self.lock.unlock();
    }
}
