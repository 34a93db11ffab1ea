//! Tells one graph from another, in one pass and with no memory.

use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    Cells, EdgeTypeId, Error, Id, LabelId, Progress, Result, Schema, Sink, Source, Value, Vertex,
    codec,
};

/// The sum of the hashes of a graph's schema and of each of its rows.
///
/// The order of the rows, and how they were spread over files, compressed or separated, do not
/// change it. Every id and property value does, and so does repeating a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(u128);

impl Fingerprint {
    /// Streams `source` into `sink`, checks each row against the schema on its way, and returns
    /// the fingerprint of what passed.
    #[doc(hidden)]
    pub fn scan(
        source: &dyn Source,
        sink: &mut impl Sink,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let schema = source.schema();
        let sum = xxh3_128(&codec::encode(schema));
        let mut tap = Tap { schema, sink, sum, row: Vec::new() };
        source.scan(&mut tap, progress)?;
        Ok(Self(tap.sum))
    }

    /// Checks that the graph which was `found` is the one that a plan with this fingerprint is for.
    #[doc(hidden)]
    pub fn check(self, found: Self) -> Result<()> {
        if self == found {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "the plan is for another graph: its fingerprint is {self}, and this graph's is {found}"
        )))
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

struct Tap<'a, S> {
    schema: &'a Schema,
    sink: &'a mut S,
    sum: u128,
    row: Vec<u8>,
}

/// The hash of an edge that has integer ids and no properties, in whole words, which is quicker.
/// No other row begins with two bytes of ones.
#[inline]
fn pair_hash(edge_type: EdgeTypeId, symmetric: bool, ends: [(LabelId, i64); 2]) -> u128 {
    let [from, to] = ends;
    let is_turned = symmetric & ((to.0 < from.0) | ((to.0 == from.0) & (to.1 < from.1)));
    let (from, to) = std::hint::select_unpredictable(is_turned, (to, from), (from, to));
    let kinds = [to.0.0, from.0.0, edge_type.0, u16::MAX]
        .iter()
        .fold(0, |word, &kind| word << 16 | i64::from(kind));
    xxh3_128([kinds, from.1, to.1].map(i64::to_le_bytes).as_flattened())
}

impl<S> Tap<'_, S> {
    fn add(&mut self, kind: u16, vertices: &[&Vertex], properties: &[Value<'_>]) {
        self.row.clear();
        self.row.extend_from_slice(&kind.to_le_bytes());
        for vertex in vertices {
            self.row.extend_from_slice(&vertex.label.0.to_le_bytes());
            vertex.id.write_key(&mut self.row);
        }
        Cells::write(properties, &mut self.row);
        self.sum = self.sum.wrapping_add(xxh3_128(&self.row));
    }
}

impl<S: Sink> Sink for Tap<'_, S> {
    fn vertex(&mut self, vertex: &Vertex, properties: &[Value<'_>]) -> Result<()> {
        self.schema.check_vertex(vertex, properties.len())?;
        self.add(0, &[vertex], properties);
        self.sink.vertex(vertex, properties)
    }

    fn edge(
        &mut self,
        edge_type: EdgeTypeId,
        from: &Vertex,
        to: &Vertex,
        properties: &[Value<'_>],
    ) -> Result<()> {
        self.schema.check_edge(edge_type, from, to, properties.len())?;
        let symmetric = self.schema.edge_type(edge_type).symmetric;
        match (&from.id, &to.id) {
            (&Id::Int(a), &Id::Int(b)) if properties.iter().all(|value| *value == Value::Null) => {
                let hash = pair_hash(edge_type, symmetric, [(from.label, a), (to.label, b)]);
                self.sum = self.sum.wrapping_add(hash);
            }
            _ if symmetric && to < from => self.add(1 + edge_type.0, &[to, from], properties),
            _ => self.add(1 + edge_type.0, &[from, to], properties),
        }
        self.sink.edge(edge_type, from, to, properties)
    }

    fn pairs(
        &mut self,
        edge_type: EdgeTypeId,
        labels: [LabelId; 2],
        pairs: &[[i64; 2]],
    ) -> Result<()> {
        let (Some(&[a, b]), [from, to]) = (pairs.first(), labels) else { return Ok(()) };
        self.schema.check_edge(edge_type, &Vertex::new(from, a), &Vertex::new(to, b), 0)?;
        let symmetric = self.schema.edge_type(edge_type).symmetric;
        let hashes =
            pairs.iter().map(|&[a, b]| pair_hash(edge_type, symmetric, [(from, a), (to, b)]));
        self.sum = hashes.fold(self.sum, u128::wrapping_add);
        self.sink.pairs(edge_type, labels, pairs)
    }
}
