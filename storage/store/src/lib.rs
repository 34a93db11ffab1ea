//! One server's originals and replicas in RocksDB, behind one lookup.
//!
//! A [`Database`] is a RocksDB of our own or a host's. [`load`] fills it, and a [`Store`] reads
//! it. The sharding says whether a part is an original, and a bitmap whether it is a replica, so
//! [`Store::lookup`] makes one read or none. A [`Reader`] finds many parts at once and lends their
//! bytes, and reads only as much of a long list as is wanted.
//!
//! A database is whole exactly when it has a manifest. A load removes the manifest before it
//! touches any data and writes it last, so a load that is cut off leaves nothing that opens.
//!
//! Opening deletes nothing until `folder` has found the files to reach the `watermark`. While it
//! runs, `health` collects what has failed, `recovery` acts on that, and `scrub` looks for more.
//!
//! One writer at a time changes a store, through an [`Edit`], while any number read it through a
//! [`View`]. The replicas of each plan are an *epoch*. A store can have several, and a view routes
//! by one of them alone.

mod browse;
mod cache;
mod checkpoint;
mod database;
mod edit;
mod epoch;
mod error;
mod folder;
mod freshness;
mod health;
mod key;
mod load;
mod manifest;
mod open;
mod options;
mod pieces;
mod reader;
mod recovery;
mod salvage;
mod scrub;
mod store;
mod view;
mod watermark;

/// The version of the `rocksdb` crate whose databases can be attached.
pub use rocksdb;

pub use database::Database;
pub use edit::{Edit, Parallel, part_size};
pub use epoch::{Layout, Share};
pub use error::{Error, Result};
pub use freshness::Freshness;
pub use load::{LoadOptions, Target, load};
pub use manifest::{Blank, Manifest, Stock, Tally};
pub use open::HostDatabase;
pub use options::Options;
pub use pieces::Directory;
pub use reader::{Place, Reader, Stored};
pub use salvage::Salvaged;
pub use store::{Lookup, Store};
pub use view::{Hold, View};
