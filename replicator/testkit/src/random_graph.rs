//! A graph small enough to list every path of.

use std::collections::{BTreeMap, BTreeSet};

use hopbound_graph::random::Random;
use hopbound_graph::{
    Class, EdgeType, EdgeTypeId, Graph, Id, Label, LabelId, Progress, Result, Schema, Sharding,
    Silent, Sink, Source, Vertex,
};

use crate::Properties;
use crate::properties::LONG_TEXTS;

/// A graph whose vertices and edges have at most two [`Properties`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SmallGraph {
    pub(crate) schema: Schema,
    /// The edge type to which random changes give long texts.
    pub(crate) hub_type: Option<EdgeTypeId>,
    /// Each vertex and its properties.
    pub vertices: BTreeMap<Vertex, Properties>,
    /// Each edge and its properties. A symmetric one has its smaller end first.
    pub edges: BTreeSet<(EdgeTypeId, Vertex, Vertex, Properties)>,
}

impl SmallGraph {
    /// The directed graph of `edges`, with the label `A` and the edge type `e`.
    pub fn of_edges(edges: &[(i64, i64)]) -> Self {
        let vertex = |id| Vertex::new(LabelId(0), id);
        let ends = [(LabelId(0), LabelId(0))].into();
        let edge_type = EdgeType { name: "e".into(), properties: vec![], symmetric: false, ends };
        let label = Label { name: "A".into(), properties: vec!["x".into()] };
        Self {
            schema: Schema::new(vec![label], vec![edge_type]).expect("a valid schema"),
            hub_type: None,
            vertices: edges
                .iter()
                .flat_map(|&(a, b)| [a, b])
                .map(|id| (vertex(id), Properties::of_x(Some(id))))
                .collect(),
            edges: edges
                .iter()
                .map(|&(a, b)| (EdgeTypeId(0), vertex(a), vertex(b), Properties::default()))
                .collect(),
        }
    }

    /// A graph of one or two labels, with cycles, loops, parallel edges and isolated vertices.
    /// Ids repeat across labels, and in some graphs they are text.
    pub fn random(random: &mut Random) -> Self {
        let label = |name: &str| Label { name: name.into(), properties: vec!["x".into()] };
        let labels =
            ["A", "B"][..1 + random.below(2)].iter().map(|name| label(name)).collect::<Vec<_>>();
        let count = labels.len();
        let any_label = |random: &mut Random| LabelId(random.below(count) as u16);
        let edge_types = ["e", "f"].map(|name| EdgeType {
            name: name.into(),
            properties: if random.chance(0.5) { vec!["x".into()] } else { vec![] },
            symmetric: random.chance(0.3),
            ends: (0..3).map(|_| (any_label(random), any_label(random))).collect(),
        });
        let schema = Schema::new(labels, edge_types.into()).expect("a valid schema");

        let (size, text) = (2 + random.below(8), random.chance(0.2));
        let id = |number: usize| match number % 2 {
            1 if text => Id::Text(format!("v{number}").into()),
            _ => Id::Int(number as i64 * 1001 - 2000),
        };
        let x = |random: &mut Random| random.chance(0.8).then(|| random.below(4) as i64);
        let mut vertices = BTreeMap::new();
        for (label, _) in schema.labels() {
            vertices.extend(
                (0..size)
                    .map(|number| (Vertex::new(label, id(number)), Properties::of_x(x(random)))),
            );
        }
        // Half of the graphs have no directed cycles, so that a repeat has finitely many paths.
        let acyclic = random.chance(0.5);
        let mut edges = BTreeSet::new();
        for _ in 0..random.below(4 * size * count) {
            let kind = EdgeTypeId(random.below(2) as u16);
            let edge_type = schema.edge_type(kind);
            let (from, to) = *random.pick(&Vec::from_iter(edge_type.ends.iter().copied()));
            let (a, b) = (random.below(size), random.below(size));
            let (mut from, mut to) = (Vertex::new(from, id(a)), Vertex::new(to, id(b)));
            if edge_type.symmetric && to < from {
                std::mem::swap(&mut from, &mut to);
            }
            if !acyclic || a < b {
                edges.insert((
                    kind,
                    from,
                    to,
                    Properties::of_x(x(random).filter(|_| !edge_type.properties.is_empty())),
                ));
            }
        }
        Self { schema, hub_type: None, vertices, edges }
    }

    /// Gives `class` the next of [`Properties::NAMES`] and returns that, unless it has them all.
    pub fn declare(&mut self, class: Class) -> Option<&'static str> {
        let (_, declared) = self.schema.class(class).expect("a class of this graph");
        let name = *Properties::NAMES.get(declared.len())?;
        self.schema = self.schema.with_property(class, name).expect("a valid name");
        Some(name)
    }

    /// Gives one vertex a list of more than 64 KiB, by a few edges with long texts.
    pub fn add_hub(&mut self, random: &mut Random) {
        let kind = EdgeTypeId(random.below(self.schema.edge_types().len()) as u16);
        while self.declare(Class::Edges(kind)).is_some() {}
        self.hub_type = Some(kind);
        let edge_type = self.schema.edge_type(kind);
        let (from_label, to_label) = **random.pick(&Vec::from_iter(&edge_type.ends));
        let of_label = |label| Vec::from_iter(self.vertices.keys().filter(|v| v.label == label));
        let mut sources = of_label(from_label);
        let mut targets = of_label(to_label);
        let hub_side = if random.chance(0.5) { &mut sources } else { &mut targets };
        *hub_side = vec![*random.pick(hub_side)];
        for x in 0..4 {
            let mut ends = [*random.pick(&sources), *random.pick(&targets)];
            if edge_type.symmetric {
                ends.sort();
            }
            let properties = Properties { x: Some(x), y: Some(*random.pick(&LONG_TEXTS)) };
            self.edges.insert((kind, ends[0].clone(), ends[1].clone(), properties));
        }
    }

    /// The graph as the planner sees it.
    pub fn graph(&self) -> Graph {
        Graph::read(self, &Silent).expect("a valid graph")
    }

    /// Homes by hash, by remainder or from a table, on one of the given numbers of servers.
    pub fn random_sharding(&self, servers: &[usize], random: &mut Random) -> Sharding {
        let (graph, servers) = (self.graph(), *random.pick(servers));
        let sharding = match random.below(3) {
            0 => Sharding::hash(servers),
            1 => Sharding::modulo(servers),
            _ => {
                let homes = |(label, _)| {
                    (0..graph.ids(label).len()).map(|_| random.below(servers) as u16).collect()
                };
                Sharding::table(servers, &graph, self.schema.labels().map(homes).collect())
            }
        };
        sharding.expect("a valid number of servers")
    }
}

impl Source for SmallGraph {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn scan(&self, sink: &mut dyn Sink, _: &dyn Progress) -> Result<()> {
        for (kind, from, to, properties) in &self.edges {
            let turned = !self.schema.edge_type(*kind).ends.contains(&(from.label, to.label));
            let (from, to) = if turned { (to, from) } else { (from, to) };
            sink.edge(*kind, from, to, &properties.values())?;
        }
        self.vertices
            .iter()
            .try_for_each(|(vertex, properties)| sink.vertex(vertex, &properties.values()))
    }
}
