//! Random writes and queries, held against IndraDB's datastore in memory.

use hopbound_graph::random::Random;
use indradb::{
    AllEdgeQuery, AllVertexQuery, BulkInsertItem, CountQuery, Edge, EdgeDirection,
    EdgeWithPropertyPresenceQuery, EdgeWithPropertyValueQuery, Identifier, IncludeQuery, Json,
    MemoryDatastore, PipePropertyQuery, PipeQuery, PipeWithPropertyPresenceQuery,
    PipeWithPropertyValueQuery, Query, QueryOutputValue, RangeVertexQuery, SpecificEdgeQuery,
    SpecificVertexQuery, Vertex, VertexWithPropertyPresenceQuery, VertexWithPropertyValueQuery,
};
use uuid::Uuid;

use crate::{Fixture, name};

struct Dice(Random);

impl Dice {
    fn id(&mut self) -> Uuid {
        Uuid::from_u128(self.0.below(14) as u128 * (u128::MAX / 14))
    }

    fn vertex_type(&mut self) -> Identifier {
        name(self.0.pick::<&str>(&["person", "post", ""]))
    }

    /// The fixtures give `id` and `m` lists of their own, which sort among the others.
    fn edge_type(&mut self) -> Identifier {
        name(self.0.pick::<&str>(&["m", "m", "id", "a", "zz", "zz", ""]))
    }

    fn property(&mut self) -> Identifier {
        name(self.0.pick::<&str>(&["x", "id", ""]))
    }

    fn value(&mut self) -> Json {
        self.0.pick(&[ijson!(1), ijson!("1"), ijson!(null), ijson!({"a": [true, 2.5]})]).clone()
    }

    fn edge(&mut self) -> Edge {
        Edge::new(self.id(), self.edge_type(), self.id())
    }

    fn limit(&mut self) -> u32 {
        if self.0.chance(0.3) { self.0.below(5) as u32 } else { u32::MAX }
    }

    fn source(&mut self) -> Query {
        match self.0.below(14) {
            0 => AllVertexQuery.into(),
            1 => AllEdgeQuery.into(),
            2 | 3 => {
                let t = self.0.chance(0.5).then(|| self.vertex_type());
                let start_id = self.0.chance(0.5).then(|| self.id());
                RangeVertexQuery { limit: self.limit(), t, start_id }.into()
            }
            4 => SpecificEdgeQuery::new((0..40).map(|_| self.edge()).collect()).into(),
            5 => VertexWithPropertyPresenceQuery::new(self.property()).into(),
            6 => VertexWithPropertyValueQuery::new(self.property(), self.value()).into(),
            7 => EdgeWithPropertyPresenceQuery::new(self.property()).into(),
            8 => EdgeWithPropertyValueQuery::new(self.property(), self.value()).into(),
            _ => {
                SpecificVertexQuery::new((0..=self.0.below(3)).map(|_| self.id()).collect()).into()
            }
        }
    }

    /// One that gives vertices or edges, and whether their order is settled. An index has none.
    fn query(&mut self, most_steps: usize) -> (Query, bool) {
        let mut query = self.source();
        let shown = format!("{query:?}");
        let (mut is_at_edges, is_ordered) =
            (shown.split('(').next().unwrap().contains("Edge"), !shown.contains("WithProperty"));
        for _ in 0..self.0.below(most_steps + 1) {
            let inner = Box::new(query);
            query = match self.0.below(12) {
                0 => IncludeQuery { inner }.into(),
                1 => PipeWithPropertyPresenceQuery {
                    inner,
                    name: self.property(),
                    exists: self.0.chance(0.5),
                }
                .into(),
                2 => {
                    let (name, value, equal) = (self.property(), self.value(), self.0.chance(0.3));
                    PipeWithPropertyValueQuery { inner, name, value, equal }.into()
                }
                _ => {
                    let direction =
                        *self.0.pick(&[EdgeDirection::Outbound, EdgeDirection::Inbound]);
                    let t = if is_at_edges { self.vertex_type() } else { self.edge_type() };
                    let t = self.0.chance(if is_at_edges { 0.2 } else { 0.5 }).then_some(t);
                    let limit = if is_ordered { self.limit() } else { u32::MAX };
                    is_at_edges = !is_at_edges;
                    PipeQuery { inner, direction, limit, t }.into()
                }
            };
        }
        (query, is_ordered)
    }

    fn ending(&mut self, query: Query) -> Query {
        let inner = Box::new(query);
        match self.0.below(5) {
            0 => CountQuery { inner }.into(),
            1 => PipePropertyQuery { inner, name: None }.into(),
            2 => PipePropertyQuery { inner, name: Some(self.property()) }.into(),
            _ => *inner,
        }
    }
}

fn shown(
    outputs: indradb::Result<Vec<QueryOutputValue>>,
    is_ordered: bool,
) -> Result<Vec<Vec<String>>, String> {
    fn each<T: std::fmt::Debug>(items: &[T]) -> Vec<String> {
        items.iter().map(|item| format!("{item:?}")).collect()
    }
    let lines = |output: &QueryOutputValue| {
        let mut lines = match output {
            QueryOutputValue::Vertices(all) => each(all),
            QueryOutputValue::Edges(all) => each(all),
            QueryOutputValue::Count(count) => each(&[count]),
            QueryOutputValue::VertexProperties(all) => each(all),
            QueryOutputValue::EdgeProperties(all) => each(all),
        };
        if !is_ordered {
            lines.sort();
        }
        lines
    };
    Ok(outputs.map_err(|error| error.to_string())?.iter().map(lines).collect())
}

