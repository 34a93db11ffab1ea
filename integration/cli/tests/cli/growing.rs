//! Servers join and leave a cluster that serves.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hopbound::Client;
use hopbound_graph::{Action, Change, Subject, Vertex};
use rustix::process::Signal;

use crate::harness::{CLUSTER, Desk, Process, eventually, int, text_of};

/// Above the ids of the generated graphs.
const FIRST_NEW: i64 = 1 << 50;

fn spare(desk: &Desk, server: u16) -> Process {
    desk.list(server, true);
    desk.node(server.into(), "--log-level error")
}

fn apply(desk: &Desk, plan: &str) {
    desk.ok(&format!("apply {plan} {CLUSTER} --rate 64MiB"));
}

/// Lengthens a chain of new vertices until `is_over`, and returns its edges. To make one twice
/// would show as a deletion that finds nothing.
fn keep_writing(mut client: Client, kind: &str, is_over: &AtomicBool) -> u64 {
    let schema = client.catalog().schema.clone();
    let (kind, edge_type) = schema.edge_types().find(|own| own.1.name == kind).unwrap();
    let vertex = |at: u64| Vertex::new(edge_type.ends.first().unwrap().0, FIRST_NEW + at as i64);
    let mut count = 0;
    while !is_over.load(Relaxed) {
        let edge = |action, to| Change::new(action, Subject::Edge(kind, vertex(count), vertex(to)));
        let changes = [edge(Action::Add, count + 1), edge(Action::Add, count + 2)];
        assert_eq!(client.write(&changes).unwrap().changes, 2);
        assert_eq!(client.write(&[edge(Action::Delete, count + 2)]).unwrap().missed, 0);
        count += 1;
        std::thread::sleep(Duration::from_millis(5));
    }
    count
}

