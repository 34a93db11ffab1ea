//! A graph as a stream.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{EdgeTypeId, LabelId, Progress, Result, Schema, Value, Vertex};

/// Takes a graph's vertices and edges, in any order.
///
/// Properties come in the schema's order, and nulls at the end may be left out. An edge may name
/// a vertex that never comes, which then exists with no properties. Edges that agree in type,
/// ends and properties are one edge. A vertex that comes twice is an error.
pub trait Sink {
    /// Takes a vertex.
    fn vertex(&mut self, vertex: &Vertex, properties: &[Value<'_>]) -> Result<()>;

    /// Takes an edge, whose labels are among its type's [ends](crate::EdgeType::ends) in that
    /// order. One of a symmetric type needs to come only once.
    fn edge(
        &mut self,
        edge_type: EdgeTypeId,
        from: &Vertex,
        to: &Vertex,
        properties: &[Value<'_>],
    ) -> Result<()>;

    /// Takes many edges that have integer ids and no properties, which is most of a large graph.
    fn pairs(
        &mut self,
        edge_type: EdgeTypeId,
        labels: [LabelId; 2],
        pairs: &[[i64; 2]],
    ) -> Result<()> {
        pairs.iter().try_for_each(|&[from, to]| {
            self.edge(edge_type, &Vertex::new(labels[0], from), &Vertex::new(labels[1], to), &[])
        })
    }
}

/// A graph that can be streamed, as often as needed.
pub trait Source: Sync {
    /// Its labels and edge types.
    fn schema(&self) -> &Schema;

    /// Hands every vertex and edge to `sink`.
    fn scan(&self, sink: &mut dyn Sink, progress: &dyn Progress) -> Result<()>;

    /// How the graph is being read, for a plan to remember.
    fn spec(&self) -> SourceSpec {
        SourceSpec::default()
    }
}

/// The named settings with which a reader read a graph. Only that reader interprets them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceSpec(pub BTreeMap<String, String>);

impl SourceSpec {
    /// The one setting that is not a reader's: the origin, in 16 hexadecimal digits, of the cluster
    /// that the graph was dumped from.
    #[doc(hidden)]
    pub const DUMP_OF: &str = "dump-of";
}
