//! Whatever a cluster has accepted can be dumped and loaded again.

use hopbound::graph::{Action, Change, Class, EdgeTypeId, Id, LabelId, Subject, Value, Vertex};
use hopbound::{Client, rpc};
use hopbound_graph::Silent;

use crate::harness::{CLUSTER, Desk};

const LABEL: LabelId = LabelId(0);
const EDGES: EdgeTypeId = EdgeTypeId(0);

fn contents(client: &mut Client) -> Vec<Change> {
    let mut changes = Vec::new();
    let keep = |change: &Change| {
        changes.push(change.clone());
        Ok::<_, rpc::Error>(())
    };
    hopbound::dump(client, &Silent, keep).unwrap();
    changes
}

/// Writes `changes` to a graph that has these `properties`, and compares that with a load of its dump.
fn round_trip(properties: &[&str], changes: &[Change]) {
    let desk = Desk::new();
    desk.write("edges.txt", "0 1\n");
    desk.ok("plan edges.txt --workload sample:2,2 --servers 2 --bound 0 --out plan");
    let (up, mut client) = (desk.up("edges.txt plan"), desk.client());
    for name in properties {
        client.declare(Class::Vertices(LABEL), name).unwrap();
        client.declare(Class::Edges(EDGES), name).unwrap();
    }
    client.write(changes).unwrap();
    let written = contents(&mut client);
    desk.ok(&format!("dump {CLUSTER} --out dump --timeout 60s"));
    drop(up);
    std::fs::remove_dir_all(desk.path("cluster")).unwrap();
    let _up = desk.up("dump dump/plan");
    assert!(contents(&mut desk.client()) == written);
}

#[test]
fn a_vertex_or_the_edges_of_a_pair_can_outgrow_a_line_and_a_message() {
    let (text, names) = ("x".repeat(14 << 20), ["a", "b", "c", "d", "e"]);
    let [from, to] = [0, 1].map(|id| Vertex::new(LABEL, id));
    let large = |action, subject, at| Change::new(action, subject).with_at(at, Value::Text(&text));
    let sets = (0..5).map(|at| large(Action::Set, Subject::Vertex(from.clone()), at));
    let edges =
        (0..2).map(|at| large(Action::Add, Subject::Edge(EDGES, to.clone(), from.clone()), at));
    round_trip(&names, &Vec::from_iter(sets.chain(edges)));
}

#[test]
fn odd_ids_names_and_values_come_back_as_they_were() {
    let uuid = "01234567-89ab-cdef-0123-456789abcdef";
    let texts = [
        "",
        " ",
        " 7",
        "7",
        "007",
        "-0",
        "1e5",
        "12.0",
        "#N/A",
        "\0",
        "\r",
        "a\nb",
        "\u{feff}",
        "\u{a0}x\u{200b}",
        "\u{2028}",
        "\"",
        "\\",
        "é",
        "null",
        "{\"hopbound\": \"end\"}",
        uuid,
        &uuid.to_uppercase(),
        "18446744073709551615",
    ];
    let others = [Id::Int(i64::MIN), Id::Int(i64::MAX), Id::Big(u64::MAX), Id::parse(uuid)];
    let ids = texts.iter().map(|&text| Id::Text(text.into())).chain(others);
    let vertices = Vec::from_iter(ids.map(|id| Vertex::new(LABEL, id)));
    let floats = [-0.0, 1.0, 1e300, 5e-324, 1e21, f64::NAN, f64::NEG_INFINITY].map(Value::Float);
    let vectors =
        (0..12).flat_map(|element| [Value::Vector(element, &[]), Value::Vector(element, &[1; 8])]);
    let plain = [Value::Null, Value::Bool(false)].into_iter().chain(floats).chain(vectors);
    let values = plain.chain(vertices.iter().map(|vertex| vertex.id.value()));
    let names = ["hopbound", "op", " a ", "\"\n", "float"];
    let mut changes = Vec::new();
    for (at, value) in values.enumerate() {
        let [from, to] = [at, at / 2].map(|at| vertices[at % vertices.len()].clone());
        for subject in [Subject::Vertex(from.clone()), Subject::Edge(EDGES, from, to)] {
            changes.push(Change::new(Action::Merge, subject).with_at(at % names.len(), value));
        }
    }
    round_trip(&names, &changes);
}

#[test]
fn an_id_that_a_dump_could_not_tell_from_another_is_refused() {
    let (desk, _up) = crate::losses::ring();
    let twin = Change::new(Action::Add, Subject::Vertex(Vertex::new(LABEL, Id::Big(5))));
    assert!(matches!(desk.client().write(&[twin]), Err(rpc::Error::Invalid(_))));
}
