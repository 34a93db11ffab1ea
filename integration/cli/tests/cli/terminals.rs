//! Text from a graph, a file's name or another server cannot steer the terminal that shows it.

use std::fs::File;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::harness::{CLUSTER, Desk, Process, eventually, text_of};

/// An escape, its one-character form, a delete, and two that turn the text after them round.
const HARMFUL: &str = "\u{1b}\u{9b}\u{7f}\u{202e}\u{2067}";
const SPELT_OUT: &str = r"\u{1b}\u{9b}\u{7f}\u{202e}\u{2067}";

#[track_caller]
fn is_harmless(text: &str) {
    assert!(!text.contains(|c| HARMFUL.contains(c)), "{text:?}");
}

#[track_caller]
fn is_spelt_out(text: &str) {
    is_harmless(text);
    assert!(text.contains(SPELT_OUT), "{text:?}");
}

/// A ring in which each id has those characters.
fn ring() -> Desk {
    let desk = Desk::new();
    let edges = (0..8).map(|at| format!("v{at}{HARMFUL}x,v{}{HARMFUL}x\n", (at + 1) % 8));
    desk.write("ring.csv", format!("from,to\n{}", String::from_iter(edges)));
    desk.ok("plan ring.csv --workload sample:2,2 --servers 2 --bound 0 --out plan");
    desk
}

#[test]
fn export_spells_them_out_on_a_terminal_and_is_exact_in_a_file() {
    let desk = ring();
    assert!(desk.ok("export plan").contains(HARMFUL));
    // `script` runs a command on a terminal of its own.
    let mut script = Command::new("script");
    script.args(["-qec", "\"$HOPBOUND\" export plan", "/dev/null"]).stdin(Stdio::null());
    script.env("HOPBOUND", env!("CARGO_BIN_EXE_hopbound")).current_dir(desk.path(""));
    is_spelt_out(&String::from_utf8(script.output().unwrap().stdout).unwrap());
}

#[test]
fn tables_and_json_escape_them() {
    let desk = ring();
    let _up = desk.up("ring.csv plan");
    let root = format!("v0{HARMFUL}x");
    let query = format!("query sample {CLUSTER} --root {root}");
    is_spelt_out(&desk.ok(&query));
    let json = desk.ok(&format!("{query} --json"));
    is_harmless(&json);
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["rows"][0][1], root);
}

#[test]
fn errors_in_files_and_in_arguments_do_too() {
    let desk = Desk::new();
    is_spelt_out(&desk.run(&format!("inspect {HARMFUL}")).err);
    let surplus = desk.run("inspect graph \u{202e}\u{9b}");
    is_harmless(&surplus.err);
    assert!(surplus.status == Some(2) && surplus.err.contains(r"\u{202e}\u{9b}"));
}

#[test]
fn so_does_a_nodes_log() {
    let desk = ring();
    desk.ok("load ring.csv plan --server 0 --data store");
    // The log quotes the endpoint of an etcd that does not answer.
    let endpoint = r"http://127.0.0.1:1/\u001b\u009b\u007f\u202e\u2067";
    desk.write("c.toml", format!("[etcd]\nendpoints = [\"{endpoint}\"]"));
    for format in ["text", "json"] {
        let line = format!(
            "node --cluster c.toml --server 0 --data store --listen 0 --log-format {format}"
        );
        let log = File::create(desk.path("log")).unwrap();
        let _node = Process(desk.command(&line).stderr(log).spawn().unwrap());
        eventually(|| text_of(&desk.path("log")).contains("serving"));
        let log = text_of(&desk.path("log"));
        is_harmless(&log);
        assert!(log.contains("202e"), "{log}");
    }
}