/// Asks as it goes and through a pipeline, with the map and the addresses from before any move.
fn keep_reading(mut client: Client, query: &str, is_over: &AtomicBool) {
    let mut pipeline = client.pipeline();
    let rows = |answer: hopbound::Answer| {
        assert!(answer.hops <= 1 && !answer.is_degraded);
        let mut rows =
            Vec::from_iter(answer.rows.values().unwrap().iter().map(|row| format!("{row:?}")));
        rows.sort();
        rows
    };
    let before =
        Vec::from_iter((0..40).map(|root| rows(client.query(query, &root.into(), 0).unwrap())));
    assert!(before.iter().any(|rows| !rows.is_empty()));
    for (root, before) in (0..40).zip(&before).cycle().take_while(|_| !is_over.load(Relaxed)) {
        assert_eq!(&rows(client.query(query, &root.into(), 0).unwrap()), before);
        let ticket = pipeline.query(query, &root.into(), 0).unwrap();
        let (got, answer) = pipeline.receive(Instant::now() + Duration::from_secs(60)).unwrap();
        assert_eq!((got, &rows(answer.unwrap())), (ticket, before));
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// From 3 servers to 5, then without the lead, then with it again, and then to other homes.
fn reshard_under_load(desk: &Desk, graph: &str, (query, kind): (&str, &str)) {
    let _up = desk.up(&format!("{graph} plan"));
    let (edges, is_over) = (int(&desk.dump()["edges"]), &AtomicBool::new(false));
    let (reader, writer) = (desk.client(), desk.client());
    let _spares = [3, 4].map(|server| spare(desk, server));
    let written = std::thread::scope(|scope| {
        let reader = scope.spawn(|| keep_reading(reader, query, is_over));
        let writer = scope.spawn(|| keep_writing(writer, kind, is_over));
        let moves = std::panic::catch_unwind(|| {
            for change in ["--servers 5", "--remove 0", "--servers 5", "--sharding metis"] {
                desk.ok(&format!("reshard {graph} plan {change} --out next"));
                std::fs::rename(desk.path("next"), desk.path("plan")).unwrap();
                apply(desk, "plan");
                let leaves = change == "--remove 0";
                assert_eq!(desk.states("state")[0], if leaves { "spare" } else { "serving" });
                assert_eq!(desk.states("vertices")[0] == 0, leaves);
            }
            desk.ok(&format!("check {CLUSTER}"));
        });
        is_over.store(true, Relaxed);
        moves.and(reader.join()).unwrap();
        writer.join().unwrap()
    });
    assert_eq!(int(&desk.dump()["edges"]), edges + written as i64);
    assert!(desk.states("vertices").iter().all(|count| int(count) > 0));
    desk.ok(&format!("bench {CLUSTER} --duration 100ms"));
}

#[test]
fn short_reads_keep_their_answers_and_bounds_and_no_write_is_lost() {
    reshard_under_load(&Desk::with_plan("1"), "social", ("is2", "knows"));
}

#[test]
fn a_spare_on_an_empty_folder_waits_for_the_members() {
    let desk = Desk::with_plan("1");
    desk.up("social plan").process.end_by(Signal::TERM);
    desk.list(3, true);
    let line = format!("node {CLUSTER} --server 3 --data spare");
    desk.fails(&line, 2, "only on an empty folder");
    std::fs::create_dir(desk.path("spare")).unwrap();
    let waiting = || {
        let log = std::fs::File::create(desk.path("log")).unwrap();
        let mut node = Process(desk.command(&line).stderr(log).spawn().unwrap());
        eventually(|| {
            assert_eq!(node.0.try_wait().unwrap(), None);
            text_of(&desk.path("log")).contains("waiting for a member")
        });
        node
    };
    assert!(waiting().end_by(Signal::TERM).success());
    let _spare = waiting();
    let _members = [0, 1, 2].map(|server| desk.node(server, "--log-level error"));
    eventually(|| desk.states("state") == ["serving", "serving", "serving", "spare"]);
}

#[test]
fn samples_do_too() {
    let desk = Desk::new();
    desk.ok("generate powerlaw --vertices 300 --edges 1500 --out web");
    desk.ok("plan web --undirected --workload sample:25,10,10 --servers 3 --bound 1 --out plan");
    reshard_under_load(&desk, "web", ("sample", "edge"));
}

#[test]
fn a_move_survives_the_death_of_each_server_and_one_that_left_can_be_stopped() {
    let desk = Desk::with_plan("1");
    let up = desk.up("social plan");
    let (before, mut old) = (desk.query("is3", 0..40), desk.client());
    desk.ok("reshard social plan --servers 4 --out four");
    desk.ok("reshard social four --remove 0 --out next");
    let mut nodes = vec![spare(&desk, 3)];
    let mut command = desk.spawn(&format!("apply next {CLUSTER} --rate 300KiB"));
    eventually(|| desk.states("apply").iter().all(|part| part["phase"] == "copying"));
    command.end_by(Signal::KILL);
    desk.fails(&format!("backup {CLUSTER} --out backups"), 1, "is being resharded");
    nodes.remove(0).end_by(Signal::KILL);
    (0..3).for_each(|server| up.kill(server));
    nodes.extend((0..4).map(|server| desk.node(server, "--log-level error")));
    eventually(|| desk.run(&format!("status {CLUSTER}")).status == Some(0));
    apply(&desk, "next");
    drop(nodes.remove(0));
    for (root, before) in (0..40).zip(&before) {
        let got = old.query("is3", &root.into(), 0).unwrap();
        assert_eq!(
            (got.rows.len(), got.is_degraded),
            (before["rows"].as_array().unwrap().len(), false)
        );
    }
    desk.list(0, false);
    desk.dump();
    assert_eq!(desk.ok("export dump/plan"), desk.ok("export next"));

    drop((nodes, up));
    desk.fails("up social plan --dir cluster", 2, "have been resharded");
    let _up = desk.up("social next");
    assert_eq!(desk.states("server"), [1, 2, 3]);
}

#[test]
fn a_server_that_is_to_join_must_be_empty_and_can_be_given_up() {
    let desk = Desk::with_plan("1");
    let _up = desk.up("social plan");
    let before = (desk.states("vertices"), desk.states("replicas"));
    desk.ok("reshard social plan --servers 4 --out four");
    desk.fails(
        &format!("node {CLUSTER} --server 1 --data typo"),
        2,
        "or restore server 1 from a backup",
    );
    assert!(!desk.path("typo").exists());

    desk.ok("load social four --server 3 --data cluster/server-3");
    let loaded = spare(&desk, 3);
    desk.fails(&format!("apply four {CLUSTER}"), 1, "start its node on an empty folder");
    drop(loaded);
    std::fs::remove_dir_all(desk.path("cluster/server-3")).unwrap();

    let mut lost = spare(&desk, 3);
    let _slow = desk.spawn(&format!("apply four {CLUSTER} --rate 20KiB"));
    eventually(|| desk.states("vertices")[3].as_i64() > Some(0));
    lost.end_by(Signal::KILL);
    let empty = desk.spawn(&format!("node {CLUSTER} --server 3 --data empty --log-level error"));
    eventually(|| {
        desk.run(&format!("status {CLUSTER}")).err.contains("server 3 has lost its part")
    });
    drop(empty);
    desk.ok(&format!("apply --cancel {CLUSTER}"));
    desk.list(3, false);
    assert_eq!((desk.states("vertices"), desk.states("replicas")), before);
    desk.ok(&format!("check {CLUSTER}"));
}
