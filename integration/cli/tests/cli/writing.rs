use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{CLUSTER, Desk, eventually, int, signal, text_of};

/// The path 0 → 1 → … → 5 with a name at each vertex, on three servers by remainder.
fn chain(options: &str) -> Desk {
    let desk = Desk::new();
    std::fs::create_dir(desk.path("graph")).unwrap();
    desk.write("graph/A.csv", "id,name\n0,a\n1,b\n2,c\n3,d\n4,e\n5,f\n");
    desk.write("graph/A_e_A.csv", "from,to,w\n0,1,1\n1,2,1\n2,3,1\n3,4,1\n4,5,1\n");
    desk.write("q.cypher", "// name: next\nMATCH (:A {id: $root})-[e:e]->(b) RETURN b.id, b.name, e.w ORDER BY b.id, e.w;");
    desk.ok(&format!("plan graph --workload q.cypher --servers 3 --sharding modulo --bound 0 --out plan {options}"));
    desk
}

fn lines(changes: &[Value]) -> String {
    changes.iter().map(|change| format!("{change}\n")).collect()
}

#[track_caller]
fn write(desk: &Desk, changes: &[Value], options: &str) -> Value {
    desk.write("changes", lines(changes));
    desk.json(&format!("write {CLUSTER} changes {options}"))
}

fn next(desk: &Desk, root: i64) -> (Value, i64) {
    let line = desk.query("next", [root]).remove(0);
    (line["rows"].clone(), int(&line["hops"]))
}

#[test]
fn each_kind_of_change_does_as_worked_out_by_hand_and_survives_a_restart() {
    let desk = chain("");
    let mut up = desk.up("graph plan");
    assert_eq!(next(&desk, 0), (json!([[1, "b", 1]]), 0));
    let changes = [
        json!({"op": "add", "id": 8, "properties": {"name": "new"}}),
        json!({"op": "add", "from": 0, "to": 8, "properties": {"w": 2}}),
        json!({"op": "add", "from": 0, "to": 8, "properties": {"w": 3}}),
        json!({"op": "add", "from": 0, "to": 8, "properties": {"w": 3}}),
        json!({"op": "add", "type": "e", "from": "0", "to": {"label": "A", "id": 10}}),
        json!({"op": "set", "label": "A", "id": 1, "properties": {"name": "B"}}),
        json!({"op": "set", "from": 0, "to": 1, "properties": {"w": null}}),
        json!({"op": "delete", "from": 0, "to": 8, "properties": {"w": 2}}),
        json!({"op": "delete", "id": 4}),
        json!({"op": "set", "id": 4, "properties": {"name": "gone"}}),
    ];
    let report = write(&desk, &changes, "--wait");
    assert_eq!((int(&report["changes"]), int(&report["missed"])), (10, 1));
    for _ in 0..2 {
        assert_eq!(next(&desk, 0), (json!([[1, "B", null], [8, "new", 3], [10, null, null]]), 0));
        assert_eq!([3, 4].map(|root| next(&desk, root).0), [json!([]), json!([])]);
        let dump = desk.dump();
        assert_eq!((int(&dump["vertices"]), int(&dump["edges"])), (7, 5));
        up.process.end_by(Signal::TERM);
        desk.fails("load graph plan --server 0 --data cluster/server-0", 2, "has writes");
        desk.fails("up dump dump/plan --dir cluster", 2, "--replace");
        up = desk.up("graph plan");
    }
}

