use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{CLUSTER, Desk, eventually, text_of};

#[test]
fn certs_adds_renews_and_revokes_without_touching_the_rest() {
    let desk = Desk::new();
    let holders = |options: &str| {
        let report = desk.json(&format!("certs --dir certs {options}"));
        let certificates = report["certificates"].as_array().unwrap().iter();
        Value::from_iter(
            certificates.map(|own| (own["name"].as_str().unwrap(), own["rights"].clone())),
        )
    };
    desk.fails("certs --dir certs --node 1", 2, "has no CA");
    let first = json!({
        "admin": ["read", "write", "admin"],
        "reader": ["read"],
        "writer": ["read", "write"],
        "node-0": ["node"],
    });
    assert_eq!(holders("--servers 1"), first);
    for key in ["ca", "node-0", "admin"] {
        let file = desk.path(&format!("certs/{key}.key")).metadata().unwrap();
        assert_eq!(file.permissions().mode() & 0o777, 0o600);
    }

    let files = || {
        ["ca.crt", "ca.key", "node-0.crt", "admin.key", "admin.crt"]
            .map(|name| text_of(&desk.path("certs").join(name)))
    };
    let before = files();
    let later = holders("--servers 2 --node 7 --client ingest=write --renew admin --revoke reader");
    assert_eq!([&later["node-1"], &later["node-7"]], [&json!(["node"]); 2]);
    assert_eq!((&later["ingest"], &later["reader"]), (&json!(["write"]), &Value::Null));
    assert!(files()[..4] == before[..4] && files()[4] != before[4]);

    for (options, cause) in [
        ("--client ingest=admin", "revoke it first"),
        ("--client x=root", "no right \"root\""),
        ("--client ../x=read", "a client's name"),
        ("--client node-3=read", "kept for"),
        ("--revoke nobody", "issued no \"nobody\""),
    ] {
        desk.fails(&format!("certs --dir certs {options}"), 2, cause);
    }
    assert_eq!(holders(""), later);
}

#[test]
fn a_cluster_under_tls_gives_each_client_its_rights_and_no_more() {
    let desk = Desk::with_plan("1");
    desk.ok("plan social --workload snb-short --servers 3 --bound 0 --out tight");
    let mut up = desk.up("social plan");
    let rows = || Vec::from_iter(desk.query("is2", 0..40).iter().map(|line| line["rows"].clone()));
    let (before, plain) = (rows(), text_of(&desk.path("cluster/cluster.toml")));
    up.process.end_by(Signal::TERM);

    desk.ok("certs --dir cluster/certs --servers 3 --client ingest=write");
    let secure = format!("{plain}\n[tls]\ndir = \"certs\"\n");
    let act_as =
        |name| desk.write("cluster/cluster.toml", format!("{secure}identity = \"{name}\""));
    act_as("reader");
    let _nodes = [0, 1, 2].map(|server| desk.node(server, ""));
    eventually(|| desk.run(&format!("status {CLUSTER}")).status == Some(0));
    assert_eq!(rows(), before);
    desk.ok(&format!("bench {CLUSTER} --rate 200 --duration 300ms --warm-up 0 --timeout 60s"));
    desk.dump();

    desk.write(
        "changes",
        r#"{"op": "set", "label": "Person", "id": 1, "properties": {"gender": "x"}}"#,
    );
    let (write, apply) =
        (format!("write {CLUSTER} changes --wait"), format!("apply tight {CLUSTER}"));
    desk.fails(&write, 1, "\"reader\" lacks the write right");
    act_as("ingest");
    desk.ok(&write);
    desk.fails(&format!("query is1 {CLUSTER} --root 1"), 1, "lacks the read right");
    desk.fails(&apply, 1, "lacks the admin right");
    assert!(
        desk.command(&apply).env("HOPBOUND_IDENTITY", "admin").output().unwrap().status.success()
    );

    desk.write("cluster/cluster.toml", &secure);
    desk.fails(&format!("query is1 {CLUSTER} --root 1"), 2, "one of admin, ingest, reader, writer");
    desk.write("cluster/cluster.toml", &plain);
    desk.fails(&format!("status {CLUSTER}"), 1, "requires TLS");
}
