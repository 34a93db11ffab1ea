//! A workload of explicit paths, for hosts that run queries of their own.

use std::hash::BuildHasher;

use foldhash::HashMap;
use hashbrown::HashTable;
use hopbound_graph::{Error, Graph, Id, LabelId, Result, Vertex};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::check::MAX_QUERIES;
use crate::{Output, Query, Workload, names};

const VERSION: u64 = 1;
/// Cutting a path takes time in the square of its length.
const MAX_LENGTH: usize = 1024;

/// Distinct paths. Each vertex on one is read whole, and only after the one before.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Trace {
    vertices: Vec<Vertex>,
    /// Path after path.
    visits: Vec<u32>,
    /// For each path its query, where it ends in `visits`, and how often it came.
    paths: Vec<(u32, usize, u64)>,
}

/// One path of a [`Trace`].
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct TracedPath<'a> {
    /// Its query's position in the workload.
    pub query: usize,
    /// Positions in [`Trace::vertices`], the root's first.
    pub visits: &'a [u32],
    /// How often it came.
    pub count: u64,
}

impl Trace {
    /// The vertices of all paths, each once.
    pub fn vertices(&self) -> &[Vertex] {
        &self.vertices
    }

    /// The paths, in the order in which they first came.
    pub(crate) fn paths(&self) -> impl Iterator<Item = TracedPath<'_>> {
        (0..self.paths.len()).map(|at| self.path(at))
    }

    fn path(&self, at: usize) -> TracedPath<'_> {
        let (start, (query, end, count)) =
            (at.checked_sub(1).map_or(0, |before| self.paths[before].1), self.paths[at]);
        TracedPath { query: query as usize, visits: &self.visits[start..end], count }
    }

    /// Checks what the types cannot, for a trace that was decoded.
    pub(crate) fn check(&self, queries: usize, labels: usize) -> Result<()> {
        let mut start = 0;
        let is_whole = self.paths.iter().all(|&(query, end, _)| {
            (query as usize) < queries
                && std::mem::replace(&mut start, end) < end
                && end <= self.visits.len()
        }) && self.visits.iter().all(|&at| (at as usize) < self.vertices.len())
            && self.vertices.iter().all(|vertex| vertex.label.index() < labels);
        if is_whole { Ok(()) } else { Err(Error::malformed("trace")) }
    }
}

/// Takes paths one at a time, and keeps each distinct one once.
pub struct Tracer<'a> {
    graph: &'a Graph,
    queries: HashMap<String, u32>,
    positions: HashMap<Vertex, u32>,
    known: HashTable<usize>,
    trace: Trace,
}

#[derive(Deserialize)]
#[serde(expecting = "an object such as {\"query\": \"friends\", \"path\": [1, 2, 3]}")]
struct Line {
    query: String,
    path: Vec<Value>,
    version: Option<u64>,
}

fn invalid<T>(message: String) -> Result<T> {
    Err(Error::Invalid(message))
}

impl<'a> Tracer<'a> {
    /// For paths among the vertices of `graph`.
    pub fn new(graph: &'a Graph) -> Self {
        let (queries, positions, known, trace) = Default::default();
        Self { graph, queries, positions, known, trace }
    }

    /// Adds a line such as `{"query": "friends", "path": [1, "Post:2", {"label": "Tag", "id": 3}]}`.
    /// An empty line and a comment (`#` or `//`) add nothing.
    pub fn add_line(&mut self, line: &str) -> Result<()> {
        let text = line.trim_start();
        if text.is_empty() || text.starts_with('#') || text.starts_with("//") {
            return Ok(());
        }
        let Line { query, path, version } = serde_json::from_str(line).or_else(|cause| {
            let reason = cause.to_string();
            invalid(format!(
                "column {}: {}",
                cause.column(),
                reason.split(" at line ").next().unwrap_or_default()
            ))
        })?;
        if let Some(other) = version.filter(|&version| version != VERSION) {
            return invalid(format!(
                "this trace is of version {other}, and Hopbound reads version {VERSION}"
            ));
        }
        let path = path.iter().map(|vertex| self.vertex(vertex)).collect::<Result<Vec<_>>>()?;
        self.add_path(&query, &path)
    }

