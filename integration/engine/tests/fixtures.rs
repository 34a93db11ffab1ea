//! What version 1 of the formats has stored must open, whole, for good. The files are never made anew.
//!
//! They are of `examples/shop` on two servers. The cluster was loaded from one plan, moved to
//! `shop.plan`, and written to. Then server 1 was backed up, and two more changes were made.

use std::net::TcpListener;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hopbound::graph::{Action, Change, Id, Root, Silent, Subject, Value, Vertex};
use hopbound::rpc::{Error, Server};
use hopbound::{Backup, Client, Cluster, Engine, Plan, Store, planner};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1").join(name)
}

fn copy(name: &str, dir: &Path) -> PathBuf {
    let copy = dir.join(name);
    std::fs::create_dir(&copy).unwrap();
    for entry in fixture(name).read_dir().unwrap().map(Result::unwrap) {
        std::fs::write(copy.join(entry.file_name()), std::fs::read(entry.path()).unwrap()).unwrap();
    }
    copy
}

fn serve(stores: [PathBuf; 2]) -> (Client, Vec<Server>) {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let cluster = Cluster::new(listeners.iter().map(|own| own.local_addr().unwrap())).unwrap();
    let node = |((server, dir), listener): ((u16, PathBuf), _)| {
        let engine = Engine::new(Store::open(&dir, server, &Default::default()).unwrap()).unwrap();
        Arc::new(engine).serve(&cluster, listener, NonZero::<usize>::MIN).unwrap()
    };
    let nodes = (0..).zip(stores).zip(listeners).map(node).collect();
    (Client::connect(&cluster, Duration::from_secs(60)).unwrap(), nodes)
}

/// A line for each vertex and each edge.
fn listing(client: &mut Client) -> Result<String, Error> {
    let (schema, mut lines) = (client.catalog().schema.clone(), Vec::new());
    hopbound::dump(client, &Silent, |change| {
        let (class, names) = schema.class(change.subject.class()).unwrap();
        let mut line = match &change.subject {
            Subject::Vertex(vertex) => format!("{class} {}", vertex.id),
            Subject::Edge(_, from, to) => format!("{class} {} {}", from.id, to.id),
        };
        for (at, value) in change.given().unwrap() {
            line +=
                &format!(" {}={value:?}", names[at]).replace(&"good ".repeat(2000), "good × 2000");
        }
        lines.push(line + "\n");
        Ok::<_, Error>(())
    })?;
    lines.sort();
    Ok(lines.concat())
}

fn rows(client: &mut Client, name: &str, root: impl Into<Root>) -> Vec<String> {
    let answer = client.query(name, &root.into(), 0).unwrap();
    assert_eq!(answer.hops, 0);
    let row = |row: &Vec<Value<'_>>| Vec::from_iter(row.iter().map(Value::to_string)).join("|");
    answer.rows.values().unwrap().iter().map(row).collect()
}

#[test]
fn the_plans_have_their_queries_homes_and_replicas() {
    let summary = |plan: &Plan| {
        let queries = plan
            .workload()
            .queries()
            .iter()
            .map(|own| format!("{}≤{}", own.name, own.bound.unwrap()));
        let replicas = Vec::from_iter(plan.replicas().iter().map(|own| own.count()));
        let sizes = (plan.sizes().original_bytes(), plan.sizes().replica_bytes());
        format!("{} {} {sizes:?} {replicas:?}", plan.id(), Vec::from_iter(queries).join(" "))
    };
    let [shop, traced] =
        ["shop.plan", "traced.plan"].map(|name| Plan::read(&fixture(name)).unwrap());
    assert_eq!(
        summary(&shop),
        "8377d8a314cc96a1 orders≤0 breadcrumb≤0 suggestions≤0 (2578, 1205) [17, 13]"
    );
    assert_eq!(
        summary(&traced),
        "64b1c78abd1ab7ed suggestions≤0 breadcrumb≤0 (2578, 160) [0, 0, 4]"
    );

    let (product, cups) = (traced.schema().find_label("Product").unwrap(), Id::parse("CUP-8"));
    assert_eq!(traced.sharding().home(product, &cups), 1);
    assert!(traced.replicas()[2].contains(product, hopbound::graph::Part::Properties, &cups));
    assert_eq!(
        Vec::from_iter(traced.workload().traced_paths().map(|path| path.visits.len())),
        [4, 4, 4, 5]
    );
}

#[test]
fn the_stores_have_their_graph_and_their_replicas_and_go_on_serving() {
    let dir = tempfile::tempdir().unwrap();
    let (mut client, _nodes) = serve(["store-0", "store-1"].map(|name| copy(name, dir.path())));
    let found = listing(&mut client).unwrap();
    assert_eq!(found, std::fs::read_to_string(fixture("graph.txt")).unwrap());
    assert_eq!((client.catalog().plan, client.catalog().epoch), (0x8377_d8a3_14cc_96a1, 1));
    let checked = hopbound::check(&mut client, &Silent).unwrap();
    assert_eq!((checked.replicas, checked.mismatches.len()), (33, 0));
    assert_eq!(rows(&mut client, "orders", 4), ["Whole milk|15|3", "Assam leaves|28.5|3"]);
    assert_eq!(
        rows(&mut client, "breadcrumb", Id::parse("SEN-1")),
        ["Tea", "Hot drinks", "Drinks", "Everything"]
    );

    let schema = client.catalog().schema.clone();
    let [customer, product] = ["Customer", "Product"].map(|name| schema.find_label(name).unwrap());
    let (buyer, lids) = (Vertex::new(customer, 9), Vertex::new(product, Id::parse("LID-8")));
    let bought = Subject::Edge(schema.find_edge_type("bought").unwrap(), buyer, lids);
    client.write(&[Change::new(Action::Add, bought)]).and_then(|_| client.settle()).unwrap();
    let suggested = ["ASS-1|Assam leaves|1", "CUP-8|Paper cups, 8 oz|1", "FIL-1|Filter coffee|1"];
    assert_eq!(rows(&mut client, "suggestions", 9), suggested);

    let graph = hopbound::read_graph(&mut client, &Silent).unwrap();
    let live =
        hopbound::dump(&mut client, &Silent, |_| Ok::<_, Error>(())).unwrap().plan(&graph).unwrap();
    assert!(planner::verify(&graph, &live, &Silent).unwrap().iter().all(planner::Verdict::holds));
}

#[test]
fn the_backup_is_restored_and_rejoins() {
    let dir = tempfile::tempdir().unwrap();
    let (saved, restored) = (fixture("backup-1"), dir.path().join("restored"));
    Backup::read(&saved).unwrap().restore(&saved, &restored, &Silent).unwrap();
    let (mut client, _nodes) = serve([copy("store-0", dir.path()), restored]);
    let found = (0..1200).find_map(|_| {
        std::thread::sleep(Duration::from_millis(50));
        listing(&mut client).ok()
    });
    // The later changes were to server 0's vertices.
    assert_eq!(found.expect("it rejoins"), std::fs::read_to_string(fixture("graph.txt")).unwrap());
}
