//! What goes wrong with a store.

use std::path::PathBuf;

use hopbound_graph::ServerId;

/// The result type of this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a store cannot be opened, loaded or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The graph is at fault, or a file.
    #[error(transparent)]
    Input(#[from] hopbound_graph::Error),
    /// The folder holds something else. Choose another.
    #[error("{} is not empty and is not a Hopbound store", .0.display())]
    Foreign(PathBuf),
    /// A backup is restored into an empty folder only.
    #[error("{} is not empty; restore into a new or empty folder", .0.display())]
    NotEmpty(PathBuf),
    /// Nothing was loaded here, or the load did not finish. Load it.
    #[error("{} holds no whole store: it was never loaded, or its load was cut off; run the load", .0.display())]
    NotLoaded(PathBuf),
    /// Another process has the store open. Stop that one first.
    #[error("the store in {} is in use by another process", .0.display())]
    InUse(PathBuf),
    /// The store was written by a Hopbound with another format.
    #[error("the store in {} has format version {found}, and this Hopbound reads version {known}", path.display())]
    Version {
        /// The store's folder.
        path: PathBuf,
        /// Its version.
        found: u32,
        /// The version that this library reads.
        known: u32,
    },
    /// The store belongs to another server.
    #[error("the store in {} belongs to server {owner}, not to server {wanted}", path.display())]
    OtherServer {
        /// The store's folder.
        path: PathBuf,
        /// The server that it was loaded for.
        owner: ServerId,
        /// The server that asked.
        wanted: ServerId,
    },
    /// A load would overwrite another graph, and was not told to.
    #[error("the store in {} holds another graph", .0.display())]
    OtherGraph(PathBuf),
    /// A load would undo writes, and was not told to.
    #[error("the store in {} has writes that a load would lose", .0.display())]
    Written(PathBuf),
    /// A host's database lacks one of [`crate::Options::column_families`].
    #[error("the database was opened without the column family {0:?}")]
    MissingFamily(&'static str),
    /// The database has column families that only its host knows how to open.
    #[error("the database for {} has a host's column families too, so that host must open it", .0.display())]
    OfHost(PathBuf),
    /// The store has lost a file or an acknowledged write. Salvage it, or restore it from a backup.
    #[error(
        "the store in {} is damaged: {damage}. Restore it from a backup, \
         or save what is left with `hopbound salvage`",
        path.display()
    )]
    Damaged {
        /// The store's folder.
        path: PathBuf,
        /// What is wrong with it.
        damage: String,
    },
    /// The store cannot be written to until there is room on its disk.
    #[error("{}: No space left on device; writes go on once {} KiB are free", path.display(), needed.div_ceil(1024))]
    DiskFull {
        /// The store's folder.
        path: PathBuf,
        /// The bytes that must be free.
        needed: u64,
    },
    /// The store serves reads alone until the given cause has passed.
    #[error("the store is open for reading only: {0}")]
    ReadOnly(String),
    /// A host's database has this setting, by which RocksDB would drop vertices and edges.
    #[error(
        "the database was opened with {0}, so Hopbound's data would expire; give Hopbound a database of its own"
    )]
    Expires(&'static str),
    /// RocksDB failed.
    #[error("RocksDB: {0}")]
    RocksDb(String),
}

impl Error {
    /// What is wrong, without advice.
    #[doc(hidden)]
    pub fn cause(self) -> String {
        match self {
            Self::Damaged { damage: cause, .. } | Self::RocksDb(cause) => cause,
            other => other.to_string(),
        }
    }

    /// Whether RocksDB has met a damaged file. A write that fails so has not been made.
    #[doc(hidden)]
    pub fn is_corruption(&self) -> bool {
        matches!(self, Self::RocksDb(cause) if cause.starts_with("Corruption"))
    }
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        Self::RocksDb(error.into_string())
    }
}
