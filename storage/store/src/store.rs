//! The replica-aware lookup.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;
use hopbound_graph::{Id, LabelId, Part, ServerId};
use parking_lot::Mutex;

use crate::cache::Cache;
use crate::database::Family;
use crate::edit::Ledger;
use crate::view::State;
use crate::{Database, Error, Freshness, Manifest, Options, Result, key};

/// What a server knows of a part. The bytes are a [`hopbound_graph::List`] or, for properties,
/// [`hopbound_graph::Cells`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Lookup<B = Arc<[u8]>> {
    /// This server is the vertex's home.
    Original(B),
    /// This server has a copy.
    Replica(B),
    /// This server would be the home, and there is no such vertex, or its label has no such part.
    Absent,
    /// Ask this server, which is the home.
    Remote(ServerId),
}

impl<B> Lookup<B> {
    /// The part, if this server has it.
    #[inline]
    pub fn bytes(&self) -> Option<&B> {
        match self {
            Self::Original(bytes) | Self::Replica(bytes) => Some(bytes),
            Self::Absent | Self::Remote(_) => None,
        }
    }

    #[inline]
    pub(crate) fn map<'a, C>(&'a self, change: impl FnOnce(&'a B) -> C) -> Lookup<C> {
        match self {
            Self::Original(bytes) => Lookup::Original(change(bytes)),
            Self::Replica(bytes) => Lookup::Replica(change(bytes)),
            Self::Absent => Lookup::Absent,
            Self::Remote(home) => Lookup::Remote(*home),
        }
    }
}

/// A whole store, open for reading and for one editor at a time. Threads can share it.
pub struct Store {
    pub(crate) database: Database,
    manifest: Manifest,
    pub(crate) cache: Cache,
    pub(crate) state: ArcSwap<State>,
    pub(crate) ledger: Mutex<Ledger>,
    pub(crate) freshness: Freshness,
    /// Whether the cache has entries from two sets of homes. It then knows a part's bytes, and not
    /// whose original it is.
    pub(crate) has_shifted: AtomicBool,
}

impl Store {
    /// Opens the store of `server` in `dir`.
    pub fn open(dir: &Path, server: ServerId, options: &Options) -> Result<Self> {
        let store = Self::new(Database::open(dir, options)?)?;
        match store.manifest.server {
            owner if owner == server => Ok(store),
            owner => Err(Error::OtherServer { path: dir.to_owned(), owner, wanted: server }),
        }
    }

    /// Reads the store in `database`, which must be whole.
    pub fn new(database: Database) -> Result<Self> {
        let manifest = database.manifest().map_err(|error| database.as_damage(error))?;
        let manifest = manifest.ok_or_else(|| Error::NotLoaded(database.path().to_owned()))?;
        let mut ledger =
            Ledger::read(&database, &manifest).map_err(|error| database.as_damage(error))?;
        let share =
            database.get(Family::Journal, &key::of_epoch(ledger.tally.epoch), <[u8]>::len)?;
        let cache = Cache::new(database.options.part_bytes(share.unwrap_or(0)));
        let state = ledger.publish();
        Ok(Self {
            database,
            manifest,
            cache,
            has_shifted: state.is_shifting.into(),
            state: state.into(),
            ledger: ledger.into(),
            freshness: Freshness::new(),
        })
    }

    /// Closes the store and leaves its database open.
    pub fn into_database(self) -> Database {
        self.database
    }

    /// Waits until the disk has every write so far, also those that did not wait for it themselves.
    pub fn sync(&self) -> Result<()> {
        let ledger = self.ledger.lock();
        self.database.sync()?;
        self.database.raise_watermark(self.view().tally().writes);
        drop(ledger);
        Ok(())
    }

    /// The server whose store it is.
    pub fn server(&self) -> ServerId {
        self.manifest.server
    }

    /// What the store was loaded with.
    #[doc(hidden)]
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The bytes that the cache of parts holds now.
    pub fn cached_bytes(&self) -> u64 {
        self.cache.bytes() as u64
    }

    /// The name of each of its column families, and its bytes in files and in write buffers.
    pub fn family_bytes(&self) -> Result<Vec<(&'static str, u64)>> {
        let of = |family: Family| Ok((family.name(), self.database.bytes(family)?));
        Family::ALL.into_iter().map(of).collect()
    }

    /// What it was opened with.
    pub fn options(&self) -> &Options {
        &self.database.options
    }

    /// How stale the replicas are.
    #[doc(hidden)]
    pub fn freshness(&self) -> &Freshness {
        &self.freshness
    }

    /// The vertex's home, if this server lacks any of `parts`. This reads nothing.
    #[inline]
    pub fn remote(&self, label: LabelId, id: &Id, parts: &[Part]) -> Option<ServerId> {
        self.view().remote(label, id, parts)
    }

    /// Finds a part among the originals and the replicas, or names its home. That takes at most one
    /// read of RocksDB, except for a list of more than 64 KiB.
    #[inline]
    pub fn lookup(&self, label: LabelId, id: &Id, part: Part) -> Result<Lookup> {
        self.view().lookup(label, id, part)
    }
}
