//! An open store or cluster, and what all its transactions share.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use hopbound::graph::{Cells, Class, Schema};
use hopbound::{Client, Cluster, Engine, ReplicatorOptions, Store, store};
use indradb::{Identifier, Json, Result};

use crate::backend::{Backend, Pool, Traffic};
use crate::index::Indexes;
use crate::model::{Model, escape};
use crate::{Transaction, fault, json, setup};

/// How to open a datastore.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// For a new store, the edge types that get lists of their own. Any other type works too, and
    /// shares a list with the rest.
    pub edge_types: Vec<Identifier>,
    /// For a store, its memory budget.
    pub store: store::Options,
    /// For a store, whether each write waits for the disk. By default only `sync` does, as with
    /// IndraDB's RocksDB datastore. A cluster's nodes have that setting themselves.
    pub syncs: bool,
    /// For a cluster, the deadline of each request. The default is 10 seconds.
    pub timeout: Duration,
    /// For a cluster, whether a query that uses replicas first waits until those have this
    /// datastore's writes. That is the default. Without it they can be a moment behind.
    pub reads_own_writes: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            edge_types: Vec::new(),
            store: store::Options::default(),
            syncs: false,
            timeout: Duration::from_secs(10),
            reads_own_writes: true,
        }
    }
}

/// An [`indradb::Datastore`] on one store or on a cluster. Threads can share it.
pub struct Datastore {
    pub(crate) backend: Backend,
    pub(crate) indexes: Indexes,
    pub(crate) reads_own_writes: bool,
    model: ArcSwap<Model>,
}

impl Datastore {
    /// Opens the store in `dir` in this process, or makes one if `dir` is missing or empty.
    pub fn open(dir: impl AsRef<Path>, options: &Options) -> Result<Self> {
        let mut database = store::Database::create(dir.as_ref(), &options.store).map_err(fault)?;
        if !database.is_loaded().map_err(fault)? {
            setup::load(std::slice::from_mut(&mut database), &options.edge_types)?;
        }
        let mut replicating = ReplicatorOptions::default();
        replicating.syncs = options.syncs;
        let store = Store::new(database).map_err(fault)?;
        let engine = Engine::with_options(store, replicating).map_err(fault)?;
        let catalog = engine.catalog().map_err(fault)?;
        if catalog.sharding.members().count() > 1 {
            let dir = dir.as_ref().display();
            return Err(fault(format!("{dir} is one store of a cluster; connect to that")));
        }
        Self::new(Backend::Embedded(engine.into()), catalog.schema.clone(), options)
    }

    /// Connects to a cluster whose stores [`create_stores`](crate::create_stores) has made.
    pub fn connect(cluster: &Cluster, options: &Options) -> Result<Self> {
        let client = Client::connect(cluster, options.timeout).map_err(fault)?;
        let schema = client.catalog().schema.clone();
        Self::new(Backend::Cluster(Pool::new(client)), schema, options)
    }

    fn new(backend: Backend, schema: Schema, options: &Options) -> Result<Self> {
        let (model, indexes) = (ArcSwap::from_pointee(Model::new(schema)?), Indexes::default());
        Ok(Self { backend, indexes, reads_own_writes: options.reads_own_writes, model })
    }

    /// What its reads have waited for. A store in this process has no traffic.
    pub fn traffic(&self) -> Traffic {
        self.backend.traffic()
    }

    pub(crate) fn model(&self) -> Arc<Model> {
        self.model.load_full()
    }

    fn refresh(&self, addition: Option<(Class, &str)>) -> Result<Arc<Model>> {
        let new = Arc::new(Model::new(self.backend.schema(addition).map_err(fault)?)?);
        self.model.rcu(|old| if new.schema.extends(&old.schema) { &new } else { old }.clone());
        Ok(self.model())
    }

    /// The position of a property in a change, once the schema has it.
    pub(crate) fn declare(&self, class: Class, name: Identifier) -> Result<usize> {
        let mut model = self.model();
        if model.columns(class).position(name).is_none() {
            model = self.refresh(Some((class, &escape(&name))))?;
        }
        let position = model.columns(class).position(name);
        Ok(1 + position.ok_or_else(|| fault("the cluster has been replaced; connect again"))?)
    }

    /// The properties in `cells`, which follow the type: all of them, or the one called `only`.
    pub(crate) fn properties(
        &self,
        class: Class,
        cells: &[u8],
        only: Option<Identifier>,
    ) -> Result<Vec<(Identifier, Json)>> {
        let (values, mut model) = (Cells::new(cells).values().map_err(fault)?, self.model());
        if values.len() > model.columns(class).names.len() {
            model = self.refresh(None)?;
        }
        // The server that gave the schema may have been behind. Any declaration waits for them all.
        if values.len() > model.columns(class).names.len() {
            model = self.refresh(Some((class, crate::model::TYPE)))?;
        }
        let mut properties = Vec::new();
        for (&name, value) in model.columns(class).names.iter().zip(values) {
            if only.is_none_or(|only| only == name) {
                properties.extend(json::decode(value)?.map(|json| (name, json)));
            }
        }
        properties.sort_unstable_by_key(|property| property.0);
        Ok(properties)
    }
}

impl indradb::Datastore for Datastore {
    type Transaction<'a> = Transaction<'a>;

    fn transaction(&self) -> Transaction<'_> {
        Transaction::new(self)
    }
}
