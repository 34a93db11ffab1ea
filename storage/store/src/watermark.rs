//! How much of a store is known to be on the disk, in a file of its own.
//!
//! RocksDB cannot tell a log that has lost its end from one that never had it, so it opens both. The
//! watermark can: it is raised after each sync, and a store that opens below it has lost writes. What
//! lies above it was never promised, so a tail that a power cut has torn still opens.
//!
//! The file is not synced, since that would double the wait of each write. It is never too high, but
//! after a power cut it can be too low or unreadable, and then it checks less.
//!
//! RocksDB's own `track_and_verify_wals_in_manifest` leaves out the newest log. And any program that
//! opens such a database read-only without that option crashes, as of RocksDB 11.8.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rocksdb::DB;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

pub(crate) const FILE: &str = "WATERMARK";
/// Names RocksDB's manifest.
pub(crate) const CURRENT: &str = "CURRENT";
const VERSION: u64 = 1;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Watermark {
    /// RocksDB's sequence number.
    sequence: u64,
    /// [`Tally::writes`](crate::Tally::writes).
    pub(crate) writes: u64,
    /// The number of RocksDB's manifest. That is a log too, of the tables and the other logs.
    manifest: u64,
    /// How many bytes of that are on the disk, and their checksum.
    manifest_bytes: u64,
    manifest_checksum: u64,
    /// The number and the length of each write-ahead log, ascending.
    logs: Vec<[u64; 2]>,
}

fn log_name(number: u64) -> String {
    format!("{number:06}.log")
}

/// The number and the length of each write-ahead log in `dir`, ascending.
fn logs(dir: &Path) -> io::Result<Vec<[u64; 2]>> {
    let describe = |entry: std::fs::DirEntry| {
        let number = entry.file_name().to_str()?.strip_suffix(".log")?.parse().ok()?;
        Some([number, entry.metadata().ok()?.len()])
    };
    let mut logs = Vec::from_iter(dir.read_dir()?.flatten().filter_map(describe));
    logs.sort_unstable();
    Ok(logs)
}

pub(crate) fn manifest_number(name: &str) -> Option<u64> {
    name.strip_prefix("MANIFEST-")?.parse().ok()
}

fn manifest_name(number: u64) -> String {
    format!("MANIFEST-{number:06}")
}

/// The number of the manifest that is in use in `dir`.
pub(crate) fn current_manifest(dir: &Path) -> Option<u64> {
    manifest_number(std::fs::read_to_string(dir.join(CURRENT)).ok()?.strip_suffix('\n')?)
}

impl Watermark {
    /// That of the store in `dir`, unless it has none that can be read.
    pub(crate) fn read(dir: &Path) -> Option<Self> {
        let bytes = std::fs::read(dir.join(FILE)).ok()?;
        let numbers = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes));
        let (&[_, sequence, writes, manifest, manifest_bytes, manifest_checksum, count], rest) =
            numbers.split_first_chunk()?;
        let logs = rest.as_chunks().0.get(..usize::try_from(count).ok()?)?.to_vec();
        let own = Self { sequence, writes, manifest, manifest_bytes, manifest_checksum, logs };
        // A longer one can have stood there before.
        bytes.starts_with(&own.encode()).then_some(own)
    }

    fn encode(&self) -> Vec<u8> {
        let Self { sequence, writes, manifest, manifest_bytes, manifest_checksum, .. } = *self;
        let count = self.logs.len() as u64;
        let head = [VERSION, sequence, writes, manifest, manifest_bytes, manifest_checksum, count];
        let numbers = head.iter().chain(self.logs.as_flattened());
        let mut bytes = Vec::from_iter(numbers.flat_map(|number| number.to_le_bytes()));
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    /// What is wrong with the manifest in `dir`, if it has lost any of what this marks.
    pub(crate) fn manifest_loss(&self, dir: &Path) -> Option<String> {
        let current = current_manifest(dir).filter(|&current| current <= self.manifest)?;
        let name = manifest_name(self.manifest);
        if current < self.manifest {
            return Some(format!("its file {CURRENT} names an older manifest than {name}"));
        }
        // RocksDB says why a file cannot be read.
        let bytes = std::fs::read(dir.join(&name)).ok()?;
        let checksum = bytes.get(..self.manifest_bytes as usize).map(xxh3_64);
        (checksum != Some(self.manifest_checksum))
            .then(|| format!("its file {name} is corrupt or cut short"))
    }

    /// The first log that `db`, which has just been opened, needs and that is missing or too short.
    fn lost_log(&self, db: &DB) -> Option<(u64, &'static str)> {
        let needed_from = db.property_int_value("rocksdb.min-log-number-to-keep").ok()??;
        let mut needed = self.logs.iter().filter(|log| log[0] >= needed_from && log[1] > 0);
        needed.find_map(|&[number, bytes]| match db.path().join(log_name(number)).metadata() {
            Ok(file) => (file.len() < bytes).then_some((number, "is cut short")),
            Err(_) => Some((number, "is missing")),
        })
    }

    /// What is wrong with the logs of `db`, if they have lost any of what this marks.
    pub(crate) fn log_loss(&self, db: &DB) -> Option<String> {
        if let Some((number, state)) = self.lost_log(db) {
            return Some(format!("its write-ahead log {} {state}", log_name(number)));
        }
        let recovered = Some(db.latest_sequence_number()).filter(|&own| own < self.sequence)?;
        let names = Vec::from_iter(self.logs.iter().map(|log| log_name(log[0])));
        Some(format!(
            "its write-ahead log ({}) is corrupt: writes up to sequence number {} were \
             acknowledged, and those after {recovered} cannot be read",
            names.join(", "),
            self.sequence
        ))
    }

    /// Whether `db` is as the store has been at some moment: it lacks nothing, or only the last writes.
    pub(crate) fn has_prefix(&self, db: &DB) -> bool {
        let is_only_log = self.logs.len() == 1 && db.latest_sequence_number() < self.sequence;
        self.manifest_loss(db.path()).is_none() && (is_only_log || self.lost_log(db).is_none())
    }
}

