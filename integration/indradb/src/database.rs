//! IndraDB's database, with a `get` that sees the whole query.

use std::ops::Deref;
use std::path::Path;

use hopbound::graph::Silent;
use hopbound::rpc::Error;
use hopbound::{ApplyOptions, Client, Cluster, Plan, Workload, planner};
use indradb::{Identifier, Json, Query, QueryOutputValue, Result};

use crate::backend::Backend;
use crate::pipe::{Pipe, layers};
use crate::{Datastore, Options, Transaction, fault};

/// An [`indradb::Database`], to which it derefs, whose queries can have a bound.
///
/// Code that is generic over `&indradb::Database<D>` takes it too. That calls IndraDB's own `get`,
/// which gives the same answers with a round trip for each step, and has no bound.
pub struct Database(indradb::Database<Datastore>);

impl Deref for Database {
    type Target = indradb::Database<Datastore>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl From<Datastore> for Database {
    fn from(datastore: Datastore) -> Self {
        Self(indradb::Database::new(datastore))
    }
}

/// How often a cluster's graph is read, while other clients add properties to it.
const TRIES: usize = 4;

/// A datastore for one query.
struct Knowing<'s> {
    store: &'s Datastore,
    query: &'s Query,
    /// A write must not be decided by replicas, which can be behind.
    is_for_write: bool,
}

impl indradb::Datastore for Knowing<'_> {
    type Transaction<'a>
        = Transaction<'a>
    where
        Self: 'a;

    fn transaction(&self) -> Transaction<'_> {
        Transaction::for_query(self.store, self.query, !self.is_for_write)
    }
}

impl Database {
    /// [`Datastore::open`] with the default options.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self> {
        Datastore::open(dir, &Options::default()).map(Self::from)
    }

    /// [`Datastore::connect`] to the cluster that a cluster file describes, with the default options.
    pub fn connect(cluster_file: impl AsRef<Path>) -> Result<Self> {
        let cluster = Cluster::read(cluster_file.as_ref()).map_err(fault)?;
        Datastore::connect(&cluster, &Options::default()).map(Self::from)
    }

    /// Gives what [`indradb::Database::get`] gives. On a cluster, all the steps from the query's
    /// first vertices take one round trip, and the hops that their [bound](Database::bound) allows.
    pub fn get(&self, query: impl Into<Query>) -> Result<Vec<QueryOutputValue>> {
        let (query, store) = (query.into(), &self.datastore);
        // IndraDB's way to these two has no room for an error.
        if let Some(Query::Count(count)) =
            layers(&query).find(|own| !matches!(own, Query::Include(_)))
        {
            let count = match *count.inner {
                Query::AllVertex => Some(Transaction::new(store).count_vertices()?),
                Query::AllEdge => Some(Transaction::new(store).count_edges()?),
                _ => None,
            };
            if let Some(count) = count {
                return Ok(vec![QueryOutputValue::Count(count)]);
            }
        }
        self.knowing(&query, false).get(query.clone())
    }

    /// Does what [`indradb::Database::delete`] does. Its filters read only what they filter.
    pub fn delete(&self, query: impl Into<Query>) -> Result<()> {
        let query = query.into();
        self.knowing(&query, true).delete(query.clone())
    }

    /// The same for [`indradb::Database::set_properties`].
    pub fn set_properties(
        &self,
        query: impl Into<Query>,
        name: Identifier,
        value: &Json,
    ) -> Result<()> {
        let query = query.into();
        self.knowing(&query, true).set_properties(query.clone(), name, value)
    }

    fn knowing<'s>(
        &'s self,
        query: &'s Query,
        is_for_write: bool,
    ) -> indradb::Database<Knowing<'s>> {
        indradb::Database::new(Knowing { store: &self.datastore, query, is_for_write })
    }

    /// Makes the index of a property, or enters every value again if it has one. That mends an index
    /// after a server has been restored from a backup that is older than it.
    pub fn reindex(&self, name: Identifier) -> Result<()> {
        Transaction::new(&self.datastore).build_index(name)
    }

    /// Waits until the replicas have every write so far, and the bounds hold again.
    pub fn settle(&self) -> Result<()> {
        let Backend::Cluster(pool) = &self.datastore.backend else { return Ok(()) };
        pool.settling.wait(|| pool.with_client(Client::settle)).map_err(fault)
    }

    /// The workload of these queries, each with its bound. Only their directions and edge types count,
    /// so each stands for all that differ from it in their first vertices, limits and filters.
    pub fn workload(
        &self,
        bounds: impl IntoIterator<Item = (impl Into<Query>, u8)>,
    ) -> Result<Workload> {
        let (model, mut queries) =
            (self.datastore.model(), Vec::<hopbound::workload::Query>::new());
        for (query, bound) in bounds {
            let pipe = Pipe::new(&model, &query.into());
            if pipe.steps.is_empty() {
                return Err(fault(
                    "a query that follows no edge from a vertex makes no hop, and takes no bound",
                ));
            }
            let mut query = pipe.query(&model.schema);
            let twin = queries.iter().position(|known| known.name == query.name);
            query.bound =
                twin.and_then(|at| queries.remove(at).bound).into_iter().chain([bound]).min();
            queries.push(query);
        }
        queries.extend(queries.is_empty().then(|| Pipe::of_root().query(&model.schema)));
        Workload::new(queries).map_err(fault)
    }

    /// Has the cluster keep each of these queries within its bound from now on, in place of any
    /// earlier ones, for every client and whatever is written. It reads the graph, plans for the
    /// [workload](Database::workload), and returns the plan once the replicas are there. With no
    /// query, all bounds and replicas go.
    ///
    /// A store in this process makes no hops and needs no plan, so the result is `None`.
    pub fn bound(
        &self,
        bounds: impl IntoIterator<Item = (impl Into<Query>, u8)>,
    ) -> Result<Option<Plan>> {
        let workload = self.workload(bounds)?;
        let Backend::Cluster(pool) = &self.datastore.backend else { return Ok(None) };
        let read = || {
            pool.with_client(|client| {
                Ok((hopbound::read_graph(client, &Silent)?, client.catalog().clone()))
            })
        };
        let mut outcome = read();
        for _ in 1..TRIES {
            if matches!(outcome, Err(Error::Refused(_))) {
                outcome = read();
            }
        }
        let ((graph, catalog), mut options) =
            (outcome.map_err(fault)?, planner::Options::default());
        options.limits.capacity.clone_from(&catalog.capacity);
        let plan = planner::plan(&graph, &workload, &catalog.sharding, &options, &Silent)
            .map_err(fault)?;
        let apply =
            |client: &mut Client| hopbound::apply(client, &plan, &ApplyOptions::default(), &Silent);
        pool.with_client(apply).map_err(fault)?;
        self.settle().map(|()| Some(plan))
    }
}
