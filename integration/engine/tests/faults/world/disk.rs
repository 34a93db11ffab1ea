//! A server's RocksDB, which outlives its processes.

use std::path::Path;
use std::sync::Arc;

use hopbound_graph::{Id, LabelId, Part, PartKey};
use hopbound_store::Options;
use hopbound_store::rocksdb::{self, DBWithThreadMode, IteratorMode, MultiThreaded};

pub(crate) type Disk = DBWithThreadMode<MultiThreaded>;

/// The key of a part, or of a piece of one.
pub(crate) struct StoredKey {
    pub(crate) bytes: Box<[u8]>,
    pub(crate) part: PartKey,
    pub(crate) is_piece: bool,
}

impl StoredKey {
    /// The key of the part, which is this one without the number of any piece.
    pub(crate) fn part_bytes(&self) -> &[u8] {
        let number_bytes = if self.is_piece { size_of::<u32>() } else { 0 };
        &self.bytes[..self.bytes.len() - number_bytes]
    }
}

pub(crate) fn open_disk(path: &Path) -> Arc<Disk> {
    let mut options = rocksdb::Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_max_total_wal_size(1 << 20);
    Arc::new(
        DBWithThreadMode::open_cf_descriptors(&options, path, store_options().column_families())
            .unwrap(),
    )
}

pub(super) fn store_options() -> Options {
    let mut options = Options::default();
    options.memory_bytes = 1 << 20;
    options
}

/// The keys of a column family of parts, which are as `docs/formats.md` says.
pub(crate) fn stored_keys(disk: &Disk, family: &str) -> Vec<StoredKey> {
    let decode = |bytes: Box<[u8]>| {
        let label = LabelId(u16::from_be_bytes([bytes[0], bytes[1]]));
        let part = Part::from_code(u16::from_be_bytes([bytes[2], bytes[3]]));
        let (id, piece) = Id::read_key(&bytes[4..]).unwrap();
        StoredKey { part: PartKey { label, part, id }, is_piece: !piece.is_empty(), bytes }
    };
    let entries = disk.iterator_cf(&disk.cf_handle(family).unwrap(), IteratorMode::Start);
    entries.map(|entry| decode(entry.unwrap().0)).collect()
}
