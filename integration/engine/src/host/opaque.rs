//! A host's records, in its own encoding.
//!
//! Each kind of record is a label, and each record is a vertex with one part, whose bytes Hopbound
//! stores and copies and never reads. So it knows of no edges, and plans from a
//! [trace](crate::workload::Tracer) of the host's queries.
//!
//! ```
//! use hopbound::graph::{Graph, LabelId, Silent, Stream, Vertex};
//! use hopbound::host::opaque;
//!
//! let source = Stream::new(opaque::schema(["user"])?, |sink| {
//!     sink.vertex(&Vertex::new(LabelId(0), 7), &[opaque::value(b"any bytes")])
//! });
//! assert_eq!(Graph::read(&source, &Silent)?.vertex_count(), 1);
//! # Ok::<(), hopbound::graph::Error>(())
//! ```

use hopbound_graph::{
    Action, Cells, Change, Error, Label, Part, Result, Schema, Subject, Value, Vertex,
};

/// The one part of a record.
pub const PART: Part = Part::Properties;

/// A label for each of these kinds of record. The first is `LabelId(0)`.
pub fn schema<'a>(kinds: impl IntoIterator<Item = &'a str>) -> Result<Schema> {
    let label = |name: &str| Label { name: name.into(), properties: vec!["record".into()] };
    Schema::new(kinds.into_iter().map(label).collect(), Vec::new())
}

/// A record, as the one property of its vertex.
pub fn value(record: &[u8]) -> Value<'_> {
    Value::of_bytes(record)
}

/// The change that gives `vertex` this record, and makes it if it is missing.
pub fn put(vertex: Vertex, record: &[u8]) -> Change {
    Change::new(Action::Add, Subject::Vertex(vertex)).with_at(0, value(record))
}

/// The record in the bytes of a [`PART`], as a lookup or a fetch has given them.
pub fn record(part: &[u8]) -> Result<&[u8]> {
    let record = Cells::new(part).get(0)?.value()?.bytes();
    record.ok_or_else(|| Error::Invalid("the part is not an opaque record".into()))
}
