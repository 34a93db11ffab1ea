//! A graph as a set of *registers*: one for each vertex, and one for the edges of each type between
//! two vertices. One home decides the value of each.

use std::collections::{BTreeMap, BTreeSet};

use hopbound_graph::{
    Action, Cells, Change, Direction, List, Part, PartKey, Schema, Source, Subject, Vertex,
};
use hopbound_testkit::{Properties, SmallGraph};

use super::Tick;

/// The properties of each of some parallel edges, or those of a vertex. Empty if there is none.
pub(super) type Value = BTreeSet<Properties>;

/// What a part has, by neighbour. The properties of a vertex are under that vertex.
pub(super) type State = BTreeMap<Vertex, Value>;

/// Where a register is stored.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Register {
    pub(super) part: PartKey,
    pub(super) neighbour: Vertex,
}

impl Register {
    pub(super) fn of(subject: &Subject, schema: &Schema) -> Self {
        match subject {
            Subject::Vertex(vertex) => Self::of_vertex(vertex),
            Subject::Edge(kind, from, to) => {
                let is_symmetric = schema.edge_type(*kind).symmetric;
                let direction = if is_symmetric { Direction::Both } else { Direction::Out };
                let (owner, far) = if is_symmetric && to < from { (to, from) } else { (from, to) };
                Self { part: owner.key(Part::List(*kind, direction)), neighbour: far.clone() }
            }
        }
    }

    pub(super) fn of_vertex(vertex: &Vertex) -> Self {
        Self { part: vertex.key(Part::Properties), neighbour: vertex.clone() }
    }

    /// Where the far end has its copy of these edges. A vertex and a symmetric loop have none.
    pub(super) fn far_end(&self) -> Option<Self> {
        let part = self.neighbour.key(self.part.part.reverse());
        (part != self.part).then(|| Self { part, neighbour: self.part.vertex() })
    }

    /// Whether it is that of `vertex`, or of edges that have it as an end.
    pub(super) fn touches(&self, vertex: &Vertex) -> bool {
        self.neighbour == *vertex || self.part.vertex() == *vertex
    }

    /// The change that deletes its edges, unless it is a vertex.
    pub(super) fn deletion_of_edges(&self) -> Option<Change> {
        let Part::List(kind, _) = self.part.part else { return None };
        let edges = Subject::Edge(kind, self.part.vertex(), self.neighbour.clone());
        Some(Change::new(Action::Delete, edges))
    }

    /// Whether this is the copy at a far end.
    pub(super) fn is_far_end(&self) -> bool {
        match self.part.part {
            Part::List(_, Direction::In) => true,
            Part::List(_, Direction::Both) => self.neighbour < self.part.vertex(),
            _ => false,
        }
    }
}

/// The registers of `graph` that are not empty.
pub(super) fn values(graph: &SmallGraph) -> BTreeMap<Register, Value> {
    let mut values = BTreeMap::<Register, Value>::new();
    for (vertex, &properties) in &graph.vertices {
        values.insert(Register::of_vertex(vertex), [properties].into());
    }
    for (kind, from, to, properties) in &graph.edges {
        let register =
            Register::of(&Subject::Edge(*kind, from.clone(), to.clone()), graph.schema());
        values.entry(register).or_default().insert(*properties);
    }
    values
}

pub(super) fn decode(key: &PartKey, bytes: &[u8]) -> State {
    if key.part == Part::Properties {
        return [(key.vertex(), [Properties::read(Cells::new(bytes))].into())].into();
    }
    let mut state = State::new();
    for edge in List::new(bytes).unwrap().iter().map(Result::unwrap) {
        let is_new =
            state.entry(edge.neighbour).or_default().insert(Properties::read(edge.properties));
        assert!(is_new, "{key:?} has an edge twice");
    }
    state
}

/// The values that one register has had.
pub(super) struct RegisterHistory {
    /// Each with the tick that brought it. One step can bring several.
    pub(super) versions: Vec<(Tick, Value)>,
    /// The oldest version that the far end can have.
    pub(super) far_end: usize,
}

impl RegisterHistory {
    pub(super) fn new(loaded: Value) -> Self {
        Self { versions: vec![(0, loaded)], far_end: 0 }
    }

    pub(super) fn latest(&self) -> &Value {
        &self.versions[self.versions.len() - 1].1
    }

    /// The version that it had at the end of `tick`.
    pub(super) fn version_at(&self, tick: Tick) -> usize {
        self.versions.partition_point(|version| version.0 <= tick) - 1
    }

    pub(super) fn record(&mut self, tick: Tick, value: Value) {
        if *self.latest() != value {
            self.versions.push((tick, value));
        }
    }
}
