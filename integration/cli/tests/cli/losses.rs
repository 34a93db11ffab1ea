//! Servers die, freeze, lose their disks, and get damaged.

use hopbound_graph::{Id, LabelId};
use hopbound_store::{self as store, rocksdb};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{CLUSTER, Desk, Up, eventually, free_address, int, signal};

fn home(desk: &Desk, plan: &str, id: i64) -> u16 {
    hopbound::Plan::read(&desk.path(plan)).unwrap().sharding().home(LabelId(0), &Id::Int(id))
}

/// A ring of 12 with a chord from each vertex, on three servers.
pub(crate) fn ring() -> (Desk, Up) {
    let desk = Desk::new();
    let edges = (0..12).map(|id| format!("{id} {}\n{id} {}\n", (id + 1) % 12, (id + 5) % 12));
    desk.write("ring.txt", String::from_iter(edges));
    desk.ok(
        "plan ring.txt --workload sample:2,2 --servers 3 --sharding modulo --bound 0 --out plan",
    );
    let up = desk.up("ring.txt plan");
    (desk, up)
}

#[test]
fn a_root_whose_home_is_dead_or_frozen_is_answered_by_a_holder_and_says_so() {
    for how in [Signal::KILL, Signal::STOP] {
        let desk = Desk::new();
        desk.write("star.txt", "0 1\n1 2\n2 0\n3 1\n");
        desk.ok("plan star.txt --workload sample:1,1 --servers 3 --sharding modulo --bound 0 --out plan");
        let up = desk.up("star.txt plan");
        let before = desk.query("sample", 0..4);
        signal(up.pids()[0], how);
        // Server 2 holds the list of vertex 0, and needs that of vertex 1 from server 1.
        let after = desk.query("sample --timeout 2s", 0..3);
        for (root, (before, after)) in before.iter().zip(&after).enumerate() {
            assert_eq!((&after["rows"], after["degraded"] == true), (&before["rows"], root == 0));
        }
        assert!(
            desk.ok(&format!("query sample {CLUSTER} --root 0 --timeout 2s")).contains("degraded")
        );
        desk.fails(&format!("query sample {CLUSTER} --root 3 --timeout 1s"), 1, "server 0");
        if how == Signal::KILL {
            desk.write("roots", "0\n1\n");
            assert_eq!(
                desk.json(&format!("query sample {CLUSTER} --roots roots --batch 2"))["degraded"],
                true
            );
        }
        let _node = (how == Signal::KILL).then(|| desk.node(0, "--log-level error"));
        (how == Signal::STOP).then(|| signal(up.pids()[0], Signal::CONT));
        desk.await_rest();
        assert!(desk.query("sample", 0..4).iter().all(|line| line["degraded"].is_null()));
    }
}

#[test]
fn so_is_one_whose_home_is_frozen_before_the_handshake_of_tls() {
    let desk = Desk::new();
    desk.write("star.txt", "0 1\n1 2\n2 0\n");
    desk.ok(
        "plan star.txt --workload sample:1,1 --servers 3 --sharding modulo --bound 0 --out plan",
    );
    drop(desk.up("star.txt plan"));
    desk.ok("certs --dir cluster/certs --servers 3");
    let servers =
        (0..3).map(|id| format!("[[server]]\nid = {id}\naddress = \"{}\"\n", free_address()));
    let tls = "[tls]\ndir = \"certs\"\nidentity = \"reader\"\n".to_owned();
    desk.write("cluster/cluster.toml", tls + &String::from_iter(servers));
    let nodes = [0, 1, 2].map(|server| desk.node(server, "--log-level error"));
    desk.await_rest();
    signal(nodes[0].0.id(), Signal::STOP);
    let answer = desk.run(&format!("query sample {CLUSTER} --root 0 --timeout 2s"));
    signal(nodes[0].0.id(), Signal::CONT);
    assert!(answer.out.contains("2 rows") && answer.out.contains("degraded"), "{}", answer.err);
}

