use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::applying::two_plans;
use crate::harness::{CLUSTER, Desk, Process, Up, eventually, int, text_of};

const PATIENCE: Option<Duration> = Some(Duration::from_secs(60));

/// Server 0, with its metrics on a free port and its log in a file.
struct Watched<'a> {
    desk: &'a Desk,
    process: Process,
    address: String,
}

impl<'a> Watched<'a> {
    /// Takes the place of the node that `up` started.
    fn start(desk: &'a Desk, up: &Up, options: &str) -> Self {
        up.kill(0);
        let mut command = desk.command(&format!(
            "node {CLUSTER} --server 0 --data cluster/server-0 --metrics 0 --log-format json {options}"
        ));
        let child = command.stderr(File::create(desk.path("log")).unwrap()).spawn().unwrap();
        let mut node = Self { desk, process: Process(child), address: String::new() };
        node.address = node.logs("starting")["metrics"].as_str().unwrap().into();
        assert!(node.address.starts_with("127.0.0.1:"));
        node.logs("serving");
        node
    }

    /// The events so far that have this message. Every line must be JSON.
    fn events(&self, message: &str) -> Vec<Value> {
        let log = text_of(&self.desk.path("log"));
        let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let events = lines.map(|line| serde_json::from_str::<Value>(line).expect(line));
        events.filter(|event| event["message"] == message).collect()
    }

    /// Waits for the first event that has this message.
    #[track_caller]
    fn logs(&self, message: &str) -> Value {
        eventually(|| !self.events(message).is_empty());
        self.events(message).remove(0)
    }

    fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(PATIENCE).unwrap();
        stream
    }

    /// The status and the body.
    fn send(&self, request: &str) -> (u16, String) {
        let (mut stream, mut reply) = (self.connect(), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.into())
    }

    fn get(&self, path: &str) -> (u16, String) {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"))
    }

    /// The sum of the series that begin so, after `hopbound_`.
    fn sum(&self, series: &str) -> f64 {
        let (text, series) = (self.get("/metrics").1, format!("hopbound_{series}"));
        let lines = text.lines().filter(|line| line.starts_with(&series));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// The metrics, with which `promtool` finds no fault.
    #[track_caller]
    fn checked(&self) -> String {
        let (status, text) = self.get("/metrics");
        assert_eq!(status, 200);
        self.desk.write("metrics", &text);
        let input = File::open(self.desk.path("metrics")).unwrap();
        succeeds(Command::new("promtool").args(["check", "metrics"]).stdin(input));
        text
    }
}

#[track_caller]
fn succeeds(command: &mut Command) {
    let output = command.output().expect("scripts/test installs promtool");
    let said = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&said));
}

