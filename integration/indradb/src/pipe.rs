//! What one of IndraDB's queries reads, from its first vertices on: as a walk to send, and as a
//! query to plan for. Both come from here, so the walk reads just what has been planned.

use std::ops::Range;

use hopbound::graph::{Direction, Part, Schema, Value};
use hopbound::workload::{self, Follow, Term};
use hopbound_rpc::shipment::{Pick, Stage};
use indradb::{EdgeDirection, Identifier, Query};

use crate::model::{Model, TYPE, VERTEX_LABEL};

/// The edges of a vertex that a step asks for: those in one direction, of one type or of any.
pub(crate) type Way = (Direction, Option<Identifier>);

/// A datastore is asked for the empty type in the same words as for any, so the two are one way.
pub(crate) fn way(direction: Direction, t: Identifier) -> Way {
    (direction, Some(t).filter(|t| !t.is_empty()))
}

/// One step from vertices to edges, which is one pick for each list that can have them.
pub(crate) struct Step {
    pub(crate) stage: usize,
    pub(crate) picks: Range<usize>,
    pub(crate) way: Way,
    pub(crate) most: u32,
    /// Whether the query goes on at the edges' far ends.
    goes_on: bool,
}

pub(crate) struct Pipe {
    pub(crate) stages: Vec<Stage>,
    pub(crate) steps: Vec<Step>,
}

pub(crate) fn cell(value: Value<'_>) -> Vec<u8> {
    let mut cell = Vec::new();
    value.write(&mut cell);
    cell
}

fn inner(query: &Query) -> Option<&Query> {
    match query {
        Query::Pipe(query) => Some(&query.inner),
        Query::PipeProperty(query) => Some(&query.inner),
        Query::PipeWithPropertyPresence(query) => Some(&query.inner),
        Query::PipeWithPropertyValue(query) => Some(&query.inner),
        Query::Include(query) => Some(&query.inner),
        Query::Count(query) => Some(&query.inner),
        _ => None,
    }
}

/// The parts of `query`, the outermost first and its source last.
pub(crate) fn layers(query: &Query) -> impl Iterator<Item = &Query> {
    std::iter::successors(Some(query), |query| inner(query))
}

impl Pipe {
    /// That of a query which stays at its first vertices.
    pub(crate) fn of_root() -> Self {
        Self { stages: vec![Stage::default()], steps: Vec::new() }
    }

    pub(crate) fn new(model: &Model, query: &Query) -> Self {
        let mut pipe = Self::of_root();
        let (mut is_at_edges, mut is_filtered) = (false, false);
        for layer in Vec::from_iter(layers(query)).into_iter().rev() {
            match layer {
                Query::RangeVertex(range) => pipe.keep_type(range.t),
                Query::AllEdge
                | Query::SpecificEdge(_)
                | Query::EdgeWithPropertyPresence(_)
                | Query::EdgeWithPropertyValue(_) => is_at_edges = true,
                Query::PipeWithPropertyPresence(_) | Query::PipeWithPropertyValue(_) => {
                    is_filtered = true
                }
                Query::Pipe(step) => {
                    let direction = match step.direction {
                        EdgeDirection::Outbound => Direction::Out,
                        EdgeDirection::Inbound => Direction::In,
                    };
                    match is_at_edges {
                        false => pipe.follow(
                            model,
                            step.t.map_or((direction, None), |t| way(direction, t)),
                            step.limit,
                        ),
                        // A filter could pass over any number of the first ones.
                        true if is_filtered || step.t.is_some() => {
                            pipe.arrive(direction, step.t, u32::MAX)
                        }
                        true => pipe.arrive(direction, None, step.limit),
                    }
                    (is_at_edges, is_filtered) = (!is_at_edges, false);
                }
                _ => {}
            }
        }
        pipe
    }

    /// Adds a step to the first `most` edges of each vertex of the last stage.
    pub(crate) fn follow(&mut self, model: &Model, (direction, t): Way, most: u32) {
        let pick =
            |list, first: Option<Value<'_>>| Pick { list, first: first.map(cell), most, onward: 0 };
        let stage = self.stages.len() - 1;
        let picks = &mut self.stages[stage].picks;
        let start = picks.len();
        match t.as_ref().map(|t| model.kind(t)) {
            Some((kind, first)) => picks.push(pick(Part::List(kind, direction), Some(first))),
            None => picks.extend(
                model
                    .lists(direction)
                    .map(|list| pick(list, model.type_of(list).map(|_| Value::Null))),
            ),
        }
        let (picks, way) = (start..picks.len(), (direction, t));
        self.steps.push(Step { stage, picks, way, most, goes_on: false });
    }

    /// Goes from edges to the vertices at their `end`: `Out` for those that they leave.
    fn arrive(&mut self, end: Direction, t: Option<Identifier>, most: u32) {
        match self.steps.last_mut() {
            // Back where it came from.
            Some(step) if step.way.0 == end => return,
            Some(step) => {
                step.goes_on = true;
                let picks = &mut self.stages[step.stage].picks[step.picks.clone()];
                picks.iter_mut().for_each(|pick| pick.onward = most);
                self.stages.push(Stage::default());
            }
            None => {}
        }
        self.keep_type(t);
    }

    fn keep_type(&mut self, t: Option<Identifier>) {
        self.stages.last_mut().expect("there is a first").first = t.map(|t| cell(Value::Text(&t)));
    }

    /// What a plan calls it, such as `vertex.out(follows).vertex`. Queries that read the same have one name.
    pub(crate) fn name(&self) -> String {
        self.steps.iter().fold(
            "vertex".into(),
            |name, Step { way: (direction, t), goes_on, .. }| {
                let direction = if *direction == Direction::Out { "out" } else { "in" };
                let t = t.as_ref().map_or("", Identifier::as_str);
                format!("{name}.{direction}({t}){}", if *goes_on { ".vertex" } else { "" })
            },
        )
    }

    /// The query to plan for. It has no bound yet.
    pub(crate) fn query(&self, schema: &Schema) -> workload::Query {
        let mut query = workload::Query::new(&self.name(), [VERTEX_LABEL]);
        let mut at = workload::Query::ROOT;
        query.column("type0", Term::property(at, TYPE));
        for Step { stage, picks, way, goes_on, .. } in &self.steps {
            let kinds =
                self.stages[*stage].picks[picks.clone()].iter().filter_map(|pick| {
                    match pick.list {
                        Part::List(kind, _) => Some(&*schema.edge_type(kind).name),
                        Part::Properties => None,
                    }
                });
            let step = query.step(at, Follow::new(way.0, kinds));
            if *goes_on {
                at = step;
                query.column(&format!("type{at}"), Term::property(at, TYPE));
            }
        }
        query
    }
}
