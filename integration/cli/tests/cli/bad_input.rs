use std::net::TcpListener;

use crate::harness::Desk;

const PLAN: &str = "--workload sample:2,2 --servers 2 --bound 0";

#[test]
fn a_malformed_row_names_its_file_and_line_and_no_plan_is_written() {
    let desk = Desk::new();
    desk.write("edges.txt", "# a comment\n1 2\n3\n");
    desk.fails(&format!("plan edges.txt {PLAN} --out plan"), 2, "edges.txt, line 3");
    assert!(!desk.path("plan").exists());
}

#[test]
fn bad_usage_names_its_fault() {
    let desk = Desk::new();
    desk.write("edges", "1 2\n");
    for (arguments, cause) in [
        ("nowhere --workload snb-short --servers 2 --bound 0", "nowhere"),
        ("edges --workload snb-short --servers 2 --bound 0", "no label \"Person\""),
        ("edges --workload sample:0 --servers 2 --bound 0", "fan-out"),
        ("edges --workload sample:2 --servers 0 --bound 0", "1 to 1024 servers"),
        ("edges --workload sample:2 --servers 2 --bound -1", "0 to 255"),
        ("edges --workload sample:2 --servers 2 --bound is9=1", "no query \"is9\""),
        ("edges --workload sample:2 --servers 2 --bound 1 --bound 2", "twice"),
        ("edges --workload sample:2 --servers 2 --bound 1 --sharding hsah", "\"hsah\" is not hash"),
    ] {
        desk.fails(&format!("plan {arguments} --out plan"), 2, cause);
    }
    desk.fails(&format!("plan edges {PLAN} --out ./edges"), 2, "one of the inputs");
    desk.fails("status --cluster edges", 2, "not a cluster file");
}

#[test]
fn a_cut_or_altered_plan_is_refused_by_every_command() {
    let desk = Desk::with_plan("1");
    let whole = std::fs::read(desk.path("plan")).unwrap();
    let mut altered = whole.clone();
    altered[whole.len() / 2] ^= 1;
    for (bytes, cause) in
        [(&whole[..whole.len() - 1], "cut"), (&altered, "checksum"), (b"1,2", "not a")]
    {
        desk.write("bad", bytes);
        for line in [
            "export bad",
            "verify social bad",
            "load social bad --server 0 --data d",
            "up social bad --dir d",
        ] {
            assert_eq!(desk.fails(line, 2, cause), "");
        }
    }
}

#[test]
fn a_plan_refuses_another_graph_and_leaves_the_store_as_it_was() {
    let desk = Desk::with_plan("1");
    desk.ok("generate snb --persons 40 --seed 1 --out other");
    drop(desk.up("social plan"));
    for line in [
        "verify other plan",
        "load other plan --server 0 --data cluster/server-0",
        "up other plan --dir cluster",
    ] {
        desk.fails(line, 2, "another graph");
    }
    desk.ok("plan other --workload snb-short --servers 3 --bound 1 --out other.plan");
    desk.fails("up other other.plan --dir cluster", 2, "--replace");
    drop(desk.up("other other.plan --replace"));
}

#[test]
fn a_node_refuses_a_wrong_store_a_wrong_cluster_and_a_taken_port() {
    let desk = Desk::with_plan("1");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let entry = |id| format!("[[server]]\nid = {id}\naddress = \"127.0.0.1:{port}\"\n");
    desk.write("three.toml", [0, 1, 2].map(entry).concat());
    desk.write("one.toml", entry(0));
    desk.ok("load social plan --server 0 --data zero");

    desk.fails("load social plan --server 1 --data zero", 2, "belongs to server 0");
    desk.fails("load social plan --server 3 --data three", 2, "no server 3");
    desk.fails("load social plan --server 0 --data social", 2, "not a Hopbound store");
    desk.fails("node --cluster three.toml --server 1 --data zero", 2, "belongs to server 0");
    desk.fails("node --cluster three.toml --server 1 --data none", 2, "never loaded");
    desk.fails("node --cluster one.toml --server 0 --data zero --listen 0", 2, "no address for it");
    let cause = format!("cannot listen on 127.0.0.1:{port}");
    desk.fails("node --cluster three.toml --server 0 --data zero", 2, &cause);

    desk.ok("plan social --workload snb-short --servers 1 --bound 1 --out plan");
    desk.fails(&format!("up social plan --dir cluster --port {port}"), 2, &cause);
    assert!(!desk.path("cluster/cluster.toml").exists());
}

#[test]
fn a_query_names_what_is_wrong_with_it() {
    let desk = Desk::with_plan("1");
    let _up = desk.up("social plan");
    let cluster = "--cluster cluster/cluster.toml";
    desk.write("roots", "1\n2x\n");
    desk.fails(&format!("query is8 {cluster} --root 1"), 2, "the plan has is1, is2");
    desk.fails(&format!("query is1 {cluster} --root Post:1"), 2, "is a Person");
    assert_eq!(desk.fails(&format!("query is1 {cluster} --roots roots"), 2, "roots, line 2"), "");
    desk.fails(&format!("bench {cluster} --delay 1ms"), 2, "up --delay");
    desk.fails("up social plan --dir cluster", 2, "in use");
    desk.fails("load social plan --server 0 --data cluster/server-0", 2, "in use");
    assert_eq!(desk.query("is1", [-5])[0]["rows"], serde_json::json!([]));
}