fn project_file(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// The path 0 → 1 → 2 on three servers by remainder, with the query `next`.
fn chain(options: &str) -> Desk {
    let desk = Desk::new();
    std::fs::create_dir(desk.path("graph")).unwrap();
    desk.write("graph/A.csv", "id,name\n0,a\n1,b\n2,c\n");
    desk.write("graph/A_e_A.csv", "from,to\n0,1\n1,2\n");
    desk.write("q.cypher", "// name: next\nMATCH (:A {id: $root})-[:e]->(b) RETURN b.name;");
    plan(&desk, &format!("--workload q.cypher --out plan {options}"));
    desk
}

fn plan(desk: &Desk, options: &str) {
    desk.ok(&format!("plan graph --servers 3 --sharding modulo {options}"));
}

#[test]
fn the_counts_are_as_worked_out_by_hand_and_follow_the_plan() {
    let desk = chain("--bound 1");
    let up = desk.up("graph plan");
    let node = Watched::start(&desk, &up, "");
    let lookups = || {
        ["original", "replica", "remote"]
            .map(|kind| node.sum(&format!("lookups_total{{kind=\"{kind}")))
    };
    desk.query("next", [0, 0, 3]);
    node.checked();
    assert_eq!(lookups(), [2.0, 0.0, 2.0]);
    assert_eq!(node.sum(r#"query_duration_seconds_count{query="next"}"#), 3.0);
    assert_eq!(node.sum(r#"query_hops_bucket{query="next",le="0"}"#), 1.0);
    assert_eq!(node.sum(r#"query_hops_bucket{query="next",le="1"}"#), 3.0);
    assert_eq!([node.sum("cache_hits_total"), node.sum("cache_misses_total")], [3.0, 2.0]);
    assert_eq!([node.sum("vertices"), node.sum("replicas")], [1.0, 0.0]);
    assert!(node.sum("column_family_bytes") > 0.0);

    plan(&desk, "--workload q.cypher --bound 0 --out tight");
    desk.ok(&format!("apply tight {CLUSTER}"));
    desk.query("next", [0]);
    assert_eq!(lookups(), [3.0, 1.0, 2.0]);
    assert_eq!([node.sum("query_roots_total"), node.sum("epoch")], [4.0, 1.0]);

    desk.write("trace.jsonl", json!({"query": "a \"b\"\\\né", "path": [0, 1]}).to_string());
    plan(&desk, "--workload trace.jsonl --bound 0 --out traced");
    desk.ok(&format!("apply traced {CLUSTER}"));
    let text = node.checked();
    assert!(text.contains(r#"{query="a \"b\"\\\né"}"#) && !text.contains("\"next\""), "{text}");
}

#[test]
fn a_peer_that_is_away_shows_in_failures_lag_and_a_short_log() {
    let desk = chain("--bound 1");
    let up = desk.up("graph plan");
    up.kill(1);
    let mut node = Watched::start(&desk, &up, "");
    for _ in 0..20 {
        desk.fails(&format!("query next {CLUSTER} --root 0"), 1, "server 1");
    }
    node.checked();
    assert_eq!(node.sum(r#"query_failures_total{query="next",reason="peer"}"#), 20.0);
    assert_eq!(node.sum(r#"replica_lag_seconds{peer="1"}"#), f64::INFINITY);
    assert_eq!(node.logs("peer unheard")["peer"], 1);
    assert_eq!(node.get("/readyz"), (200, "ready\n".into()));

    let _back = desk.node(1, "");
    assert_eq!(node.logs("peer heard again")["peer"], 1);
    assert!(node.process.end_by(Signal::TERM).success());
    let failures = node.events("queries failed");
    assert_eq!(failures.iter().map(|event| int(&event["count"])).sum::<i64>(), 20);
    assert!(failures.len() < 20 && node.events("stopped").len() == 1);
}

#[test]
fn an_unmet_repair_and_the_violation_that_follows_are_told() {
    let desk = chain("--bound 0 --capacity 300");
    let up = desk.up("graph plan");
    let node = Watched::start(&desk, &up, "");
    let vertex = json!({"op": "add", "id": 7, "properties": {"name": "x".repeat(300)}});
    desk.write("changes", format!("{vertex}\n{}\n", json!({"op": "add", "from": 0, "to": 7})));
    desk.fails(&format!("write {CLUSTER} changes --wait"), 1, "server 0 is at its capacity");
    desk.query("next", [0]);
    assert_eq!(node.sum(r#"bound_violations_total{query="next"}"#), 1.0);
    assert_eq!(node.logs("no room for repairs")["replicas"], 1);
    assert_eq!(node.sum("unmet_repairs"), 1.0);
    let event = node.logs("bound violated");
    assert_eq!((&event["query"], int(&event["hops"])), (&json!("next"), 1));
}

#[test]
fn a_trimmed_log_is_told_until_its_peer_is_restored() {
    let desk = chain("--bound 0");
    let up = desk.up("graph plan");
    let node = Watched::start(&desk, &up, "--log-limit 2KiB");
    desk.write("changes", json!({"op": "add", "from": 2, "to": 0}).to_string());
    desk.ok(&format!("write {CLUSTER} changes --wait"));
    up.kill(2);
    for letter in ["x", "y", "z"] {
        let change = json!({"op": "set", "id": 0, "properties": {"name": letter.repeat(900)}});
        desk.write("changes", change.to_string());
        desk.ok(&format!("write {CLUSTER} changes"));
    }
    assert_eq!((int(&node.logs("log trimmed")["peer"]), node.sum("trimmed_peers")), (2, 1.0));
    let _back = desk.node(2, "");
    assert_eq!(node.logs("trimmed peer restored")["peer"], 2);
}

#[test]
fn a_node_with_a_fault_is_alive_and_not_ready() {
    let desk = chain("--bound 0");
    let up = desk.up("graph plan");
    desk.write("changes", json!({"op": "set", "id": 1, "properties": {"name": "B"}}).to_string());
    desk.ok(&format!("write {CLUSTER} changes --wait"));
    let node = Watched::start(&desk, &up, "");
    up.kill(1);
    desk.ok("load graph plan --server 1 --data cluster/server-1 --replace");
    let _anew = desk.node(1, "");
    assert_eq!(node.logs("fault")["level"], "ERROR");
    let (status, reason) = node.get("/readyz");
    assert!(status == 503 && reason.contains("is older than"), "{reason}");
    assert_eq!((node.get("/healthz").0, node.sum("fault")), (200, 1.0));
}

#[test]
fn a_move_shows_its_progress_and_the_manual_lists_every_metric() {
    let desk = two_plans();
    let up = desk.up("social plan");
    let node = Watched::start(&desk, &up, "");
    let _slow = desk.spawn(&format!("apply tight {CLUSTER} --rate 10KiB"));
    eventually(|| node.events("move phase").iter().any(|event| event["phase"] == "copying"));
    eventually(|| node.sum("move_items_done") > 0.0);
    let text = node.checked();
    assert!(text.contains(r#"phase="copying"} 1"#) && node.sum("move_epoch") == 1.0);

    let manual = text_of(&project_file("docs/monitoring.md"));
    let rules = text_of(&project_file("deploy/alerts.yml"));
    let kinds = text.lines().filter_map(|line| line.strip_prefix("# TYPE "));
    let names = Vec::from_iter(kinds.flat_map(|line| line.split(' ').next()));
    for name in &names {
        assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}");
    }
    for word in rules.split(|letter: char| !letter.is_alphanumeric() && letter != '_') {
        assert!(!word.starts_with("hopbound_") || names.contains(&word), "there is no {word}");
    }

    desk.ok(&format!("apply --cancel {CLUSTER}"));
    assert_eq!(node.logs("move ended")["epoch"], 1);
    eventually(|| node.sum("move_info") == 0.0);
}

#[test]
fn a_certificates_end_and_an_unreadable_revocation_list_show() {
    let desk = chain("--bound 0");
    let up = desk.up("graph plan");
    desk.ok("certs --dir cluster/certs --servers 3 --days 10");
    let plain = text_of(&desk.path("cluster/cluster.toml"));
    desk.write("cluster/cluster.toml", plain + "\n[tls]\ndir = \"certs\"\n");
    let node = Watched::start(&desk, &up, "");
    let days_left = || {
        let seconds = node.sum("certificate_expiry_time_seconds") - node.sum("start_time_seconds");
        (seconds / 86_400.0).round()
    };
    assert!(node.checked().contains("\nhopbound_certificate_reload_failed 0\n"));
    assert_eq!(days_left(), 10.0);

    desk.write("cluster/certs/revoked.crl", "-----BEGIN X509 CRL-----\nMIIB");
    eventually(|| node.sum("certificate_reload_failed") == 1.0);
    std::fs::remove_file(desk.path("cluster/certs/revoked.crl")).unwrap();
    desk.ok("certs --dir cluster/certs --renew node-0 --days 50");
    eventually(|| node.sum("certificate_reload_failed") == 0.0 && days_left() == 50.0);
}

#[test]
fn bad_and_idle_connections_are_turned_away_and_keep_nobody_out() {
    let desk = chain("--bound 0");
    let up = desk.up("graph plan");
    let mut node = Watched::start(&desk, &up, "");
    assert_eq!(node.get("/healthz?verbose"), (200, "alive\n".into()));
    assert_eq!(node.send("HEAD /metrics HTTP/1.0\r\n\r\n"), (200, String::new()));
    assert_eq!(node.get("/other").0, 404);
    assert_eq!(node.get(&"/long".repeat(2000)).0, 431);
    assert_eq!(node.send("POST /metrics HTTP/1.1\r\n\r\n").0, 405);
    assert_eq!(node.send("\u{16}\u{3}\u{1}").0, 400);

    let mut idle = Vec::from_iter((0..100).map(|_| node.connect()));
    idle[99].write_all(b"GET /met").unwrap();
    assert_eq!(node.get("/readyz").0, 200);
    assert!(idle.iter_mut().all(|stream| stream.read(&mut [0]).unwrap() == 0));
    let _open = node.connect();
    assert!(node.process.end_by(Signal::TERM).success());
}

#[test]
fn metrics_beyond_loopback_are_refused_in_either_format_of_the_log() {
    let desk = Desk::new();
    let node = "node --cluster none --server 0 --data none --metrics 0.0.0.0:0";
    desk.fails(node, 2, "--insecure-metrics");
    let event: Value =
        serde_json::from_str(&desk.run(&format!("{node} --log-format json")).err).unwrap();
    assert!(event["error"].as_str().unwrap().contains("beyond loopback"));
}

#[test]
fn systemd_hears_when_a_node_serves_and_when_it_stops() {
    let desk = chain("--bound 0");
    let up = desk.up("graph plan");
    up.kill(0);
    let socket = UnixDatagram::bind(desk.path("notify")).unwrap();
    socket.set_read_timeout(PATIENCE).unwrap();
    let hear = || {
        let mut message = [0; 64];
        let len = socket.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).trim().to_owned()
    };
    let mut command = desk.command(&format!("node {CLUSTER} --server 0 --data cluster/server-0"));
    let mut node = Process(command.env("NOTIFY_SOCKET", desk.path("notify")).spawn().unwrap());
    assert_eq!(hear(), "READY=1");
    desk.query("next", [0]);
    assert!(node.end_by(Signal::TERM).success());
    assert_eq!(hear(), "STOPPING=1");
}

#[test]
fn the_alert_rules_are_valid() {
    succeeds(
        Command::new("promtool").args(["check", "rules"]).arg(project_file("deploy/alerts.yml")),
    );
}