pub(crate) fn write(desk: &Desk, changes: &[Value]) {
    desk.write("changes.jsonl", String::from_iter(changes.iter().map(|own| format!("{own}\n"))));
    desk.ok(&format!("write {CLUSTER} changes.jsonl --wait"));
}

/// The edges of a dump that verifies.
pub(crate) fn edges(desk: &Desk) -> Vec<(i64, i64)> {
    desk.dump();
    let text = std::fs::read_to_string(desk.path("dump/graph.jsonl")).unwrap();
    let lines = text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let id = |end: &Value| end.as_i64().or(end["id"].as_i64());
    let mut edges = Vec::from_iter(lines.filter_map(|line| id(&line["from"]).zip(id(&line["to"]))));
    edges.sort_unstable();
    edges
}

#[test]
fn a_restore_loses_only_the_writes_that_the_server_owned_and_it_can_then_be_removed() {
    let (desk, up) = ring();
    let edge = |op: &str, from: i64, to: i64| json!({ "op": op, "from": from, "to": to });
    write(&desk, &[edge("add", 0, 7)]);
    desk.ok(&format!("backup {CLUSTER} --out monday"));
    let mut expected = edges(&desk);
    assert_eq!([0, 3, 30, 1, 4].map(|id| home(&desk, "plan", id)), [0, 0, 0, 1, 1]);
    let lost = [edge("add", 3, 10), edge("delete", 0, 1)];
    let kept = [edge("add", 1, 30), edge("delete", 1, 6), json!({ "op": "delete", "id": 4 })];
    write(&desk, &[&lost[..], &kept].concat());
    expected.retain(|&(from, to)| (from, to) != (1, 6) && from != 4 && to != 4);
    expected.push((1, 30));
    expected.sort_unstable();
    desk.ok(
        "plan ring.txt --workload sample:2,2,2 --servers 3 --sharding modulo --bound 1 --out deep",
    );
    desk.ok(&format!("apply deep {CLUSTER}"));

    up.kill(0);
    std::fs::remove_dir_all(desk.path("cluster/server-0")).unwrap();
    desk.ok("restore monday --server 0 --data cluster/server-0");
    // It comes back on another host.
    desk.list(0, true);
    std::fs::copy(desk.path("cluster/cluster.toml"), desk.path("cluster/peers.toml")).unwrap();
    let node = desk.node(0, "--log-level error");
    desk.await_rest();
    assert_eq!(edges(&desk), expected);
    assert_eq!(desk.json(&format!("check {CLUSTER}"))["wrong"], 0);
    assert!(desk.query("sample", 0..12).iter().all(|line| int(&line["hops"]) <= 1));

    desk.ok("reshard dump dump/plan --remove 0 --out two");
    desk.ok(&format!("apply two {CLUSTER}"));
    drop(node);
    desk.list(0, false);
    assert_eq!(edges(&desk), expected);
}

#[test]
fn a_store_that_was_replaced_or_is_another_clusters_serves_nothing_and_the_fault_clears() {
    let ((twin, twin_up), (desk, up)) = (ring(), ring());
    let touch =
        [json!({ "op": "add", "from": 1, "to": 3 }), json!({ "op": "add", "from": 1, "to": 8 })];
    for own in [&twin, &desk] {
        write(own, &touch);
        own.ok(&format!("backup {CLUSTER} --out monday"));
    }
    drop(twin_up);
    up.kill(1);
    desk.ok(&format!("restore {} --server 1 --data foreign", twin.path("monday").display()));
    desk.ok("restore monday --server 1 --data new");
    let node =
        |data| desk.spawn(&format!("node {CLUSTER} --server 1 --data {data} --log-level off"));
    for wrong in ["foreign", "cluster/server-1"] {
        let stray = node(wrong);
        eventually(|| desk.states("state")[1] == "faulty");
        desk.fails(&format!("query sample {CLUSTER} --root 1"), 1, "is older than");
        desk.fails(&format!("write {CLUSTER} changes.jsonl"), 1, "is older than");
        drop(stray);
        let _right = node("new");
        desk.await_rest();
    }
}

