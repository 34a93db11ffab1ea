//! Splits a generated graph into an older graph and the changes that lead from it to the whole.

use std::collections::BTreeMap;

use hopbound_graph::random::Random;
use hopbound_graph::{
    Action, Cells, Change, EdgeTypeId, Id, Progress, Result, Schema, Silent, Sink, Source, Subject,
    Value, Vertex,
};

/// A graph as the changes that add it.
pub(crate) struct Rows {
    schema: Schema,
    changes: Vec<Change>,
}

impl Rows {
    fn add(&mut self, subject: Subject, properties: &[Value<'_>]) -> Result<()> {
        let given = properties.iter().enumerate();
        let bare = Change::new(Action::Add, subject);
        self.changes.push(given.fold(bare, |change, (at, value)| change.with_at(at, *value)));
        Ok(())
    }
}

impl Sink for Rows {
    fn vertex(&mut self, vertex: &Vertex, properties: &[Value<'_>]) -> Result<()> {
        self.add(Subject::Vertex(vertex.clone()), properties)
    }

    fn edge(
        &mut self,
        kind: EdgeTypeId,
        from: &Vertex,
        to: &Vertex,
        properties: &[Value<'_>],
    ) -> Result<()> {
        self.add(Subject::Edge(kind, from.clone(), to.clone()), properties)
    }
}

impl Source for Rows {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn scan(&self, sink: &mut dyn Sink, _: &dyn Progress) -> Result<()> {
        self.changes.iter().try_for_each(|change| {
            let cells = change.merged(&[])?;
            let values = Cells::new(&cells).values()?;
            match &change.subject {
                Subject::Vertex(vertex) => sink.vertex(vertex, &values),
                Subject::Edge(kind, from, to) => sink.edge(*kind, from, to, &values),
            }
        })
    }
}

/// Holds back about `count` changes. They are the last messages, each with its edges, and a like
/// share of the other edges, drawn at random.
pub(crate) fn split(source: &dyn Source, count: usize) -> (Rows, Vec<Change>) {
    let mut rows = Rows { schema: source.schema().clone(), changes: Vec::new() };
    source.scan(&mut rows, &Silent).unwrap();
    let (share, mut random) = (count as f64 / rows.changes.len() as f64, Random::new(&[0]));
    let labels = ["Post", "Comment"].map(|name| rows.schema.find_label(name));
    let message = |vertex: &Vertex| match vertex.id {
        Id::Int(id) if labels.contains(&Some(vertex.label)) => Some(id as f64),
        _ => None,
    };
    let newest = |change: &Change| match &change.subject {
        Subject::Vertex(vertex) => message(vertex),
        Subject::Edge(_, from, to) => message(from).into_iter().chain(message(to)).reduce(f64::max),
    };
    let last = rows.changes.iter().filter_map(newest).fold(1.0, f64::max);
    let mut later = BTreeMap::<u64, Vec<Change>>::new();
    rows.changes.retain(|change| {
        let is_edge = matches!(change.subject, Subject::Edge(..));
        let drawn = if is_edge { random.below(1 << 40) as f64 / (1u64 << 40) as f64 } else { 0.0 };
        let age = newest(change).map_or(drawn, |id| id / last);
        if age > 1.0 - share {
            later
                .entry((age * 1e15) as u64 * 2 + u64::from(is_edge))
                .or_default()
                .push(change.clone());
        }
        age <= 1.0 - share
    });
    (rows, later.into_values().flatten().collect())
}
