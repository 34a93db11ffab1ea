//! Turns a stream of vertices and edges into a [`Graph`].

mod arrivals;
mod lists;
mod repeats;

use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_64;

use arrivals::Arrivals;
pub use arrivals::MAX_VERTICES;
use lists::{Row, index};

use crate::graph::{ID_BYTES, Vertices};
use crate::{
    Cells, EdgeTypeId, Error, Fingerprint, Graph, LabelId, Part, Progress, Result, Schema, Sink,
    SourceSpec, Value, Vertex,
};

const CHECKED: &str = "the edge was checked against the schema";

/// The edges of one type between two labels.
enum Edges {
    Bare(Vec<Row<()>>),
    WithProperties(Vec<Row<(u64, u64)>>),
}

pub(crate) struct Builder<'a> {
    schema: &'a Schema,
    labels: Vec<Arrivals>,
    edges: BTreeMap<(EdgeTypeId, LabelId, LabelId), Edges>,
    cells: Vec<u8>,
}

/// The ends of a symmetric edge go in the order of their labels, so that it has one table.
fn table_ends<T>(symmetric: bool, from: T, to: T, label: impl Fn(&T) -> LabelId) -> (T, T) {
    if symmetric && label(&to) < label(&from) { (to, from) } else { (from, to) }
}

impl<'a> Builder<'a> {
    pub(crate) fn new(schema: &'a Schema) -> Self {
        let mut edges = BTreeMap::new();
        for (id, edge_type) in schema.edge_types() {
            for &(from, to) in &edge_type.ends {
                let (from, to) = table_ends(edge_type.symmetric, from, to, |&label| label);
                let table = if edge_type.properties.is_empty() {
                    Edges::Bare(Vec::new())
                } else {
                    Edges::WithProperties(Vec::new())
                };
                edges.insert((id, from, to), table);
            }
        }
        let labels = schema.labels().map(|_| Arrivals::default()).collect();
        Self { schema, labels, edges, cells: Vec::new() }
    }

    /// The bitmaps of ids grow with the mentions, so those of `dropped` edges must not count.
    #[inline]
    fn forget_mentions(&mut self, ends: [LabelId; 2], dropped: u64) {
        ends.iter().for_each(|label| self.labels[label.index()].mentions -= dropped);
    }

    pub(crate) fn finish(
        self,
        spec: SourceSpec,
        fingerprint: Fingerprint,
        progress: &dyn Progress,
    ) -> Graph {
        let rows = Vec::from_iter(self.labels.iter().map(|arrivals| arrivals.rows));
        progress.begin("indexing the graph", self.edges.len() as u64);
        let (vertices, numbers): (Vec<_>, Vec<_>) =
            self.labels.into_iter().map(Arrivals::finish).unzip();
        warn_of_bare_vertices(self.schema, &vertices, &rows, progress);
        let mut lists = BTreeMap::new();
        let mut edge_count = 0;
        for ((id, from, to), table) in self.edges {
            let (leaving, arriving) = self.schema.edge_type(id).directions();
            let keys = [(from, Part::List(id, leaving), to), (to, Part::List(id, arriving), from)];
            let numbers = [from, to].map(|label| &numbers[label.index()]);
            let (count, built) = match table {
                Edges::Bare(rows) => index(rows, numbers, keys[0] == keys[1]),
                Edges::WithProperties(rows) => index(rows, numbers, keys[0] == keys[1]),
            };
            edge_count += count;
            lists.extend(keys.into_iter().zip(built));
            progress.advance(1);
        }
        Graph { schema: self.schema.clone(), spec, fingerprint, vertices, lists, edge_count }
    }
}

/// `rows` is, for each label, how many vertices had a row of their own.
fn warn_of_bare_vertices(
    schema: &Schema,
    vertices: &[Vertices],
    rows: &[usize],
    progress: &dyn Progress,
) {
    let bare = |label: LabelId| vertices[label.index()].ids.len() - rows[label.index()];
    let total: usize = schema.labels().map(|(label, _)| bare(label)).sum();
    if total > 0 && rows.iter().any(|&rows| rows > 0) {
        let labels = schema.labels().filter(|&(label, _)| bare(label) > 0);
        let by_label =
            Vec::from_iter(labels.map(|(label, about)| format!("{} {}", bare(label), about.name)));
        let subject = if total == 1 { "vertex is" } else { "vertices are" };
        progress.warn(&format!(
            "{total} {subject} known only from an edge, with no properties ({})",
            by_label.join(", ")
        ));
    }
}

impl Sink for Builder<'_> {
    fn vertex(&mut self, vertex: &Vertex, properties: &[Value<'_>]) -> Result<()> {
        let bytes: u64 = properties.iter().map(Value::plain_bytes).sum();
        let bytes = if bytes == 0 { 0 } else { ID_BYTES + bytes };
        if self.labels[vertex.label.index()].describe(&vertex.id, bytes)? {
            return Ok(());
        }
        Err(Error::Invalid(format!("{} has a row already", self.schema.vertex_name(vertex))))
    }

    fn pairs(
        &mut self,
        edge_type: EdgeTypeId,
        labels: [LabelId; 2],
        pairs: &[[i64; 2]],
    ) -> Result<()> {
        let symmetric = self.schema.edge_type(edge_type).symmetric;
        let (first, second) = table_ends(symmetric, 0, 1, |&end| labels[end]);
        let (from, to) = (labels[first], labels[second]);
        let table = self.edges.get_mut(&(edge_type, from, to)).expect(CHECKED);
        labels.iter().for_each(|label| self.labels[label.index()].mentions += pairs.len() as u64);
        let mut dropped = 0;
        for pair in pairs {
            let a = self.labels[from.index()].int_ticket(pair[first])?;
            let b = self.labels[to.index()].int_ticket(pair[second])?;
            dropped += match table {
                Edges::Bare(rows) => repeats::push(rows, (a, b, ())),
                Edges::WithProperties(rows) => repeats::push(rows, (a, b, (xxh3_64(&[]), 0))),
            };
        }
        self.forget_mentions(labels, dropped);
        Ok(())
    }

    fn edge(
        &mut self,
        edge_type: EdgeTypeId,
        from: &Vertex,
        to: &Vertex,
        properties: &[Value<'_>],
    ) -> Result<()> {
        let symmetric = self.schema.edge_type(edge_type).symmetric;
        let (from, to) = table_ends(symmetric, from, to, |vertex| vertex.label);
        let a = self.labels[from.label.index()].ticket(&from.id)?;
        let b = self.labels[to.label.index()].ticket(&to.id)?;
        let table = self.edges.get_mut(&(edge_type, from.label, to.label));
        let dropped = match table.expect(CHECKED) {
            Edges::Bare(rows) => repeats::push(rows, (a, b, ())),
            Edges::WithProperties(rows) => {
                self.cells.clear();
                Cells::write(properties, &mut self.cells);
                let bytes = properties.iter().map(Value::plain_bytes).sum();
                repeats::push(rows, (a, b, (xxh3_64(&self.cells), bytes)))
            }
        };
        self.forget_mentions([from.label, to.label], dropped);
        Ok(())
    }
}
