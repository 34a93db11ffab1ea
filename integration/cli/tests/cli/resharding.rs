use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::{Desk, float, int};

fn members(report: &Value) -> Vec<i64> {
    report["servers"].as_array().unwrap().iter().map(|server| int(&server["server"])).collect()
}

/// Reshards a plan of `social`, and proves the result.
#[track_caller]
fn reshard(desk: &Desk, from: &str, change: &str, to: &str) -> Value {
    let report = desk.json(&format!("reshard social {from} {change} --out {to}"));
    assert_eq!(desk.json(&format!("verify social {to}"))["robust"], true, "{change}");
    report
}

#[test]
fn what_moves_is_counted_as_worked_out_by_hand() {
    let desk = Desk::new();
    desk.write("edges", "0 1\n1 2\n2 3\n");
    desk.write("homes", "id,server\n0,0\n1,1\n2,1\n3,1\n");
    desk.ok("plan edges --undirected --workload sample:5,5 --servers 2 --sharding modulo --bound 0 --out plan");
    // The lists take 16, 24, 24 and 16 bytes. Server 1 turns its replica of vertex 2 into the
    // original, and server 0 no longer needs vertex 3.
    let report = desk.json("reshard edges plan --sharding homes --out next");
    let names = [
        "moved_originals",
        "moved_original_bytes",
        "copied_replica_bytes",
        "dropped_replica_bytes",
    ];
    assert_eq!(names.map(|name| int(&report[name])), [1, 24, 0, 16]);
    assert_eq!((&report["moved_share"], &report["replica_bytes"]), (&json!(0.25), &json!(40)));
    assert_eq!(
        desk.json("reshard edges next --sharding plan --out back")["copied_replica_bytes"],
        16
    );
    assert_eq!(desk.ok("export back"), desk.ok("export plan"));
}

#[test]
fn servers_keep_their_numbers_under_every_sharding() {
    let desk = Desk::with_plan("1");
    for sharding in ["hash", "modulo", "metis", "hypergraph"] {
        let six = reshard(&desk, "plan", &format!("--sharding {sharding} --servers 6"), "six");
        assert_eq!(members(&six), [0, 1, 2, 3, 4, 5]);
        let four = reshard(&desk, "six", "--remove 1 --remove 3", "four");
        assert_eq!(members(&four), [0, 2, 4, 5]);
        assert!(float(&four["imbalance"]) < 0.9, "{sharding}: {four}");
        let rows = desk.ok("export four");
        let named = rows.lines().skip(1).flat_map(|row| row.rsplit(',').take(2));
        assert!(BTreeSet::from_iter(named).is_subset(&["0", "2", "4", "5"].into()));
        assert_eq!(members(&reshard(&desk, "four", "--servers 5", "next")), [0, 1, 2, 4, 5]);
        assert_eq!(members(&reshard(&desk, "four", "--servers 3", "next")), [0, 2, 4]);
        assert_eq!(members(&reshard(&desk, "four", "--sharding metis", "next")), [0, 2, 4, 5]);
        assert_eq!(members(&reshard(&desk, "six", "--sharding four", "next")), [0, 2, 4, 5]);
    }
    let line = "social --workload snb-short --sharding four --servers 4";
    let limits = "--capacity 1GiB,1GiB,2GiB,1GiB --imbalance 0.9";
    assert!(
        desk.ok(&format!("plan {line} {limits} --bound 1 --out next")).contains("4: 0, 2, 4, 5")
    );
    assert_eq!(members(&desk.json(&format!("sweep {line} --bounds 1"))["bounds"][0]), [0, 2, 4, 5]);
}

#[test]
fn capacities_carry_over_unless_they_are_given_anew() {
    let desk = Desk::with_plan("1");
    let half = int(&reshard(&desk, "plan", "--servers 3", "same")["original_bytes"]) / 2;
    reshard(&desk, "plan", &format!("--servers 4 --capacity {half}"), "four");
    let out = desk.fails("reshard social four --servers 2 --out two --json", 1, "no plan fits");
    assert!(out.contains(r#""fits":false"#) && !desk.path("two").exists());
    reshard(&desk, "four", "--servers 2 --capacity 1GiB,2GiB", "two");
    desk.fails(
        "reshard social two --servers 3 --out three",
        0,
        "each new server gets the smallest",
    );
}

#[test]
fn costs_that_are_not_given_again_are_missed() {
    let desk = Desk::new();
    desk.write("edges", "0 1\n1 2\n2 3\n");
    desk.write("costs", "id,cost\n0,100\n1,100\n2,100\n3,100\n");
    let old = desk
        .json("plan edges --workload sample:5,5 --servers 2 --bound 0 --costs costs --out plan");
    desk.fails("reshard edges plan --servers 3 --out next", 0, "--costs");
    let new = desk.json("reshard edges plan --servers 3 --costs costs --out next");
    assert_eq!(new["original_bytes"], old["original_bytes"]);
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let desk = Desk::with_plan("1");
    desk.write("edges", "0 1\n");
    desk.write("homes", "id,server\n0,0\n1,1\n");
    desk.ok("plan edges --workload sample:5,5 --servers 3 --bound 0 --out small");
    desk.ok("reshard social plan --remove 1 --out two");
    for (line, cause) in [
        ("social plan", "--servers"),
        ("social plan --servers 0", "1 to 1024"),
        ("social plan --servers 2 --remove 1", "cannot be used with"),
        ("social plan --remove 3", "no server 3; it has 0 to 2"),
        ("social two --remove 1", "no server 1; it has 0, 2"),
        ("social two --remove 0 --remove 2", "one must stay"),
        ("social plan --sharding round", "is not hash"),
        ("social plan --sharding two --servers 2", "has the servers 0, 2, not 0, 1"),
        ("social plan --servers 4 --capacity 1GiB,1GiB", "4 servers and 2 capacities"),
        ("social plan --servers 4 --workload sample:5,5", "no query \"sample\""),
        ("social small --servers 4", "another graph"),
        ("edges small --remove 1 --sharding homes", "on server 1, and the servers are 0, 2"),
    ] {
        desk.fails(&format!("reshard {line} --out next"), 2, cause);
    }
    desk.fails("reshard social plan --servers 4 --out plan", 2, "one of the inputs");
    assert!(!desk.path("next").exists());
}

#[test]
fn a_dump_is_resharded_and_one_of_a_trace_needs_that_again() {
    let desk = Desk::new();
    desk.write("edges", "0 1\n1 2\n2 3\n");
    desk.write("trace.jsonl", "{\"query\":\"q\",\"path\":[0,1,2,3]}\n");
    desk.ok("plan edges --workload trace.jsonl --servers 2 --sharding modulo --bound 1 --out plan");
    let _up = desk.up("edges plan");
    desk.dump();
    let line = "reshard dump dump/plan --servers 4 --out next";
    desk.fails(line, 2, "lacks its trace");
    let report = desk.json(&format!("{line} --workload trace.jsonl"));
    assert!(int(&report["replica_bytes"]) > 0 && report["bounds"]["q"] == 1);
    assert_eq!(desk.json("verify dump next")["robust"], true);
}
