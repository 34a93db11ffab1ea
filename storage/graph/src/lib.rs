//! The nouns that every other Hopbound crate shares.
//!
//! A [`Vertex`] is a label and an [`Id`]. It is stored, read and replicated in [`Part`]s: its
//! properties, and one [`List`] per edge type and direction. A [`Sharding`] gives each vertex its
//! home server, and [`Replicas`] names the parts that one server holds beside its originals.
//!
//! A graph comes in as a [`Source`], a stream of vertices and edges. The store consumes that
//! stream as it passes. The planner keeps its shape, without the property values, as a [`Graph`].
//! A running cluster's graph is edited by [`Change`]s.

pub mod codec;
pub mod random;

mod builder;
mod change;
mod error;
mod fingerprint;
mod graph;
mod id;
mod ids;
mod list;
mod printable;
mod progress;
mod replicas;
mod schema;
mod sharding;
mod source;
mod stream;
mod value;
mod whole_file;

pub use builder::MAX_VERTICES;
pub use change::{Action, Change, Subject};
pub use error::{Error, Result};
pub use fingerprint::Fingerprint;
pub use graph::{Adjacency, Graph, ID_BYTES};
pub use id::{Id, Root, Vertex};
pub use ids::{IdSet, IdTable};
pub use list::{Edge, Ints, List, ListWriter};
#[doc(hidden)]
pub use printable::{is_unprintable, printable};
pub use progress::{Progress, Silent};
pub use replicas::{PartKey, Replicas};
pub use schema::{Class, Direction, EdgeType, EdgeTypeId, Label, LabelId, Part, Schema};
pub use sharding::{MAX_SERVERS, ServerId, Sharding};
pub use source::{Sink, Source, SourceSpec};
pub use stream::Stream;
pub use value::{Cell, Cells, Value};
pub use whole_file::{create_folders, remove_abandoned_drafts, sync_path, write_whole};
