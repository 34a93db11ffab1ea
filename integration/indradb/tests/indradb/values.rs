//! What is stored comes back: odd values, a hub's edges, and all of it after a restart.

use hopbound_indradb::Database;
use indradb::util::{
    extract_count, extract_edge_properties, extract_edges, extract_vertex_properties,
};
use indradb::{
    AllEdgeQuery, AllVertexQuery, BulkInsertItem, CountQueryExt, Datastore as _, Edge, Json,
    QueryExt, SpecificEdgeQuery, SpecificVertexQuery, Transaction as _, Vertex,
    VertexWithPropertyValueQuery,
};
use uuid::Uuid;

use crate::{Fixture, name};

#[test]
fn each_value_is_kept_and_found_as_itself_after_a_restart() {
    let values = [
        ijson!(null),
        ijson!(false),
        ijson!(0),
        ijson!(0.0),
        ijson!(-0.0),
        ijson!(1),
        ijson!(1.0),
        ijson!(i64::MIN),
        ijson!(u64::MAX),
        ijson!(5e-324),
        ijson!(""),
        ijson!("null"),
        ijson!("\0é"),
        ijson!([]),
        ijson!({}),
        ijson!([[], 1]),
        ijson!([[1]]),
        ijson!({"a": 0.1 + 0.2, "b": [null]}),
    ];
    let Fixture { db, dir, .. } = Fixture::embedded(&[]);
    db.index_property(name("v")).unwrap();
    let ids = Vec::from_iter(values.iter().map(|value| {
        let id = db.create_vertex_from_type(name("t")).unwrap();
        db.set_properties(SpecificVertexQuery::single(id), name("v"), value).unwrap();
        id
    }));
    let deep = (0..200).fold(serde_json::Value::Null, |inner, _| serde_json::json!([inner]));
    let refused = db.set_properties(AllVertexQuery, name("v"), &Json::new(deep));
    assert!(refused.unwrap_err().to_string().contains("recursion limit"));
    db.sync().unwrap();
    drop(db);

    let db = Database::open(dir.path()).unwrap();
    for (id, value) in ids.into_iter().zip(values) {
        let query =
            VertexWithPropertyValueQuery::new(name("v"), value.clone()).properties().unwrap();
        let found = extract_vertex_properties(db.get(query).unwrap()).unwrap();
        let found =
            Vec::from_iter(found.iter().map(|own| (own.vertex.id, own.props[0].value.to_string())));
        assert_eq!(found, [(id, value.to_string())]);
    }
    let turned =
        VertexWithPropertyValueQuery::new(name("v"), ijson!({"b": [null], "a": 0.1 + 0.2}));
    assert_eq!(extract_count(db.get(turned.count().unwrap()).unwrap()), Some(1));
}

/// Its lists are stored in pieces, and are longer than what a step reads at first.
#[test]
fn a_hub_has_all_its_edges_in_order() {
    for db in [Fixture::embedded(&["b"]), Fixture::of_three(&["b"])] {
        let (hub, types) = (Uuid::from_u128(7), ["c", "b", "a"].map(name));
        let mut edges = Vec::from_iter(
            (0..15_000).map(|id| Edge::new(hub, types[id as usize % 3], Uuid::from_u128(id / 2))),
        );
        let vertices = (0..7500)
            .map(|id| BulkInsertItem::Vertex(Vertex::with_id(Uuid::from_u128(id), name("t"))));
        db.bulk_insert(vertices.chain(edges.iter().cloned().map(BulkInsertItem::Edge)).collect())
            .unwrap();
        edges.sort();
        let out = || SpecificVertexQuery::single(hub).outbound().unwrap();
        for (query, expected) in [
            (out(), &edges[..]),
            (out().limit(3), &edges[..3]),
            (out().limit(5001), &edges[..5001]),
            (out().t(name("b")), &edges[5000..10_000]),
            (out().t(name("c")).limit(1025), &edges[10_000..11_025]),
        ] {
            assert!(
                extract_edges(db.get(query.clone()).unwrap()).unwrap() == expected,
                "{query:?}"
            );
            assert!(
                extract_edges((*db.db).get(query.clone()).unwrap()).unwrap() == expected,
                "{query:?}"
            );
        }
        let some = Vec::from_iter(edges.iter().step_by(97).cloned());
        db.set_properties(SpecificEdgeQuery::new(some.clone()), name("x"), &ijson!(1)).unwrap();
        let set = extract_edge_properties(db.get(out().properties().unwrap()).unwrap()).unwrap();
        assert_eq!(Vec::from_iter(set.into_iter().map(|own| own.edge)), some);
        assert_eq!(extract_count(db.get(AllVertexQuery.count().unwrap()).unwrap()), Some(7500));
        assert!(extract_edges(db.get(AllEdgeQuery).unwrap()).unwrap() == edges);
    }
}

#[test]
fn a_range_of_edges_goes_on_to_other_vertices_unless_it_is_a_step() {
    let (db, [a, b, c], t) = (Fixture::of_three(&[]), [1, 2, 3].map(Uuid::from_u128), name("t"));
    let edges = [Edge::new(a, t, b), Edge::new(a, t, c), Edge::new(c, t, a)];
    let vertices = [a, b, c].map(|id| BulkInsertItem::Vertex(Vertex::with_id(id, t)));
    db.bulk_insert(vertices.into_iter().chain(edges.clone().map(BulkInsertItem::Edge)).collect())
        .unwrap();
    let transaction = db.datastore.transaction();
    let from =
        |offset| transaction.range_edges(offset).unwrap().collect::<indradb::Result<Vec<_>>>();
    assert_eq!(from(Edge::new(a, t, c)).unwrap(), edges[1..]);
    assert_eq!(from(Edge::new(a, t, Uuid::nil())).unwrap(), edges);
    let reversed = transaction.range_reversed_edges(Edge::new(b, t, a)).unwrap();
    assert_eq!(Vec::from_iter(reversed.flatten()), [Edge::new(b, t, a), Edge::new(c, t, a)]);

    assert_eq!(transaction.specific_vertices(vec![a]).unwrap().count(), 1);
    assert!(from(Edge::new(a, t, Uuid::nil())).unwrap_err().to_string().contains("a step ends"));
}
