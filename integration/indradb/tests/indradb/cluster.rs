//! Several clients, a server that is down, and the command that makes the stores.

use std::time::Duration;

use hopbound::graph::{Action, Change, Class, Id, LabelId, Sharding, Silent};
use hopbound::rpc::Error;
use hopbound::{Client, Engine, Store};
use hopbound_indradb::{Database, Options};
use indradb::util::{extract_count, extract_vertex_properties, extract_vertices};
use indradb::{
    AllVertexQuery, BulkInsertItem, CountQueryExt, Edge, EdgeWithPropertyValueQuery, QueryExt,
    SpecificEdgeQuery, SpecificVertexQuery, Vertex, VertexWithPropertyValueQuery,
};
use uuid::Uuid;

use crate::{Fixture, name, scratch};

fn people(count: u128) -> impl Iterator<Item = Vertex> {
    (0..count).map(|id| Vertex::with_id(Uuid::from_u128(id), name("person")))
}

#[test]
fn of_clients_that_race_for_a_vertex_one_makes_it() {
    let fixture = Fixture::of_three(&[]);
    let race = |t: &'static str| {
        let db = fixture.another_client(&Options::default());
        move || {
            Vec::from_iter(
                people(100).map(|own| db.create_vertex(&Vertex::with_id(own.id, name(t))).unwrap()),
            )
        }
    };
    let [a, b] = ["a", "b"].map(|t| std::thread::spawn(race(t))).map(|own| own.join().unwrap());
    let made = extract_vertices(fixture.get(AllVertexQuery).unwrap()).unwrap();
    assert_eq!(made.len(), 100);
    for ((a, b), vertex) in a.into_iter().zip(b).zip(made) {
        assert_eq!((a, b), (vertex.t == name("a"), vertex.t == name("b")));
    }
}

#[test]
fn a_client_sees_the_properties_and_keeps_up_the_indexes_of_another() {
    let db = Fixture::of_three(&[]);
    let (other, one) =
        (db.another_client(&Options::default()), || SpecificVertexQuery::single(Uuid::nil()));
    db.bulk_insert(people(1).map(BulkInsertItem::Vertex).collect()).unwrap();
    db.set_properties(one(), name("age"), &ijson!(30)).unwrap();
    let found = extract_vertex_properties(other.get(one().properties().unwrap()).unwrap()).unwrap();
    assert_eq!((found[0].props[0].name, &found[0].props[0].value), (name("age"), &ijson!(30)));

    // The other has seen that there is no index.
    other.set_properties(one(), name("age"), &ijson!(31)).unwrap();
    db.index_property(name("age")).unwrap();
    other.set_properties(one(), name("age"), &ijson!(32)).unwrap();
    let aged = |age| {
        let query = VertexWithPropertyValueQuery::new(name("age"), ijson!(age));
        extract_count(db.get(query.count().unwrap()).unwrap()).unwrap()
    };
    assert_eq!([30, 31, 32].map(aged), [0, 0, 1]);
}

#[test]
fn a_server_that_is_down_is_named_and_no_answer_is_partial() {
    let mut fixture = Fixture::of_three(&[]);
    fixture.bulk_insert(people(30).map(BulkInsertItem::Vertex).collect()).unwrap();
    let mut options = Options::default();
    options.timeout = Duration::from_secs(1);
    let db = fixture.another_client(&options);
    let is_first = |id: &Uuid| Sharding::hash(3).unwrap().home(LabelId(0), &Id::Uuid(*id)) == 0;
    let first = people(30).map(|own| own.id).find(is_first).unwrap();
    db.create_edge(&Edge::new(first, name("knows"), first)).unwrap();
    fixture.nodes.pop();
    // The write cannot settle now, so a query that needs only the first vertex's home asks just that.
    let own = SpecificVertexQuery::single(first).outbound().unwrap().inbound().unwrap();
    assert_eq!(extract_count(db.get(own.count().unwrap()).unwrap()), Some(1));
    let all = SpecificVertexQuery::new(people(30).map(|own| own.id).collect());
    for outcome in [
        db.get(AllVertexQuery.count().unwrap()),
        db.get(all.clone().outbound().unwrap()),
        (*db).get(all),
    ] {
        let indradb::Error::Datastore(cause) = outcome.unwrap_err() else { panic!("another kind") };
        assert!(
            matches!(cause.downcast_ref(), Some(Error::Unreachable { server: 2, .. })),
            "{cause}"
        );
    }
    assert_eq!(extract_count((*db).get(AllVertexQuery.count().unwrap()).unwrap()), Some(u64::MAX));
}

#[test]
fn a_long_pipe_with_no_bound_costs_by_its_limits() {
    let db = Fixture::of_three(&[]);
    let edges =
        people(20).flat_map(|a| people(20).map(move |b| Edge::new(a.id, name("knows"), b.id)));
    db.bulk_insert(
        people(20).map(BulkInsertItem::Vertex).chain(edges.map(BulkInsertItem::Edge)).collect(),
    )
    .unwrap();
    let first = SpecificVertexQuery::single(Uuid::nil()).outbound().unwrap().limit(15);
    let query =
        (0..40).fold(first, |inner, _| inner.inbound().unwrap().outbound().unwrap().limit(15));
    assert_eq!(extract_count(db.get(query.count().unwrap()).unwrap()), Some(15));
    assert!(db.datastore.traffic().hops <= 3);
}

