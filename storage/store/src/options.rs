//! The memory budget, and the options of RocksDB that follow from it.

use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamilyDescriptor, DBCompressionType,
    DBRecoveryMode,
};

use crate::database::Family;

/// The format of our SST files, whatever RocksDB's default is. Each RocksDB that we accept reads it.
const TABLE_FORMAT: i32 = 6;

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
        self.descriptors(&self.block_cache(), &[])
    }

    pub(crate) fn block_cache(&self) -> Cache {
        Cache::new_lru_cache(self.memory_bytes / 4)
    }

    /// Our column families, of which the `damaged` ones are not compacted. A compaction that meets
    /// a damaged block stops all writes.
    pub(crate) fn descriptors(
        &self,
        blocks: &Cache,
        damaged: &[Family],
    ) -> Vec<ColumnFamilyDescriptor> {
        let describe = |family: Family| {
            let mut options = self.family_options(Some(family), blocks);
            options.set_disable_auto_compactions(damaged.contains(&family));
            ColumnFamilyDescriptor::new(family.name(), options)
        };
        Family::ALL.map(describe).into()
    }

    /// The options of a RocksDB of our own, with which it creates nothing.
    pub(crate) fn database_options(&self) -> rocksdb::Options {
        let mut options = rocksdb::Options::default();
        options.set_keep_log_file_num(4);
        // A family that is seldom written would keep every log file since then.
        options.set_max_total_wal_size((self.memory_bytes as u64 / 8).max(8 << 20));
        options.set_track_and_verify_wals_in_manifest(true);
        options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
        options
    }

    pub(crate) fn write_buffer_bytes(&self) -> usize {
        (self.memory_bytes / 32).max(1 << 20)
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
    pub(crate) fn family_options(
        &self,
        family: Option<Family>,
        blocks: &Cache,
    ) -> rocksdb::Options {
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
        options.set_write_buffer_size(self.write_buffer_bytes());
        // Most reads are of what has not been written lately.
        options.set_memtable_whole_key_filtering(true);
        options.set_memtable_prefix_bloom_ratio(0.02);
        options
    }
}
