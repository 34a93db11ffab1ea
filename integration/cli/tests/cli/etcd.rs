//! A cluster whose file names a real etcd, and no server.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use hopbound::{Cluster, Plan};
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{CLUSTER, Desk, Process, eventually, free_address, signal};

fn etcd(desk: &Desk, url: &str, peers: &str, options: &str) -> Process {
    let line = format!(
        "--data-dir etcd --listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls {peers} \
         --initial-advertise-peer-urls {peers} --initial-cluster default={peers} {options}"
    );
    let mut command = Command::new("etcd");
    command.args(line.split_whitespace()).current_dir(desk.path("")).stderr(Stdio::null());
    Process(command.spawn().expect("scripts/test installs etcd"))
}

/// The first endpoint is dead.
fn name(desk: &Desk, url: &str, more: &str) {
    std::fs::create_dir_all(desk.path("cluster")).unwrap();
    let dead = free_address();
    desk.write(
        "cluster/cluster.toml",
        format!("[etcd]\nendpoints = [\"http://{dead}\", \"{url}\"]\n{more}"),
    );
}

fn node(desk: &Desk, server: usize) -> Process {
    desk.node(server, "--listen 0 --log-level error")
}

fn has_servers(desk: &Desk, servers: &[u16]) -> bool {
    let status = desk.run(&format!("status {CLUSTER}"));
    status.status == Some(0) && desk.states("server") == servers
}