#[test]
fn bounds_are_for_steps_and_can_be_taken_back() {
    let db = Fixture::of_three(&[]);
    let edges = people(20).map(|own| Edge::new(Uuid::nil(), name("knows"), own.id));
    db.bulk_insert(
        people(20).map(BulkInsertItem::Vertex).chain(edges.map(BulkInsertItem::Edge)).collect(),
    )
    .unwrap();
    let replicas = |plan: Option<hopbound::Plan>| plan.unwrap().sizes().replica_bytes();
    let known = AllVertexQuery.outbound().unwrap().inbound().unwrap();
    assert!(replicas(db.bound([(known, 0)]).unwrap()) > 0);
    assert!(db.bound([(AllVertexQuery, 0)]).unwrap_err().to_string().contains("takes no bound"));
    assert_eq!(replicas(db.bound([] as [(indradb::Query, u8); 0]).unwrap()), 0);
}

/// How many entries of indexes a cluster has.
fn entries(fixture: &Fixture) -> usize {
    let mut client =
        Client::connect(fixture.cluster.as_ref().unwrap(), Duration::from_secs(30)).unwrap();
    let (entry, mut count) =
        (Class::Edges(client.catalog().schema.find_edge_type("@entry").unwrap()), 0);
    let visit = |change: &Change| {
        count += usize::from(change.subject.class() == entry);
        Ok::<_, Error>(())
    };
    hopbound::dump(&mut client, &Silent, visit).unwrap();
    count
}

#[test]
fn the_edges_of_a_vertex_share_an_entry_which_goes_with_the_last_of_them() {
    let (db, weight) = (Fixture::of_three(&[]), name("weight"));
    let edges =
        Vec::from_iter(people(100).map(|far| Edge::new(Uuid::nil(), name("knows"), far.id)));
    let items =
        edges.iter().map(|edge| BulkInsertItem::EdgeProperty(edge.clone(), weight, ijson!(1)));
    db.bulk_insert(people(100).map(BulkInsertItem::Vertex).chain(items).collect()).unwrap();
    db.index_property(weight).unwrap();
    let weighing = |value| {
        let query = EdgeWithPropertyValueQuery::new(weight, ijson!(value));
        extract_count(db.get(query.count().unwrap()).unwrap()).unwrap()
    };
    assert_eq!((weighing(1), entries(&db)), (100, 1));
    for value in 2..6 {
        db.set_properties(SpecificEdgeQuery::single(edges[7].clone()), weight, &ijson!(value))
            .unwrap();
    }
    assert_eq!((weighing(1), weighing(5), entries(&db)), (99, 1, 2));
    db.delete(SpecificVertexQuery::single(edges[7].inbound_id)).unwrap();
    db.delete(SpecificEdgeQuery::new(edges[1..].to_vec())).unwrap();
    assert_eq!((weighing(1), entries(&db)), (1, 1));

    // A restore can take an entry away.
    let mut client =
        Client::connect(db.cluster.as_ref().unwrap(), Duration::from_secs(30)).unwrap();
    let (bucket, mut loss) = (client.catalog().schema.find_label("Bucket").unwrap(), Vec::new());
    let visit = |change: &Change| {
        let is_bucket = change.subject.class() == Class::Vertices(bucket);
        loss.extend(is_bucket.then(|| Change::new(Action::Delete, change.subject.clone())));
        Ok::<_, Error>(())
    };
    hopbound::dump(&mut client, &Silent, visit).and_then(|_| client.write(&loss)).unwrap();
    assert_eq!(weighing(1), 0);
    db.reindex(weight).unwrap();
    assert_eq!(weighing(1), 1);
}

#[test]
fn a_client_does_not_follow_to_a_cluster_that_has_been_made_anew() {
    let mut fixture = Fixture::of_three(&[]);
    fixture.nodes.clear();
    let (cluster, dir) = (fixture.cluster.as_ref().unwrap(), scratch());
    let dirs = ["a", "b", "c"].map(|own| dir.path().join(own));
    hopbound_indradb::create_stores(&dirs, &[]).unwrap();
    let serve = |(server, dir): (u16, &std::path::PathBuf)| {
        let engine = Engine::new(Store::open(dir, server, &Default::default()).unwrap()).unwrap();
        let listener = std::net::TcpListener::bind(cluster.address(server).unwrap()).unwrap();
        std::sync::Arc::new(engine)
            .serve(cluster, listener, std::num::NonZero::<usize>::MIN)
            .unwrap()
    };
    let _nodes = Vec::from_iter((0..).zip(&dirs).map(serve));
    let error = fixture.get(AllVertexQuery).unwrap_err().to_string();
    assert!(error.contains("connect again"), "{error}");
}

#[cfg(feature = "command")]
#[test]
fn the_command_makes_stores_once_and_they_are_no_embedded_ones() {
    let dir = scratch();
    let run = |arguments: &[&str]| {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_hopbound-indradb"));
        let output = command.args(arguments).current_dir(dir.path()).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    assert_eq!(run(&["a", "b", "--edge-type", "follows"]), (0, String::new()));
    assert_eq!(run(&["a", "c"]), (2, "error: a has a store already\n".into()));
    assert!(run(&["d", "--edge-type", "x", "--edge-type", "x"]).1.contains("declared twice"));
    assert!(run(&["e", "e"]).1.contains("named twice"));
    assert!(run(&["e", "--edge-type", "x,y"]).1.contains("letters, digits"));
    assert!(run(&["."]).1.contains("is not empty"));
    let refusal = Database::open(dir.path().join("a")).err().unwrap().to_string();
    assert!(refusal.contains("one store of a cluster"), "{refusal}");
}
