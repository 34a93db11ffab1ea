//! IndraDB's own suite, random programs against its own datastore, and what is ours alone.

#[macro_use]
extern crate indradb;

mod cluster;
mod fixture;
#[path = "../../examples/hops/local.rs"]
mod local;
mod programs;
mod values;

use std::ops::Deref;

use hopbound::Cluster;
use hopbound::rpc::Server;
use hopbound_indradb::{Database, Datastore, Options};
use indradb::Identifier;
use tempfile::TempDir;

/// A database, and what it runs on.
struct Fixture {
    db: Database,
    nodes: Vec<Server>,
    cluster: Option<Cluster>,
    dir: TempDir,
}

impl Deref for Fixture {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.db
    }
}

fn name(text: &str) -> Identifier {
    Identifier::new(text).unwrap()
}

/// A cluster syncs each write, which a disk makes slow.
fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn options(edge_types: &[&str]) -> Options {
    let mut options = Options::default();
    options.edge_types = edge_types.iter().map(|own| name(own)).collect();
    options
}

impl Fixture {
    fn embedded(edge_types: &[&str]) -> Self {
        let dir = scratch();
        let db = Datastore::open(dir.path(), &options(edge_types)).unwrap().into();
        Self { db, nodes: Vec::new(), cluster: None, dir }
    }

    fn of_three(edge_types: &[&str]) -> Self {
        let (dir, options) = (scratch(), options(edge_types));
        let (cluster, nodes) = local::start(dir.path(), &options.edge_types).unwrap();
        let db = Datastore::connect(&cluster, &options).unwrap().into();
        Self { db, nodes, cluster: Some(cluster), dir }
    }

    fn another_client(&self, options: &Options) -> Database {
        Datastore::connect(self.cluster.as_ref().unwrap(), options).unwrap().into()
    }
}

mod suite_on_one_store {
    full_test_impl!(crate::Fixture::embedded(&[]));
}

mod suite_on_three_nodes {
    full_test_impl!(crate::Fixture::of_three(&["test_edge_type"]));
}