/// RocksDB's manifest, as far as it has been read and synced.
struct Manifest {
    number: u64,
    file: File,
    bytes: u64,
    checksum: Xxh3,
}

/// Raises a store's watermark.
#[derive(Default)]
pub(crate) struct Recorder {
    file: Option<File>,
    manifest: Option<Manifest>,
    last: Option<Watermark>,
}

impl Recorder {
    /// Marks all that `db` has. That must be on the disk, and nobody may be writing.
    pub(crate) fn raise(&mut self, db: &DB, writes: u64) -> io::Result<()> {
        let (dir, last) = (db.path(), self.last.take());
        let manifest = self.read_manifest(dir)?;
        // To list the folder takes long, and is needed only after a flush or a switch of logs.
        let known = last.filter(|last| last.manifest_checksum == manifest.checksum.digest());
        let grown = known.and_then(|Watermark { mut logs, .. }| {
            let [number, bytes] = logs.last_mut()?;
            let now = dir.join(log_name(*number)).metadata().ok()?.len();
            (std::mem::replace(bytes, now) < now).then_some(logs)
        });
        let watermark = Watermark {
            sequence: db.latest_sequence_number(),
            writes,
            manifest: manifest.number,
            manifest_bytes: manifest.bytes,
            manifest_checksum: manifest.checksum.digest(),
            logs: grown.map_or_else(|| logs(dir), Ok)?,
        };
        let bytes = self.last.insert(watermark).encode();
        if let Some(file) = &self.file {
            return file.write_all_at(&bytes, 0);
        }
        // The old file can be a hard link, which a copy of the folder shares.
        let draft = dir.join(FILE).with_extension("new");
        let file = File::create(&draft)?;
        file.write_all_at(&bytes, 0).and_then(|()| file.sync_data())?;
        std::fs::rename(draft, dir.join(FILE))?;
        self.file = Some(file);
        Ok(())
    }

    fn read_manifest(&mut self, dir: &Path) -> io::Result<&Manifest> {
        let number = current_manifest(dir).ok_or(io::ErrorKind::NotFound)?;
        let mut manifest = match self.manifest.take().filter(|known| known.number == number) {
            Some(known) => known,
            None => {
                let file = File::open(dir.join(manifest_name(number)))?;
                // The new `CURRENT` must not be lost in a power cut that this watermark survives.
                hopbound_graph::sync_path(dir).map_err(io::Error::other)?;
                Manifest { number, file, bytes: 0, checksum: Xxh3::new() }
            }
        };
        let mut added = Vec::new();
        if manifest.file.read_to_end(&mut added)? > 0 {
            // A flush can be between its write and its sync.
            manifest.file.sync_data()?;
            manifest.bytes += added.len() as u64;
            manifest.checksum.update(&added);
        }
        Ok(self.manifest.insert(manifest))
    }
}
