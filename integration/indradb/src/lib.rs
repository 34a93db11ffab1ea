//! An [IndraDB](https://indradb.github.io) datastore on Hopbound. A program becomes sharded by the
//! line that opens its database:
//!
//! ```
//! use indradb::{Edge, Identifier, QueryExt, SpecificVertexQuery};
//!
//! # let dir = tempfile::tempdir()?;
//! // Or `Database::connect("cluster.toml")?`, in place of `RocksdbDatastore::new_db(dir)?`.
//! let db = hopbound_indradb::Database::open(dir.path())?;
//!
//! let (person, follows) = (Identifier::new("person")?, Identifier::new("follows")?);
//! let (ada, bo) = (db.create_vertex_from_type(person)?, db.create_vertex_from_type(person)?);
//! db.create_edge(&Edge::new(ada, follows, bo))?;
//!
//! let followed = db.get(SpecificVertexQuery::single(ada).outbound()?.inbound()?)?;
//! assert_eq!(indradb::util::extract_vertices(followed).unwrap()[0].id, bo);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! IndraDB's own evaluator gives every answer. It asks a [`Datastore`] for one step at a time, which
//! on a cluster is a round trip each. [`Database::get`] sees the whole query, so it first sends one
//! request along all its steps, and that keeps the bound which [`Database::bound`] has planned.

mod backend;
mod database;
mod datastore;
mod index;
mod json;
mod known;
mod local;
mod model;
mod pipe;
mod reads;
mod scan;
mod settling;
mod setup;
mod transaction;
mod writes;

/// The version of the crate whose types appear here.
pub use hopbound;

pub use backend::Traffic;
pub use database::Database;
pub use datastore::{Datastore, Options};
pub use setup::create_stores;
pub use transaction::Transaction;

/// Hopbound's errors are inside [`indradb::Error::Datastore`], and can be downcast from there.
fn fault(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> indradb::Error {
    indradb::Error::Datastore(cause.into())
}
