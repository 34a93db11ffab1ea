//! What a query answers, with no shards.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use hopbound_graph::random::Random;
use hopbound_graph::{Direction, Value, Vertex};
use hopbound_workload::{Aspect, Clause, Follow, Operator, Output, Pattern, Query, StepId, Term};

use crate::SmallGraph;

/// A vertex, and the `x` of the edge that led to it.
type Reached<'a> = (&'a Vertex, Option<i64>);

struct Model<'a> {
    graph: &'a SmallGraph,
    query: &'a Query,
    seed: u64,
}

/// The rows of a [`random_query`](crate::random_query) from `root`.
/// They are in no particular order unless the query has one.
pub fn answer<'a>(
    graph: &'a SmallGraph,
    query: &'a Query,
    root: &Vertex,
    seed: u64,
) -> Vec<Vec<Value<'a>>> {
    let model = Model { graph, query, seed };
    match graph.vertices.get_key_value(root) {
        Some((root, _)) if model.admits(&query.root_labels, root) => match query.output {
            Output::Edges => model.edges(root),
            _ => model.rows(root),
        },
        _ => Vec::new(),
    }
}

impl<'a> Model<'a> {
    fn admits(&self, labels: &[String], vertex: &Vertex) -> bool {
        labels.is_empty() || labels.contains(&self.graph.schema.label(vertex.label).name)
    }

    fn property(&self, vertex: &Vertex, name: &str) -> Value<'a> {
        self.graph.vertices[vertex].get(name)
    }

    /// The edges at `vertex`, list by list, in the order from which samples are drawn.
    fn neighbours(&self, vertex: &Vertex, follow: &Follow) -> Vec<Reached<'a>> {
        let mut found = Vec::new();
        for (kind, from, to, properties) in &self.graph.edges {
            let edge_type = self.graph.schema.edge_type(*kind);
            if !(follow.edge_types.is_empty() || follow.edge_types.contains(&edge_type.name)) {
                continue;
            }
            let symmetric = edge_type.symmetric;
            if from == vertex && (symmetric || follow.direction != Direction::In) {
                found.push((kind, false, to, properties.x));
            }
            // A sample draws from the lists as they are, and both of them have a loop.
            let is_found = from == to
                && (symmetric || (follow.direction == Direction::Both && follow.sample.is_none()));
            if to == vertex && !is_found && (symmetric || follow.direction != Direction::Out) {
                found.push((kind, !symmetric, from, properties.x));
            }
        }
        found.sort();
        found.into_iter().map(|(_, _, neighbour, x)| (neighbour, x)).collect()
    }

    fn reach(&self, vertex: &'a Vertex, step: StepId) -> Vec<Reached<'a>> {
        let follow = &self.query.steps[step - 1].follow;
        let mut reached = self.neighbours(vertex, follow);
        if let Some(repeat) = follow.repeat {
            let most =
                repeat.max.map_or(usize::from(repeat.min) + self.graph.vertices.len(), usize::from);
            let (mut front, mut all) = (BTreeSet::from([vertex]), BTreeSet::new());
            for round in 0..=most {
                if round >= repeat.min.into() {
                    all.extend(front.iter().copied());
                }
                front = front
                    .iter()
                    .flat_map(|at| self.neighbours(at, follow))
                    .map(|next| next.0)
                    .collect();
            }
            reached = all.into_iter().map(|vertex| (vertex, None)).collect();
        }
        reached.retain(|next| self.admits(&follow.labels, next.0));
        if let Some(fan_out) = follow.sample {
            let seeds = [self.seed, step as u64, vertex.label.0.into(), vertex.id.stable_hash()];
            let mut chosen = Vec::new();
            Random::new(&seeds).subset(reached.len(), fan_out as usize, &mut chosen);
            reached = chosen.into_iter().map(|at| reached[at]).collect();
        }
        if let Some(top) = &follow.top {
            let key = |vertex: &'a Vertex, name: &Option<String>| {
                name.as_ref().map_or(vertex.id.value(), |name| self.property(vertex, name))
            };
            reached.sort_by(|a, b| {
                let keys = top
                    .keys
                    .iter()
                    .map(|(name, order)| order.apply(key(a.0, name).order(&key(b.0, name))));
                keys.fold(Ordering::Equal, Ordering::then).then(a.0.cmp(b.0))
            });
            reached.truncate(top.count as usize);
        }
        reached
    }

    fn edges(&self, root: &'a Vertex) -> Vec<Vec<Value<'a>>> {
        let mut layers = vec![vec![root]];
        let mut edges = BTreeSet::new();
        for (id, step) in self.query.numbered_steps() {
            let mut layer = BTreeSet::new();
            for &vertex in &layers[step.parent] {
                for (next, _) in self.reach(vertex, id) {
                    edges.insert((id, &vertex.id, &next.id));
                    layer.insert(next);
                }
            }
            layers.push(layer.into_iter().collect());
        }
        edges
            .into_iter()
            .map(|(step, from, to)| vec![Value::Int(step as i64), from.value(), to.value()])
            .collect()
    }

    fn rows(&self, root: &'a Vertex) -> Vec<Vec<Value<'a>>> {
        let mut rows: Vec<Vec<Reached<'a>>> = vec![vec![(root, None)]];
        for clause in &self.query.clauses {
            match clause {
                Clause::Match(pattern) => {
                    let extend = |row: &Vec<Reached<'a>>| {
                        Vec::from_iter(
                            self.matches(pattern, row)
                                .into_iter()
                                .map(|next| [&row[..], &[next]].concat()),
                        )
                    };
                    rows = rows.iter().flat_map(extend).collect();
                }
                Clause::Sort { keys, skip, limit } => {
                    for (key, order) in keys.iter().rev() {
                        rows.sort_by(|a, b| {
                            order.apply(self.term(key, a).order(&self.term(key, b)))
                        });
                    }
                    rows = rows
                        .into_iter()
                        .skip(*skip as usize)
                        .take(limit.unwrap_or(u32::MAX) as usize)
                        .collect();
                }
                other => panic!("no random query has {other:?}"),
            }
        }
        let cells = |row: &Vec<_>| {
            self.query.columns.iter().map(|column| self.term(&column.term, row)).collect()
        };
        rows.iter().map(cells).collect()
    }

    /// The vertices of a pattern of one step.
    fn matches(&self, pattern: &Pattern, row: &[Reached<'a>]) -> Vec<Reached<'a>> {
        let step = &self.query.steps[pattern.steps.start - 1];
        let mut reached = self.reach(row[step.parent].0, pattern.steps.start);
        reached.retain(|next| step.follow.meets.is_none_or(|other| row[other].0 == next.0));
        reached
    }

    fn term(&self, term: &Term, row: &[Reached<'a>]) -> Value<'a> {
        match term {
            Term::Of(step, Aspect::Id) => row[*step].0.id.value(),
            Term::Of(step, Aspect::Property(name)) => self.property(row[*step].0, name),
            Term::Of(step, Aspect::EdgeProperty(_)) => row[*step].1.map_or(Value::Null, Value::Int),
            Term::Exists(pattern) => Value::Bool(!self.matches(pattern, row).is_empty()),
            Term::Apply(Operator::Coalesce, terms) => terms
                .iter()
                .map(|term| self.term(term, row))
                .find(|value| *value != Value::Null)
                .unwrap_or(Value::Null),
            other => panic!("no random query has {other:?}"),
        }
    }
}