    /// Adds a path of the query called `name`, from its root on.
    pub fn add_path(&mut self, name: &str, path: &[Vertex]) -> Result<()> {
        if !(1..=MAX_LENGTH).contains(&path.len()) {
            return invalid(format!("a path has 1 to {MAX_LENGTH} vertices, not {}", path.len()));
        }
        let query = match self.queries.get(name) {
            Some(&query) => query,
            None if name.is_empty() => return invalid("the query's name is empty".into()),
            None if self.queries.len() == MAX_QUERIES => {
                return invalid(format!("a workload has at most {MAX_QUERIES} queries"));
            }
            None => {
                let next = self.queries.len() as u32;
                *self.queries.entry(name.into()).or_insert(next)
            }
        };
        let trace = &mut self.trace;
        let visits = Vec::from_iter(path.iter().map(|vertex| {
            *self.positions.entry(vertex.clone()).or_insert_with(|| {
                trace.vertices.push(vertex.clone());
                trace.vertices.len() as u32 - 1
            })
        }));
        let key = |at: &usize| (trace.path(*at).query, trace.path(*at).visits);
        let (own, hasher) = ((query as usize, &visits[..]), self.positions.hasher());
        let entry = self.known.entry(
            hasher.hash_one(own),
            |at| key(at) == own,
            |at| hasher.hash_one(key(at)),
        );
        let at = *entry.or_insert(trace.paths.len()).get();
        if at == trace.paths.len() {
            trace.visits.extend(visits);
            trace.paths.push((query, trace.visits.len(), 0));
        }
        trace.paths[at].2 += 1;
        Ok(())
    }

    /// A query for each name, with no bound yet.
    pub fn finish(self) -> Result<Workload> {
        let mut names = Vec::from_iter(self.queries);
        names.sort_by_key(|name| name.1);
        let queries =
            names.iter().map(|(name, _)| Query { output: Output::Host, ..Query::new(name, []) });
        Ok(Workload { trace: Some(self.trace.into()), ..Workload::new(queries.collect())? })
    }

    fn vertex(&self, written: &Value) -> Result<Vertex> {
        let schema = self.graph.schema();
        let mut found = match (written, written.get("label").map(Value::as_str)) {
            (Value::Object(_), Some(Some(name))) => {
                let label = schema
                    .find_label(name)
                    .ok_or_else(|| Error::Invalid(names::unknown_label(schema, name)))?;
                self.find(Some(label), &id_of(&written["id"])?)
            }
            (Value::Object(_), None) => self.find(None, &id_of(&written["id"])?),
            _ => self.find(None, &id_of(written)?),
        };
        if let (true, Some((name, id))) =
            (found.is_empty(), written.as_str().and_then(|text| text.split_once(':')))
            && let Some(label) = schema.find_label(name)
        {
            found = self.find(Some(label), &id_of(&id.into())?);
        }
        match &found[..] {
            [] => invalid(format!("the graph has no vertex {written}")),
            [_] => Ok(found.swap_remove(0)),
            [a, b, ..] => invalid(format!(
                "several vertices have the id {written}; write {:?} or {:?}",
                schema.vertex_name(a),
                schema.vertex_name(b)
            )),
        }
    }

    /// The vertices of `label`, or of any, that have `id`.
    fn find(&self, label: Option<LabelId>, id: &Id) -> Vec<Vertex> {
        let labels = self
            .graph
            .schema()
            .labels()
            .map(|own| own.0)
            .filter(|&own| label.is_none_or(|label| label == own));
        let labels = labels.filter(|&label| self.graph.ids(label).number(id).is_some());
        labels.map(|label| Vertex { label, id: id.clone() }).collect()
    }
}

fn id_of(written: &Value) -> Result<Id> {
    const EXACT: f64 = (1u64 << 53) as f64;
    match written {
        Value::String(text) => Ok(Id::parse(text)),
        Value::Number(number) => match number.as_f64().filter(|_| number.is_f64()) {
            None => Ok(Id::parse(&number.to_string())),
            Some(float) if float.fract() == 0.0 && float.abs() < EXACT => Ok(Id::Int(float as i64)),
            Some(_) => invalid(format!(
                "the id {number} is not an integer, or has lost digits; write it whole, or in quotes"
            )),
        },
        _ => invalid("a vertex is an id, \"Label:id\", or an object with a label and an id".into()),
    }
}
