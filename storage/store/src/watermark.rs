//! How much of a store is known to be on the disk, in a file of its own.
//!
//! RocksDB cannot tell a log that has lost its end from one that never had it, so it opens both. The
//! watermark can: it is raised after each sync, and a store that opens below it has lost writes. What
//! lies above it was never promised, so a tail that a power cut has torn still opens.
//!
//! The file is not synced, since that would double the wait of each write. It is never too high, but
//! after a power cut it can be too low or unreadable, and then it checks less.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use hopbound_graph::sync_path;
use rocksdb::DB;
use xxhash_rust::xxh3::xxh3_64;

use crate::Result;

pub(crate) const FILE: &str = "WATERMARK";
const VERSION: u64 = 1;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Watermark {
    /// RocksDB's sequence number.
    sequence: u64,
    /// [`Tally::writes`](crate::Tally::writes).
    pub(crate) writes: u64,
    /// RocksDB's manifest says that the logs before this number have been flushed to tables.
    flushed_logs: u64,
    /// The first log that there is from that number on.
    first_log: u64,
}

fn flushed_logs(db: &DB) -> Result<u64> {
    Ok(db.property_int_value("rocksdb.min-log-number-to-keep")?.unwrap_or(0))
}

/// The numbers of the write-ahead logs in `dir`.
fn logs(dir: &Path) -> impl Iterator<Item = u64> {
    let entries = dir.read_dir().into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".log")?.parse().ok())
}

impl Watermark {
    /// That of the store in `dir`, unless it has none that can be read.
    pub(crate) fn read(dir: &Path) -> Option<Self> {
        let bytes = std::fs::read(dir.join(FILE)).ok()?;
        let numbers = bytes.as_chunks().0.iter().map(|&number| u64::from_le_bytes(number));
        let [_, sequence, writes, flushed_logs, first_log, _] = numbers.collect::<Vec<_>>()[..]
        else {
            return None;
        };
        Some(Self { sequence, writes, flushed_logs, first_log }).filter(|own| own.encode() == bytes)
    }

    fn encode(&self) -> Vec<u8> {
        let numbers = [VERSION, self.sequence, self.writes, self.flushed_logs, self.first_log];
        let mut bytes = numbers.map(u64::to_le_bytes).concat();
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    /// What `db`, which has just been opened, has lost of the state that this marks.
    pub(crate) fn loss(&self, db: &DB) -> Result<Option<String>> {
        let flushed = flushed_logs(db)?;
        Ok(if flushed < self.flushed_logs {
            Some("its MANIFEST file has lost its last records".into())
        } else if flushed <= self.first_log && logs(db.path()).all(|log| log != self.first_log) {
            Some(format!("its write-ahead log {:06}.log is missing", self.first_log))
        } else if db.latest_sequence_number() < self.sequence {
            let logs = logs(db.path()).filter(|&log| log >= flushed);
            let mut names = Vec::from_iter(logs.map(|log| format!("{log:06}.log")));
            names.sort();
            Some(format!(
                "its write-ahead log ({}) is corrupt, cut short or incomplete: it can be read up to \
                 sequence number {}, and writes up to {} were acknowledged",
                names.join(", "),
                db.latest_sequence_number(),
                self.sequence
            ))
        } else {
            None
        })
    }
}

/// Raises a store's watermark.
#[derive(Default)]
pub(crate) struct Recorder {
    file: Option<File>,
    last: Option<Watermark>,
}

impl Recorder {
    /// Marks all that `db` has. That must be on the disk, and nobody may be writing.
    pub(crate) fn raise(&mut self, db: &DB, writes: u64) -> Result<()> {
        let (dir, flushed_logs) = (db.path(), flushed_logs(db)?);
        let first_log = match self.last {
            Some(last) if last.flushed_logs == flushed_logs => last.first_log,
            _ => {
                let first = logs(dir).filter(|&log| log >= flushed_logs).min();
                // A log that has yet to be synced could lose its name in a power cut.
                sync_path(dir)?;
                first.unwrap_or(0)
            }
        };
        let sequence = db.latest_sequence_number();
        let mark = Watermark { sequence, writes, flushed_logs, first_log };
        let path = dir.join(FILE);
        let failed = || hopbound_graph::Error::file(&path);
        let file = match self.file.take() {
            Some(file) => file,
            None => {
                let mut options = File::options();
                let file = options.write(true).create(true).open(&path).map_err(failed())?;
                file.set_len(mark.encode().len() as u64).map_err(failed())?;
                file
            }
        };
        file.write_all_at(&mark.encode(), 0).map_err(failed())?;
        *self = Self { file: Some(file), last: Some(mark) };
        Ok(())
    }
}
