//! For a host that has its own RocksDB, its own encoding and its own executor.
//!
//! 1. [`Database::attach`](crate::store::Database::attach) puts a store into the host's open database.
//! 2. [`load`](crate::load) fills it from a [`Stream`](crate::graph::Stream) of [`opaque`] records.
//! 3. [`Store::lookup`](crate::Store::lookup) finds an original or a replica, or names the home.
//! 4. [`Engine::serve`](crate::Engine::serve) runs the replicator in the host's process, and has
//!    its [`Executor`] go on with what [`Client::ship`](crate::Client::ship) sends.
//!
//! **Only a query that is shipped has the bound.** A host that stays where it is and
//! [fetches](crate::Client::fetch) what is remote gets local reads for its replicas, and still waits
//! for a round trip at each step that lacks one.
//!
//! ```
//! use hopbound::graph::{Graph, LabelId, Sharding, Silent, Stream, Vertex};
//! use hopbound::host::{Executor, Failure, Site, opaque};
//! use hopbound::store::{Database, LoadOptions, Options};
//! use hopbound::workload::Tracer;
//! use hopbound::{Engine, Store, planner};
//!
//! /// A record is one byte: the id of the next one, or 0 at the end.
//! struct Chain;
//!
//! impl Executor for Chain {
//!     fn run(&self, site: &mut Site<'_, '_>, at: &Vertex, _: &[u8]) -> Result<(), Failure> {
//!         let found = site.lookup(at, opaque::PART)?;
//!         match opaque::record(found.bytes().ok_or("a link leads nowhere")?)? {
//!             [0] => site.reply(at.id.to_string()),
//!             [next] => site.visit(Vertex::new(at.label, i64::from(*next)), &[opaque::PART], []),
//!             _ => return Err("a record is one byte".into()),
//!         }
//!         Ok(())
//!     }
//! }
//!
//! let link = |id: i64| Vertex::new(LabelId(0), id);
//! let source = Stream::new(opaque::schema(["link"])?, |sink| {
//!     sink.vertex(&link(1), &[opaque::value(&[2])])?;
//!     sink.vertex(&link(2), &[opaque::value(&[0])])
//! });
//! let graph = Graph::read(&source, &Silent)?;
//! let mut tracer = Tracer::new(&graph);
//! tracer.add_path("last", &[link(1), link(2)])?;
//! let workload = tracer.finish()?.with_bound(Some(0));
//! let plan = planner::plan(&graph, &workload, &Sharding::modulo(2)?, &Default::default(), &Silent)?;
//!
//! # let dir = tempfile::tempdir()?;
//! let mut database = Database::create(dir.path(), &Options::default())?;
//! hopbound::load(&source, &plan, [(1, &mut database)], &LoadOptions::default(), &Silent)?;
//! let engine = Engine::new(Store::new(database)?)?.with_executor(Chain);
//! // The home of link 2 is server 0, and server 1 has a replica of it.
//! assert_eq!(engine.ship("last", &link(1), &[])?.replies, [b"2"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod opaque;

pub use crate::ship::{Executor, Failure, Site};

use hopbound_store::{Database, Store};
use hopbound_workload::{Output, Query, Workload};

/// The workload of a host's queries that have no trace yet. Its plan has no replicas, and lets the
/// host load, ship these queries, and see their hops in the metrics.
pub fn untraced<'a>(names: impl IntoIterator<Item = &'a str>) -> hopbound_graph::Result<Workload> {
    let query = |name| {
        let mut query = Query::new(name, []);
        query.output = Output::Host;
        query
    };
    Workload::new(names.into_iter().map(query).collect())
}

/// Opens the store in a host's database that has come back from a backup, in place of [`Store::new`]
/// and for that once. The store loses its replicas, and rejoins its cluster when it next serves.
///
/// The backup can be the host's own. Or it is a copy of the folder that
/// [`Backup::take`](crate::Backup::take) has made, which is a checkpoint of the whole database.
pub fn restored(database: Database) -> hopbound_store::Result<Store> {
    Store::new(Store::renewed(database, hopbound_agent::renew)?)
}
