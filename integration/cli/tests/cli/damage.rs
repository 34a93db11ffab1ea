//! Stores whose files are damaged, as an operator meets them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{CLUSTER, Desk, eventually, int};
use crate::losses::{edges, ring, write};

const STORE: &str = "cluster/server-0";

fn files(desk: &Desk) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = desk.path(STORE).read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
}

fn with_ending(desk: &Desk, ending: &str) -> Vec<PathBuf> {
    Vec::from_iter(files(desk).into_keys().filter(|path| path.extension() == Some(ending.as_ref())))
}

fn flip(path: &PathBuf, at: impl Fn(usize) -> usize) {
    let mut bytes = std::fs::read(path).unwrap();
    let at = at(bytes.len());
    bytes[at] ^= 1;
    std::fs::write(path, bytes).unwrap();
}

/// Checks that a node or a load refuses the store for `cause`, again and again, and changes no file.
#[track_caller]
fn is_refused(desk: &Desk, cause: &str) {
    let before = files(desk);
    for _ in 0..2 {
        let mut node = desk.command(&format!("node {CLUSTER} --server 0 --data {STORE}"));
        let mut node =
            crate::harness::Process(node.stderr(std::process::Stdio::piped()).spawn().unwrap());
        eventually(|| node.0.try_wait().unwrap().is_some());
        let said = std::io::read_to_string(node.0.stderr.take().unwrap()).unwrap();
        assert!(said.contains("is damaged") && said.contains(cause), "{said}");
    }
    desk.fails(&format!("load ring.txt plan --server 0 --data {STORE} --replace"), 2, cause);
    assert!(files(desk) == before);
}

#[test]
fn a_store_that_lacks_its_current_file_is_left_alone_and_salvaged_whole() {
    let (desk, up) = ring();
    write(&desk, &[json!({ "op": "add", "from": 0, "to": 7 })]);
    let expected = edges(&desk);
    up.kill(0);
    std::fs::remove_file(desk.path(STORE).join("CURRENT")).unwrap();
    is_refused(&desk, "CURRENT is missing");
    let report = desk.json(&format!("salvage {STORE} --data new"));
    assert_eq!((&report["lost_writes"], &report["lost_parts"]), (&json!(0), &json!([])));
    let _node = desk.spawn(&format!("node {CLUSTER} --server 0 --data new --log-level error"));
    desk.await_rest();
    assert_eq!(edges(&desk), expected);
}

#[test]
fn a_damaged_or_missing_log_is_refused_and_a_salvage_says_what_is_lost() {
    for options in ["", "--no-sync"] {
        let (desk, up) = ring();
        up.kill(0);
        let mut node = desk.node(0, &format!("--log-level error {options}"));
        for from in (1..=20).map(|round| 30 * round) {
            write(&desk, &[json!({ "op": "add", "from": from, "to": 1 })]);
        }
        let acknowledged = int(&desk.states("writes")[0]);
        node.end_by(if options.is_empty() { Signal::KILL } else { Signal::TERM });
        let [log] = &with_ending(&desk, "log")[..] else { panic!("a small store has one log") };
        let name = log.file_name().unwrap().to_str().unwrap();
        std::fs::rename(log, desk.path("aside")).unwrap();
        is_refused(&desk, &format!("{name} is missing"));
        std::fs::rename(desk.path("aside"), log).unwrap();
        flip(log, |len| len / 2);
        is_refused(&desk, name);

        desk.fails(&format!("salvage {STORE} --data cluster"), 2, "is not empty");
        let report = desk.json(&format!("salvage {STORE} --data new"));
        let _node = desk.spawn(&format!("node {CLUSTER} --server 0 --data new --log-level error"));
        desk.await_rest();
        let kept = Vec::from_iter(edges(&desk).into_iter().filter(|edge| edge.0 >= 30));
        assert!((1..20).contains(&kept.len()) && kept.last() == Some(&(30 * kept.len() as i64, 1)));
        assert_eq!(int(&report["lost_writes"]), acknowledged / 20 * (20 - kept.len() as i64));
        desk.ok(&format!("check {CLUSTER}"));
    }
}

#[test]
fn a_damaged_table_fails_backup_and_check_and_a_backup_that_has_one_is_not_restored() {
    let desk = Desk::with_plan("1");
    let _up = desk.up("social plan");
    desk.ok(&format!("backup {CLUSTER} --server 0 --out good"));
    // The running node has the block in its cache.
    desk.dump();
    let tables = with_ending(&desk, "sst");
    let table = tables.iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    let name = table.file_name().unwrap().to_str().unwrap();
    flip(table, |len| len / 2);
    desk.fails(&format!("backup {CLUSTER} --out bad"), 1, name);
    assert_eq!(desk.path("bad").read_dir().unwrap().count(), 0);
    let out = desk.fails(&format!("check {CLUSTER} --repair --json"), 1, name);
    let damage = &serde_json::from_str::<Value>(&out).unwrap()["damage"][0];
    assert_eq!(
        (&damage["family"], &damage["repaired"]),
        (&json!("hopbound.originals"), &json!(false))
    );

    // The first release made such backups, with checksums of the damaged bytes.
    let bytes = std::fs::read(table).unwrap();
    let index = std::fs::read(desk.path("good/server-0/backup.json")).unwrap();
    let mut index: Value = serde_json::from_slice(&index).unwrap();
    index.as_object_mut().unwrap().remove("checksum");
    let entry = index["files"].as_array_mut().unwrap().iter_mut().find(|own| own["name"] == name);
    entry.unwrap()["xxh3"] = format!("{:016x}", xxhash_rust::xxh3::xxh3_64(&bytes)).into();
    desk.write("good/server-0/backup.json", index.to_string());
    desk.write(&format!("good/server-0/{name}"), bytes);
    desk.fails("restore good --server 0 --data new", 2, "checksum mismatch");
}

#[test]
fn a_lock_that_cannot_be_written_is_not_called_in_use() {
    let (desk, up) = ring();
    let load = format!("load ring.txt plan --server 0 --data {STORE}");
    desk.fails(&load, 2, "in use by another process");
    up.kill(0);
    // Root can write to any file, but not to a folder.
    std::fs::remove_file(desk.path(STORE).join("LOCK")).unwrap();
    std::fs::create_dir(desk.path(STORE).join("LOCK")).unwrap();
    desk.fails(&format!("node {CLUSTER} --server 0 --data {STORE}"), 2, "LOCK: Is a directory");
}