#[test]
fn a_whole_cluster_comes_back_from_its_backups() {
    let (desk, up) = ring();
    desk.ok(&format!("backup {CLUSTER} --out monday"));
    let expected = edges(&desk);
    write(&desk, &[json!({ "op": "delete", "id": 4 })]);
    drop(up);
    let _nodes = [0, 1, 2].map(|server| {
        std::fs::remove_dir_all(desk.path(&format!("cluster/server-{server}"))).unwrap();
        desk.ok(&format!("restore monday --server {server} --data cluster/server-{server}"));
        desk.node(server, "--log-level error")
    });
    desk.await_rest();
    assert_eq!(edges(&desk), expected);
    assert!(desk.query("sample", 0..12).iter().all(|line| line["hops"] == 0));
}

#[test]
fn a_backup_from_before_a_resharding_is_refused_alone_and_restores_with_those_of_the_others() {
    let (desk, up) = ring();
    // Each backup has one end of edges that the others know nothing of.
    for server in 0..3 {
        desk.ok(&format!("backup {CLUSTER} --server {server} --out monday"));
        let far = (0..12)
            .map(|from| json!({ "op": "add", "from": from, "to": (from + 2 + server) % 12 }));
        write(&desk, &Vec::from_iter(far));
    }
    desk.ok("reshard ring.txt plan --sharding hash --out hashed");
    desk.ok(&format!("apply hashed {CLUSTER}"));
    let expected = edges(&desk);
    up.kill(1);
    desk.ok("restore monday --server 1 --data old");
    let old = desk.spawn(&format!("node {CLUSTER} --server 1 --data old --log-level error"));
    let is_refused = || desk.run(&format!("status {CLUSTER}")).err.contains("resharded in between");
    eventually(is_refused);
    // Its peers pull from it meanwhile, and must not take it for the server's new store.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    drop(old);
    let node = desk.node(1, "--log-level error");
    desk.await_rest();
    assert_eq!(edges(&desk), expected);
    desk.ok(&format!("check {CLUSTER}"));

    drop(node);
    std::fs::remove_dir_all(desk.path("cluster/server-1")).unwrap();
    let restore = |from| format!("restore {from} --server 1 --data cluster/server-1 {CLUSTER}");
    desk.fails(&restore("monday/server-1"), 2, "that of server 0 is missing");
    desk.ok(&restore("monday"));
    let _node = desk.node(1, "--log-level error");
    desk.await_rest();
    let is_lost = |&(from, to): &(i64, i64)| {
        home(&desk, "hashed", from) == 1 && (2 + from % 3..5).contains(&(to - from).rem_euclid(12))
    };
    let (lost, left): (Vec<_>, Vec<_>) = expected.into_iter().partition(is_lost);
    assert!(!lost.is_empty() && edges(&desk) == left);
    for answer in desk.query("sample", 0..12) {
        let rows = answer["rows"].as_array().unwrap();
        assert!(
            rows.iter().all(|row| left.contains(&(int(&row[1]), int(&row[2]))))
                && answer["hops"] == 0
        );
    }
}

#[test]
fn a_bad_backup_or_folder_is_refused_and_nothing_is_overwritten() {
    let (desk, _up) = ring();
    desk.ok(&format!("backup {CLUSTER} --server 1 --out monday"));
    desk.fails(&format!("backup {CLUSTER} --out monday"), 2, "is there already");
    desk.fails(&format!("backup {CLUSTER} --server 9 --out other"), 2, "no server 9");
    desk.fails("restore monday --server 0 --data new", 2, "no backup of server 0");
    desk.fails("restore monday/server-1 --server 0 --data new", 2, "a backup of server 1");
    desk.fails("restore monday --server 1 --data cluster/server-1", 2, "is not empty");
    desk.fails(
        &format!("node {CLUSTER} --server 1 --data monday/server-1"),
        2,
        "holds no whole store",
    );

    let index = std::fs::read_to_string(desk.path("monday/server-1/backup.json")).unwrap();
    for (old, new, cause) in [
        ("\"version\": 1", "\"version\": 2", "has version 2"),
        ("\"CURRENT\"", "\"../CURRENT\"", "is damaged"),
        ("\"files\"", "files", "is damaged"),
    ] {
        desk.write("monday/server-1/backup.json", index.replace(old, new));
        desk.fails("restore monday --server 1 --data new", 2, cause);
    }
    desk.write("monday/server-1/backup.json", index);
    let current = std::fs::read(desk.path("monday/server-1/CURRENT")).unwrap();
    desk.write("monday/server-1/CURRENT", current.to_ascii_lowercase());
    desk.fails("restore monday --server 1 --data new", 2, "CURRENT: the backup's file is damaged");
    desk.write("monday/server-1/CURRENT", current);
    desk.ok("restore monday --server 1 --data new");
}

