//! Runs queries on a sharded graph within a bound on their network hops.
//!
//! [`load`] fills a server's [`Store`] from a graph and a [`Plan`]. An [`Engine`] runs the plan's
//! queries on that store: alone with [`Engine::query`], or as one node of a cluster with
//! [`Engine::serve`], which a [`Client`] then talks to. While the cluster serves,
//! [`Client::write`] changes its graph and [`apply`] its plan. [`Engine::metrics`] and a
//! [`Watcher`] show how it fares.
//!
//! ```
//! use hopbound::graph::{Action, Change, Graph, LabelId, Sharding, Silent, Subject, Vertex};
//! use hopbound::store::{Database, LoadOptions, Options};
//! use hopbound::{Engine, Store, Workload};
//!
//! # let dir = tempfile::tempdir()?;
//! # let source = hopbound_testkit::SmallGraph::of_edges(&[(1, 2), (2, 3)]);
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
mod service;

pub use {
    hopbound_agent as agent, hopbound_graph as graph, hopbound_planner as planner,
    hopbound_rpc as rpc, hopbound_store as store, hopbound_workload as workload,
};

pub use apply::{ApplyOptions, apply, cancel};
pub use backup::Backup;
pub use check::{Checked, Flaw, Mismatch, check, repair};
pub use dump::{Dump, dump};
pub use engine::Engine;
pub use hopbound_planner::Plan;
pub use hopbound_rpc::{Answer, Client, Cluster};
pub use hopbound_store::Store;
pub use hopbound_workload::Workload;
pub use join::{make_spare, regather};
pub use load::{layout, load};
pub use monitor::Watcher;
pub use registrar::Registrar;
