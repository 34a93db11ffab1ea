//! Runs queries on a sharded graph within a bound on their network hops.
//!
//! | to | use |
//! | --- | --- |
//! | plan the replicas for a [`Workload`], and prove them | [`planner::plan`] |
//! | fill a server's [`Store`] from a graph and a [`Plan`] | [`load`] |
//! | find a part among its originals and replicas | [`Store::lookup`] |
//! | run the plan's queries, alone or as a node | [`Engine::query`], [`Engine::serve`] |
//! | query a cluster, and change its graph | [`Client`] |
//! | change its plan or its servers while it serves | [`apply`] |
//! | keep your own RocksDB, encoding and executor | [`host`] |
//! | watch it, save it and mend it | [`Engine::metrics`], [`Watcher`], [`Backup`], [`dump`], [`check`], [`salvage`] |
//!
//! What these pages show is the public API, and later releases keep it working. The crates that this
//! one is made of have more, and that can change with any release.
//!
//! ```
//! use hopbound::graph::{Action, Change, Graph, LabelId, Sharding, Silent, Stream};
//! use hopbound::graph::{Subject, Vertex};
//! use hopbound::store::{Database, LoadOptions, Options};
//! use hopbound::{Engine, Store, Workload};
//!
//! # let dir = tempfile::tempdir()?;
//! let source = Stream::of_edges(&[[1, 2], [2, 3]]);
//! let graph = Graph::read(&source, &Silent)?;
//! let workload = Workload::builtin("sample:25,10")?.with_bound(Some(1));
//! let sharding = Sharding::hash(1)?;
//! let plan = hopbound::planner::plan(&graph, &workload, &sharding, &Default::default(), &Silent)?;
//!
//! let mut database = Database::create(dir.path(), &Options::default())?;
//! hopbound::load(&source, &plan, [(0, &mut database)], &LoadOptions::default(), &Silent)?;
//!
//! let engine = Engine::new(Store::new(database)?)?;
//! let answer = engine.query("sample", &1.into(), 0)?;
//! assert_eq!(answer.rows.values()?.len(), 2);
//!
//! engine.write(&[Change::new(Action::Delete, Subject::Vertex(Vertex::new(LabelId(0), 3)))])?;
//! assert_eq!(engine.query("sample", &1.into(), 0)?.rows.values()?.len(), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod host;

mod apply;
mod backup;
mod check;
mod checkpoints;
mod compiled;
mod dump;
mod engine;
mod join;
mod load;
mod monitor;
mod registrar;
mod run;
mod scrubs;
mod service;
mod ship;

/// Vertices, parts, values and homes, and how a graph comes in and is changed.
pub mod graph {
    pub use uuid::Uuid;

    pub use hopbound_graph::{
        Action, Cell, Cells, Change, Class, Direction, Edge, EdgeType, EdgeTypeId, Error,
        Fingerprint, Graph, Id, IdSet, Label, LabelId, List, Part, PartKey, Progress, Replicas,
        Result, Root, Schema, ServerId, Sharding, Silent, Sink, Source, SourceSpec, Stream,
        Subject, Value, Vertex,
    };
}

/// The queries that a plan is for: trees of steps, or the paths of a trace.
pub mod workload {
    pub use hopbound_workload::{Bound, Follow, Order, Output, Query, Roots, StepId, Term, Tracer};
}

/// Plans the fewest replicas that keep a workload's bounds, and proves them.
pub mod planner {
    pub use hopbound_planner::{
        Access, Algorithm, Error, Limits, Misfit, Movement, Options, PlanId, Result, Sizes,
        Verdict, plan, plan_within, reshard, shard_among, shard_by_edges, shard_by_queries, verify,
    };
}

/// A server's originals and replicas, in a RocksDB of our own or in a host's.
pub mod store {
    pub use hopbound_store::{
        Database, Error, HostDatabase, LoadOptions, Lookup, Options, Result, Salvaged, rocksdb,
    };
}

/// What nodes and clients exchange.
pub mod rpc {
    pub use hopbound_rpc::live::{Moving, Phase, Replication};
    pub use hopbound_rpc::message::Status;
    pub use hopbound_rpc::{
        ACCESS_COLUMNS, Batching, Catalog, Error, Group, Pending, Pipeline, QueryInfo, Result,
        Rows, Server, ServerOptions, Shipped, Ticket, Written,
    };
}

pub use apply::{ApplyOptions, apply, cancel};
pub use backup::Backup;
pub use check::{Checked, Damage, Flaw, Mismatch, check, repair};
pub use dump::{Dump, dump, read_graph};
pub use engine::Engine;
pub use hopbound_agent::Options as ReplicatorOptions;
pub use hopbound_planner::Plan;
pub use hopbound_rpc::{Answer, Client, Cluster};
pub use hopbound_store::Store;
pub use hopbound_workload::Workload;
pub use join::{make_spare, regather, salvage};
#[doc(hidden)]
pub use load::layout;
pub use load::load;
pub use monitor::Watcher;
pub use registrar::Registrar;
