//! A graph that a program hands over from its own code, with no file in between.

use crate::{
    EdgeType, EdgeTypeId, Label, LabelId, Progress, Result, Schema, Sink, Source, SourceSpec,
};

type Scan<'a> = dyn Fn(&mut dyn Sink) -> Result<()> + Sync + 'a;

/// A [`Source`] that is made of a closure.
///
/// ```
/// use hopbound_graph::{Graph, Label, LabelId, Schema, Silent, Stream, Value, Vertex};
///
/// let person = Label { name: "Person".into(), properties: vec!["name".into()] };
/// let source = Stream::new(Schema::new(vec![person], vec![])?, |sink| {
///     sink.vertex(&Vertex::new(LabelId(0), 7), &[Value::Text("Ada")])
/// });
/// assert_eq!(Graph::read(&source, &Silent)?.vertex_count(), 1);
/// # Ok::<(), hopbound_graph::Error>(())
/// ```
pub struct Stream<'a> {
    schema: Schema,
    scan: Box<Scan<'a>>,
    spec: SourceSpec,
}

impl<'a> Stream<'a> {
    /// The graph that `scan` hands to a sink. It must hand over the same one at each call.
    pub fn new(schema: Schema, scan: impl Fn(&mut dyn Sink) -> Result<()> + Sync + 'a) -> Self {
        Self { schema, scan: Box::new(scan), spec: SourceSpec::default() }
    }

    /// The graph of these directed edges, with the one label `Vertex` and the one edge type `edge`.
    pub fn of_edges(edges: &'a [[i64; 2]]) -> Self {
        const ONLY: LabelId = LabelId(0);
        let label = Label { name: "Vertex".into(), properties: Vec::new() };
        let edge_type = EdgeType {
            name: "edge".into(),
            properties: Vec::new(),
            symmetric: false,
            ends: [(ONLY, ONLY)].into(),
        };
        let schema = Schema::new(vec![label], vec![edge_type]).expect("the edge joins that label");
        Self::new(schema, |sink| sink.pairs(EdgeTypeId(0), [ONLY; 2], edges))
    }

    /// The same with settings for its plans to remember.
    #[must_use]
    pub fn with_spec(self, spec: SourceSpec) -> Self {
        Self { spec, ..self }
    }
}

impl Source for Stream<'_> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn scan(&self, sink: &mut dyn Sink, _: &dyn Progress) -> Result<()> {
        (self.scan)(sink)
    }

    fn spec(&self) -> SourceSpec {
        self.spec.clone()
    }
}