#[test]
fn bad_input_is_named_by_its_line_and_nothing_is_written() {
    let desk = chain("");
    let _up = desk.up("graph plan");
    for (line, cause) in [
        (r#"{"op": "add", "id": 1"#, "not one object of JSON"),
        (r#"{"op": "put", "id": 1}"#, "unknown variant `put`"),
        (r#"{"op": "add", "id": 1, "name": "x"}"#, "unknown field `name`"),
        (r#"{"op": "add", "id": 1, "id": 2}"#, "duplicate field"),
        (r#"{"op": "add", "id": 1.5}"#, "1.5"),
        (r#"{"op": "add", "id": ""}"#, "the id is empty"),
        (r#"{"op": "add", "label": "B", "id": 1}"#, "no label \"B\"; it has A"),
        (r#"{"op": "add", "id": 1, "to": 2}"#, "for a vertex, or"),
        (r#"{"op": "set", "id": 1}"#, "no `properties`"),
        (r#"{"op": "set", "id": 1, "properties": {"age": 1}}"#, "--declare"),
        (r#"{"op": "set", "id": 1, "properties": {"name": [1]}}"#, "is a list"),
        (r#"{"op": "set", "id": 1, "properties": {"name": 1, "name": 2}}"#, "twice"),
        (r#"{"op": "set", "id": 1, "properties": {"name": 18446744073709551616}}"#, "64 bits"),
        (r#"{"op": "delete", "id": 1, "properties": {"name": "b"}}"#, "takes no properties"),
        (r#"{"hopbound": "changes", "version": 2}"#, "version 2"),
    ] {
        desk.write("changes", format!("{{\"op\": \"delete\", \"id\": 0}}\n\n{line}\n"));
        let error = desk.run(&format!("write {CLUSTER} changes"));
        assert!(
            error.status == Some(2) && error.err.contains("line 3: ") && error.err.contains(cause),
            "{line}: {}",
            error.err
        );
    }
    for (name, cause) in [("id", "queries mean its id"), (" ", "needs a name")] {
        desk.write("changes", lines(&[json!({"op": "set", "id": 1, "properties": {name: 1}})]));
        desk.fails(&format!("write {CLUSTER} changes --declare"), 2, cause);
    }
    desk.fails(&format!("write {CLUSTER} changes --resume 7"), 2, "not what a failed write");
    desk.fails(&format!("write {CLUSTER} missing"), 2, "missing");
    desk.fails(&format!("write {CLUSTER} graph"), 2, "one of SNB's inserts");
    assert_eq!(desk.states("writes"), [0, 0, 0]);
}

#[test]
fn values_of_every_kind_and_size_come_back_in_the_dump() {
    let desk = chain("");
    let _up = desk.up("graph plan");
    let uuid = "67e55044-10b1-426f-9247-bb680e5fe0c8";
    let vertex =
        |id, value| json!({"op": "add", "label": "A", "id": id, "properties": {"more": value}});
    let changes = [
        vertex(json!(u64::MAX), json!(u64::MAX)),
        vertex(json!(uuid), json!({"uuid": uuid})),
        vertex(json!({"text": "7"}), json!(1.0)),
        vertex(json!("=cmd|é\"\n."), json!("line\nbreak\u{0}")),
        vertex(json!(-1), json!({"float": "NaN"})),
        vertex(json!(20), json!(true)),
        json!({"op": "add", "label": "A", "id": 22, "properties": {"name": "x".repeat(3 << 20)}}),
    ];
    write(&desk, &changes, "--declare");
    let spokes = (100..40_000).chain([22]).map(|to| json!({"op": "add", "from": 0, "to": to}));
    write(&desk, &Vec::from_iter(spokes), "--wait");
    let (rows, hops) = next(&desk, 0);
    assert!(
        hops == 0
            && rows.as_array().unwrap().len() == 39_902
            && rows[1][1] == changes[6]["properties"]["name"]
    );
    assert_eq!(desk.dump()["edges"], 39_906);
    let dump = text_of(&desk.path("dump/graph.jsonl"));
    assert_eq!(dump.matches("\"from\"").count(), 39_906);
    assert!(changes.iter().all(|change| dump.contains(&format!("{change}\n"))));

    desk.write("cut.jsonl", &dump[..dump.trim_end().rfind('\n').unwrap()]);
    desk.fails("inspect cut.jsonl", 2, "cut short");
    write(&desk, &[json!({"op": "delete", "id": 0})], "--wait");
    assert_eq!(desk.dump()["edges"], 4);
}

#[test]
fn a_repair_that_does_not_fit_says_so_and_the_answers_stay_right() {
    let desk = chain("--capacity 300");
    let _up = desk.up("graph plan");
    let changes = [
        json!({"op": "add", "id": 7, "properties": {"name": "x".repeat(300)}}),
        json!({"op": "add", "from": 0, "to": 7}),
    ];
    desk.write("changes", lines(&changes));
    desk.fails(&format!("write {CLUSTER} changes --wait"), 1, "server 0 is at its capacity");
    assert_eq!(next(&desk, 0), (json!([[1, "b", 1], [7, "x".repeat(300), null]]), 1));
    assert_eq!([desk.states("unmet_repairs"), desk.states("over_bound")], [[1, 0, 0], [1, 0, 0]]);
    desk.ok("plan graph --workload q.cypher --servers 3 --sharding modulo --bound 0 --out roomy");
    desk.ok(&format!("apply roomy {CLUSTER}"));
    assert_eq!((next(&desk, 0).1, desk.states("unmet_repairs")), (0, vec![json!(0); 3]));
}

#[test]
fn a_replica_that_may_be_too_stale_is_passed_over_and_counted() {
    let desk = chain("");
    let up = desk.up("graph plan");
    up.kill(0);
    let _node = desk.node(0, "--max-staleness 1s");
    eventually(|| desk.states("lag_micros")[0].is_i64() && next(&desk, 0).1 == 0);
    let before = int(&desk.states("over_bound")[0]);

    signal(up.pids()[1], Signal::STOP);
    eventually(|| int(&desk.states("lag_micros")[0]) > 1_000_000);
    desk.fails(&format!("query next {CLUSTER} --root 0 --timeout 1s"), 1, "server 1");
    let mut waiting = desk.spawn(&format!("query next {CLUSTER} --root 0 --timeout 60s --json"));
    // Nothing shows that the query has come, so it gets ample time.
    std::thread::sleep(std::time::Duration::from_secs(3));
    signal(up.pids()[1], Signal::CONT);
    let line: Value = serde_json::from_reader(waiting.0.stdout.take().unwrap()).unwrap();
    assert_eq!((line["rows"].clone(), int(&line["hops"])), (json!([[1, "b", 1]]), 1));
    assert!(int(&desk.states("over_bound")[0]) > before);
    eventually(|| next(&desk, 0).1 == 0);
}

#[test]
fn a_node_that_was_away_for_longer_than_the_log_gets_its_replicas_afresh() {
    let desk = chain("");
    let up = desk.up("graph plan --log-limit 2KiB");
    up.kill(0);
    for letter in ["x", "y", "z"] {
        write(
            &desk,
            &[json!({"op": "set", "id": 1, "properties": {"name": letter.repeat(900)}})],
            "",
        );
    }
    assert!(
        desk.states("lapsed_peers")[1] == json!([0]) && int(&desk.states("log_bytes")[1]) <= 2048
    );
    desk.fails(
        &format!("write {CLUSTER} changes --wait --timeout 1s"),
        1,
        "every change is made, but the wait failed: server 0",
    );
    let _node = desk.node(0, "");
    write(&desk, &[], "--wait");
    assert_eq!(next(&desk, 0), (json!([[1, "z".repeat(900), 1]]), 0));
}

#[test]
fn a_server_that_was_loaded_anew_on_its_own_is_a_fault_however_much_it_has_logged_since() {
    let desk = chain("");
    let mut up = desk.up("graph plan");
    let rename = |name: i64| [json!({"op": "set", "id": 1, "properties": {"name": name}})];
    write(&desk, &rename(0), "--wait");
    up.process.end_by(Signal::TERM);
    desk.ok("load graph plan --server 1 --data cluster/server-1 --replace");
    let _first = desk.node(1, "");
    eventually(|| desk.states("state")[1] == "serving");
    (1..4).for_each(|name| _ = write(&desk, &rename(name), ""));
    let _others = [0, 2].map(|server| desk.node(server, ""));
    eventually(|| desk.states("state") == ["faulty", "faulty", "serving"]);
    desk.fails(
        &format!("status {CLUSTER}"),
        1,
        "the store of server 1 is older than server 0 knows it to be",
    );
    desk.fails(&format!("write {CLUSTER} changes --wait --timeout 1s"), 1, "is older than");
    let saved = desk.run(&format!("dump {CLUSTER} --out saved"));
    assert!(saved.status == Some(0) && saved.err.contains("is older than"), "{}", saved.err);
}

#[test]
fn a_write_that_is_resumed_makes_no_change_twice() {
    let desk = chain("");
    let up = desk.up("graph plan");
    up.kill(2);
    let changes = [
        json!({"op": "set", "from": 0, "to": 3, "properties": {"w": 9}}),
        json!({"op": "add", "from": 0, "to": 3, "properties": {"w": 5}}),
        json!({"op": "set", "id": 2, "properties": {"name": "C"}}),
        json!({"op": "add", "from": 1, "to": 2, "properties": {"w": 2}}),
    ];
    desk.write("changes", lines(&changes));
    let failed = desk.run(&format!("write {CLUSTER} changes --timeout 1s"));
    let resume = format!("--resume {}", failed.token());
    let again = desk.run(&format!("write {CLUSTER} changes --timeout 1s {resume}"));
    assert_eq!(again.token(), failed.token());

    let _node = desk.node(2, "");
    desk.write("other", lines(&changes[1..]));
    desk.fails(&format!("write {CLUSTER} other {resume}"), 2, "not the changes of the write");
    assert_eq!(write(&desk, &changes, &format!("{resume} --wait"))["missed"], 1);
    assert_eq!(next(&desk, 0).0, json!([[1, "b", 1], [3, "d", 5]]));
    assert_eq!(next(&desk, 1).0, json!([[2, "C", 1], [2, "C", 2]]));
}

#[test]
fn each_command_waits_for_a_server_that_is_away_until_its_timeout_and_no_longer() {
    let desk = chain("");
    let up = desk.up("graph plan");
    up.kill(2);
    desk.write("changes", lines(&[json!({"op": "set", "id": 0, "properties": {"age": 7}})]));
    let commands = ["apply plan", "dump --out dump", "write changes --declare"];
    for command in commands {
        let mut late = desk.spawn(&format!("{command} {CLUSTER} --timeout 1s"));
        eventually(|| late.0.try_wait().unwrap().is_some());
        assert_eq!(late.0.wait().unwrap().code(), Some(1), "{command}");
    }
    let mut patient = desk.spawn(&format!("apply plan {CLUSTER}"));
    desk.fails(&format!("dump {CLUSTER} --out dump --timeout 1s"), 1, "server 2");
    let _node = desk.node(2, "");
    assert!(patient.0.wait().unwrap().success());
}

#[test]
fn a_plan_for_a_graph_with_other_properties_gives_its_homes_and_is_not_applied() {
    let desk = chain("");
    let _up = desk.up("graph plan");
    desk.write("graph/A.csv", "id,age,name\n0,1,a\n");
    desk.ok("plan graph --workload q.cypher --servers 3 --sharding plan --bound 0 --out wider");
    let cause = r#"its A has the properties ["age", "name"], not ["name"]"#;
    desk.fails(&format!("apply wider {CLUSTER} --any-graph"), 2, cause);
}