#[test]
fn servers_find_each_other_grow_and_move_through_etcd_and_reads_outlast_it() {
    let desk = Desk::with_plan("1");
    let [url, peers] = [0; 2].map(|_| format!("http://{}", free_address()));
    name(&desk, &url, "");
    desk.fails(&format!("status {CLUSTER}"), 1, "etcd does not answer");
    // While etcd is down, so that this process leaves nothing in the user's cache.
    let store = Cluster::read(&desk.path("cluster/cluster.toml")).unwrap().etcd().unwrap().clone();
    let origin = Plan::read(&desk.path("plan")).unwrap().id().0;
    let mut keeper = etcd(&desk, &url, &peers, "");
    eventually(|| desk.run(&format!("status {CLUSTER}")).err.contains("no server has registered"));
    let mut nodes = Vec::from_iter((0..3).map(|server| {
        desk.ok(&format!("load social plan --server {server} --data cluster/server-{server}"));
        node(&desk, server)
    }));
    eventually(|| has_servers(&desk, &[0, 1, 2]));
    let ask =
        || Vec::from_iter(desk.query("is2", 0..40).into_iter().map(|line| line["rows"].clone()));
    eventually(|| desk.states("lag_micros").iter().all(|lag| lag.is_number()));
    let before = ask();

    desk.ok("load social plan --server 1 --data twin");
    desk.fails(&format!("node {CLUSTER} --server 1 --data twin --listen 0"), 2, "runs already");

    // Server 1 comes back on another port, server 3 joins, and the lead leaves.
    nodes[1].end_by(Signal::KILL);
    nodes[1] = node(&desk, 1);
    nodes.push(node(&desk, 3));
    eventually(|| has_servers(&desk, &[0, 1, 2, 3]));
    desk.ok("reshard social plan --servers 4 --out four");
    desk.ok("reshard social four --remove 0 --out next");
    let path = desk.path("cluster/cluster.toml");
    let text = std::fs::read_to_string(&path).unwrap();
    let mut slow = desk.spawn(&format!("apply next {CLUSTER} --rate 1KiB"));
    eventually(|| desk.states("apply")[1].is_object());
    desk.fails(&format!("apply plan {CLUSTER}"), 1, "has the lock in etcd");
    desk.ok(&format!("apply --cancel {CLUSTER}"));
    slow.0.wait().unwrap();
    desk.ok(&format!("apply next {CLUSTER} --rate 64MiB"));
    assert!(has_servers(&desk, &[1, 2, 3]) && std::fs::read_to_string(&path).unwrap() == text);
    let is_published = || {
        let state = store.published(origin).ok().flatten();
        state.is_some_and(|state| (state.epoch, &state.members[..]) == (2, &[1, 2, 3]))
    };
    eventually(is_published);
    assert_eq!(ask(), before);

    signal(keeper.0.id(), Signal::STOP);
    assert_eq!(ask(), before);
    keeper.end_by(Signal::KILL);
    desk.write("one.jsonl", r#"{"op": "add", "label": "Person", "id": 9000001}"#);
    desk.ok(&format!("write {CLUSTER} one.jsonl --wait"));
    desk.fails(&format!("apply next {CLUSTER}"), 1, "etcd does not answer");
    nodes[2].end_by(Signal::KILL);
    nodes[2] = desk.node(2, "--log-level error");
    eventually(|| has_servers(&desk, &[1, 2, 3]));
    assert_eq!(ask(), before);

    let _keeper = etcd(&desk, &url, &peers, "");
    eventually(is_published);
    desk.ok("plan social --workload snb-short --servers 1 --bound 0 --out other");
    desk.ok("load social other --server 0 --data other-0");
    desk.fails(
        &format!("node {CLUSTER} --server 0 --data other-0 --listen 0"),
        2,
        "belongs to another cluster",
    );
}

/// The exit status of `status` on a machine that has never seen the cluster, and its servers.
fn newcomers_status(desk: &Desk) -> (Option<i32>, Vec<Value>) {
    let cache = tempfile::tempdir().unwrap();
    let mut command = desk.command(&format!("status {CLUSTER} --json"));
    let output = command.env("XDG_CACHE_HOME", cache.path()).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
    let servers = report["servers"].as_array().into_iter().flatten();
    (output.status.code(), servers.map(|server| server["server"].clone()).collect())
}

#[test]
fn a_cluster_fills_an_etcd_that_has_come_back_empty_or_older() {
    let desk = Desk::with_plan("1");
    let [url, peers] = [0; 2].map(|_| format!("http://{}", free_address()));
    name(&desk, &url, "");
    let mut keeper = etcd(&desk, &url, &peers, "");
    let mut nodes = Vec::from_iter((0..3).map(|server| {
        desk.ok(&format!("load social plan --server {server} --data cluster/server-{server}"));
        node(&desk, server)
    }));
    let newcomer_sees = |status: i32| {
        eventually(|| {
            let seen = newcomers_status(&desk);
            seen.0 == Some(status) && seen.1 == [0, 1, 2, 3]
        });
    };
    eventually(|| has_servers(&desk, &[0, 1, 2]));
    nodes.push(node(&desk, 3));
    newcomer_sees(0);
    let mut restart_etcd = |change_data: &dyn Fn()| {
        keeper.end_by(Signal::KILL);
        change_data();
        keeper = etcd(&desk, &url, &peers, "");
    };
    let empty = || std::fs::remove_dir_all(desk.path("etcd")).unwrap();
    restart_etcd(&empty);
    newcomer_sees(0);

    // It goes back to a time when server 1 had another port.
    restart_etcd(&|| {
        let copied =
            Command::new("cp").args(["-a", "etcd", "old"]).current_dir(desk.path("")).status();
        assert!(copied.unwrap().success());
    });
    nodes[1].end_by(Signal::KILL);
    nodes[1] = node(&desk, 1);
    newcomer_sees(0);
    restart_etcd(&|| {
        empty();
        std::fs::rename(desk.path("old"), desk.path("etcd")).unwrap();
    });
    newcomer_sees(0);

    // Server 2 is down meanwhile, and then starts with nothing that says where to listen.
    nodes[2].end_by(Signal::KILL);
    restart_etcd(&empty);
    newcomer_sees(1);
    nodes[2] = desk.node(2, "--log-level error");
    newcomer_sees(0);

    // So do they all, which leaves only what this machine remembers.
    nodes.clear();
    restart_etcd(&empty);
    eventually(|| post(&url, "kv/range", r#"{"key": "YQ=="}"#));
    nodes.push(desk.node(3, "--log-level error"));
    eventually(|| newcomers_status(&desk).1 == [3]);
    nodes.extend((0..3).map(|server| desk.node(server, "--log-level error")));
    newcomer_sees(0);
}

/// Whether etcd has done it.
fn post(url: &str, route: &str, body: &str) -> bool {
    let Ok(mut stream) = TcpStream::connect(url.trim_start_matches("http://")) else {
        return false;
    };
    let request =
        format!("POST /v3/{route} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    let mut reply = String::new();
    _ = stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut reply));
    reply.contains("\"header\"")
}

fn turn_authentication_on(url: &str) {
    eventually(|| post(url, "auth/user/add", r#"{"name": "root", "password": "x"}"#));
    assert!(post(url, "auth/role/add", r#"{"name": "root"}"#));
    assert!(post(url, "auth/user/grant", r#"{"user": "root", "role": "root"}"#));
    assert!(post(url, "auth/enable", "{}"));
}

#[test]
fn a_gateway_that_is_off_and_authentication_that_is_on_are_named() {
    let desk = Desk::new();
    let [url, peers] = [0; 2].map(|_| format!("http://{}", free_address()));
    name(&desk, &url, "");
    let is_named = |cause: &str| {
        eventually(|| desk.run(&format!("status {CLUSTER}")).err.contains(cause));
        desk.fails(&format!("node {CLUSTER} --server 0 --data none"), 2, cause);
    };
    let keeper = etcd(&desk, &url, &peers, "--enable-grpc-gateway=false");
    is_named("has its JSON gateway off");
    drop(keeper);
    let _keeper = etcd(&desk, &url, &peers, "");
    turn_authentication_on(&url);
    is_named("has authentication on");
}

#[test]
fn a_bad_table_names_its_fault() {
    let desk = Desk::new();
    for (table, cause) in [
        ("endpoints = []", "needs endpoints"),
        ("endpoints = [\"127.0.0.1:1\"]", "needs endpoints"),
        ("endpoints = [\"https://127.0.0.1:1\"]", "needs a `ca`"),
        ("endpoints = [\"https://127.0.0.1:1\"]\nca = \"c.toml\"", "no certificate"),
        ("endpoints = [\"http://127.0.0.1:1\"]\nkey = \"k\"", "both `cert` and `key`"),
        ("endpoint = \"x\"", "unknown field"),
    ] {
        desk.write("c.toml", format!("[etcd]\n{table}"));
        desk.fails("status --cluster c.toml", 2, cause);
    }
}

#[test]
fn etcd_can_ask_for_a_certificate() {
    let desk = Desk::new();
    desk.ok("certs --dir certs --servers 1");
    let ca = std::fs::read_to_string(desk.path("certs/ca.crt")).unwrap();
    let key =
        rcgen::KeyPair::from_pem(&std::fs::read_to_string(desk.path("certs/ca.key")).unwrap())
            .unwrap();
    let (issuer, own) =
        (rcgen::Issuer::from_ca_cert_pem(&ca, key).unwrap(), rcgen::KeyPair::generate().unwrap());
    let signed = rcgen::CertificateParams::new(["127.0.0.1".into()])
        .unwrap()
        .signed_by(&own, &issuer)
        .unwrap();
    desk.write("etcd.crt", signed.pem());
    desk.write("etcd.key", own.serialize_pem());
    let (url, peers) =
        (format!("https://{}", free_address()), format!("http://{}", free_address()));
    let options = "--cert-file etcd.crt --key-file etcd.key --trusted-ca-file certs/ca.crt --client-cert-auth";
    let mut keeper = etcd(&desk, &url, &peers, options);
    let with_certificate =
        "ca = \"../certs/ca.crt\"\ncert = \"../certs/admin.crt\"\nkey = \"../certs/admin.key\"";
    name(&desk, &url, with_certificate);
    eventually(|| desk.run(&format!("status {CLUSTER}")).err.contains("no server has registered"));
    name(&desk, &url, "ca = \"../certs/ca.crt\"");
    desk.fails(&format!("status {CLUSTER}"), 1, "etcd does not answer");

    // With authentication on, etcd refuses a certificate in other words than it does no user.
    keeper.end_by(Signal::TERM);
    let plain = url.replace("https", "http");
    keeper = etcd(&desk, &plain, &peers, "");
    turn_authentication_on(&plain);
    keeper.end_by(Signal::TERM);
    let _keeper = etcd(&desk, &url, &peers, options);
    name(&desk, &url, with_certificate);
    eventually(|| desk.run(&format!("status {CLUSTER}")).err.contains("has authentication on"));
}