/// A macro, so that each database's own methods are called.
macro_rules! write_to {
    ($db:expr, $seed:expr) => {{
        let (db, mut dice) = (&$db, Dice(Random::new($seed)));
        let outcome = match dice.0.below(20) {
            0..3 => {
                let vertex = Vertex::with_id(dice.id(), dice.vertex_type());
                db.create_vertex(&vertex).map(|made| vec![made])
            }
            3..12 => (0..3).map(|_| db.create_edge(&dice.edge())).collect(),
            12..17 => {
                let (query, name, value) = (dice.query(2).0, dice.property(), dice.value());
                db.set_properties(query, name, &value).map(|()| vec![])
            }
            17 if dice.0.chance(0.5) => db.index_property(dice.property()).map(|()| vec![]),
            17 => db.delete(SpecificVertexQuery::single(dice.id())).map(|()| vec![]),
            18 => {
                let edges = (0..60).map(|_| dice.edge()).collect();
                db.delete(SpecificEdgeQuery::new(edges)).map(|()| vec![])
            }
            _ => {
                let inner = Box::new(dice.query(2).0);
                let name = Some(dice.property());
                db.delete(PipePropertyQuery { inner, name }).map(|()| vec![])
            }
        };
        format!("{outcome:?}")
    }};
}

fn compare(ours: &Fixture, seed: u64) {
    let (theirs, mut dice) = (MemoryDatastore::new_db(), Dice(Random::new(&[seed])));
    let vertices = Vec::from_iter(
        (0..30).map(|_| BulkInsertItem::Vertex(Vertex::with_id(dice.id(), dice.vertex_type()))),
    );
    theirs.bulk_insert(vertices.clone()).and(ours.bulk_insert(vertices)).unwrap();
    let mut found = 0;
    for turn in 0..150 {
        assert_eq!(
            write_to!(ours, &[seed, turn]),
            write_to!(theirs, &[seed, turn]),
            "seed {seed}, turn {turn}"
        );
        if turn == 40 {
            let queries = (0..8).map(|bound| (dice.query(7).0, bound % 2));
            ours.bound(queries.filter(|own| ours.workload([own.clone()]).is_ok())).unwrap();
        }
        for _ in 0..4 {
            let (query, is_ordered) = dice.query(7);
            let query = dice.ending(query);
            let expected = shown(theirs.get(query.clone()), is_ordered);
            let case = format!("seed {seed}, turn {turn}: {query:?}");
            assert_eq!(
                shown((*ours.db).get(query.clone()), is_ordered),
                expected,
                "step by step, {case}"
            );
            assert_eq!(shown(ours.get(query), is_ordered), expected, "{case}");
            found += usize::from(expected.is_ok_and(|all| all.last().unwrap().len() > 1));
        }
    }
    assert!(found > 60, "seed {seed} has only {found} queries that find much");
}

#[test]
fn one_store_answers_as_indradb_does() {
    (0..8).for_each(|seed| compare(&Fixture::embedded(&["m", "id"][..seed as usize % 3]), seed));
}

#[test]
fn three_nodes_answer_as_indradb_does() {
    (8..12).for_each(|seed| compare(&Fixture::of_three(&["m", "id"][..seed as usize % 3]), seed));
}

/// A bound is planned on the empty graph, so the replicators' repairs are all that keeps it.
#[test]
fn any_pipe_from_given_vertices_keeps_its_bound_while_the_graph_grows() {
    let mut hops = 0;
    for seed in 0..4 {
        let (db, mut dice) =
            (Fixture::of_three(&["m", "id"][..seed as usize % 3]), Dice(Random::new(&[seed])));
        let is_rooted = |query: &Query| {
            format!("{query:?}").contains("SpecificVertex")
                && db.workload([(query.clone(), 0)]).is_ok()
        };
        let queries = std::iter::repeat_with(|| dice.query(9).0).filter(is_rooted);
        let queries =
            Vec::from_iter(queries.take(25).zip([seed as u8 % 2, 1, 2].into_iter().cycle()));
        db.bound(queries.clone()).unwrap();
        ["x", "id", ""].into_iter().for_each(|own| db.index_property(name(own)).unwrap());
        (0..200).for_each(|turn| drop(write_to!(db, &[seed, turn])));
        db.settle().unwrap();
        for (query, bound) in queries {
            let before = db.datastore.traffic();
            db.get(query.clone()).unwrap();
            let after = db.datastore.traffic();
            let waits = (after.round_trips - before.round_trips, after.hops - before.hops);
            assert!(
                waits.0 == 1 && waits.1 <= bound.into(),
                "seed {seed}: {waits:?} for {query:?}"
            );
            hops += waits.1;
        }
    }
    assert!(hops > 0, "no query ever leaves a server");
}