#[test]
fn check_finds_each_kind_of_damaged_replica_and_repairs_it() {
    let (desk, up) = ring();
    let before = desk.query("sample", 0..12);
    assert_eq!(desk.json(&format!("check {CLUSTER}"))["wrong"], 0);
    up.kill(2);
    desk.fails(
        &format!("backup {CLUSTER} --out some --timeout 200ms"),
        1,
        "for the rest, add --server 2",
    );
    let open = || {
        let families = store::Options::default().column_families();
        rocksdb::DB::open_cf_descriptors(
            &Default::default(),
            desk.path("cluster/server-2"),
            families,
        )
    };
    // The threads of a killed node keep its lock for a moment.
    eventually(|| open().is_ok());
    let disk = open().unwrap();
    let replicas = disk.cf_handle("hopbound.replicas").unwrap();
    let stored = Vec::from_iter(disk.iterator_cf(replicas, rocksdb::IteratorMode::Start).flatten());
    disk.put_cf(replicas, &stored[0].0, &stored[1].1).unwrap();
    disk.put_cf(replicas, &stored[1].0, [0xfe; 3]).unwrap();
    disk.delete_cf(replicas, &stored[2].0).unwrap();
    drop(disk);
    let _node = desk.node(2, "--log-level error");
    desk.await_rest();

    let found: Value =
        serde_json::from_str(&desk.fails(&format!("check {CLUSTER} --json"), 1, "3 replicas"))
            .unwrap();
    let mut flaws = Vec::from_iter(
        found["mismatches"].as_array().unwrap().iter().map(|own| own["flaw"].to_string()),
    );
    flaws.sort();
    assert_eq!(flaws, ["\"differs\"", "\"differs\"", "\"missing\""]);
    assert_eq!(desk.json(&format!("check {CLUSTER} --repair"))["repaired"], 3);
    desk.ok(&format!("check {CLUSTER}"));
    assert!(
        before
            .iter()
            .zip(desk.query("sample", 0..12))
            .all(|(then, now)| then["rows"] == now["rows"])
    );
}

#[test]
fn a_change_that_is_sent_again_waits_for_the_far_end_too() {
    let (desk, up) = ring();
    write(
        &desk,
        &[json!({ "op": "add", "from": 30, "to": 1 }), json!({ "op": "add", "from": 33, "to": 1 })],
    );
    up.kill(1);
    let send = |change: &Value| {
        desk.write("change", change.to_string());
        desk.run(&format!("write {CLUSTER} change --timeout 400ms")).status
    };
    let changes = [
        json!({ "op": "delete", "from": 30, "to": 1 }),
        json!({ "op": "delete", "id": 30 }),
        json!({ "op": "delete", "id": 33 }),
    ];
    for change in &changes {
        assert_eq!([send(change), send(change)], [Some(1); 2], "{change}");
    }
    // A restart forgets none of that, and a change that has no end there does not wait.
    up.kill(0);
    let _home = desk.node(0, "--log-level error");
    eventually(|| send(&json!({ "op": "delete", "id": 36 })) == Some(0));
    assert_eq!(send(&changes[2]), Some(1));
    let _far = desk.node(1, "--log-level error");
    write(&desk, &changes);
}
