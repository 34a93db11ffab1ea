//! Real processes that are killed, and a disk that is full.

use std::process::Command;

use rustix::process::Signal;

use crate::applying::{is_copying, two_plans};
use crate::harness::{CLUSTER, Desk, Process, Up, eventually, int};

/// Kills a node of `up`, or the one that has taken its place.
fn kill(up: &Up, by_hand: &mut Option<Process>, server: usize) {
    match by_hand.take() {
        Some(mut node) => _ = node.end_by(Signal::KILL),
        None => up.kill(server),
    }
}

/// New persons from `first` on, of which each knows the one before.
fn persons(first: i64, count: i64) -> String {
    let person = |id: i64| {
        format!(
            "{{\"op\":\"add\",\"label\":\"Person\",\"id\":{id},\"properties\":{{\"firstName\":\"{:x}\"}}}}\n\
             {{\"op\":\"add\",\"type\":\"knows\",\"from\":{id},\"to\":{}}}\n",
            id.wrapping_mul(0x1e37_79b9_7f4a_7c15),
            if id == first { 0 } else { id - 1 }
        )
    };
    (first..first + count).map(person).collect()
}

#[test]
fn writes_are_whole_after_each_node_has_been_killed_amid_them() {
    const COUNT: i64 = 60_000;
    let desk = Desk::with_plan("0");
    let up = desk.up("social plan");
    let before = desk.dump();
    desk.write("changes", persons(1_000_000, COUNT));
    let mut writer = desk.spawn(&format!("write {CLUSTER} changes --wait"));
    let (mut nodes, mut amid) = ([None, None, None], 0);
    for (round, server) in (1..).zip([1, 0, 2, 1]) {
        let vertices =
            || desk.states("vertices").iter().filter_map(|own| own.as_i64()).sum::<i64>();
        eventually(|| vertices() > int(&before["vertices"]) + round * COUNT / 8);
        kill(&up, &mut nodes[server], server);
        amid += usize::from(writer.0.try_wait().unwrap().is_none());
        nodes[server] = Some(desk.node(server, ""));
    }
    assert!(writer.0.wait().unwrap().success() && amid > 0);
    let after = desk.dump();
    assert_eq!(
        ["vertices", "edges"].map(|what| int(&after[what]) - int(&before[what])),
        [COUNT; 2]
    );
    let answers = desk.query("is3 --batch 10000", 1_000_001..1_000_000 + COUNT - 1);
    let is_whole = |rows: &serde_json::Value| rows[0][1].is_string() && rows[1][1].is_string();
    assert!(answers.iter().all(|line| line["hops"] == 0 && is_whole(&line["rows"])));
}

#[test]
fn a_move_goes_on_after_its_nodes_and_its_command_have_been_killed() {
    let desk = two_plans();
    let up = desk.up("social plan");
    let rows =
        || Vec::from_iter(desk.query("is2", 0..40).into_iter().map(|line| line["rows"].clone()));
    let (before, mut nodes) = (rows(), [None, None, None]);
    let mut first = desk.spawn(&format!("apply tight {CLUSTER} --rate 200KiB"));
    for server in [0, 2] {
        eventually(|| is_copying(&desk));
        let done = int(&desk.states("apply")[server]["done"]);
        kill(&up, &mut nodes[server], server);
        nodes[server] = Some(desk.node(server, ""));
        eventually(|| desk.states("apply")[server].is_object());
        assert!(int(&desk.states("apply")[server]["done"]) >= done);
    }
    first.end_by(Signal::KILL);
    desk.ok(&format!("apply tight {CLUSTER}"));
    desk.dump();
    assert!(desk.ok("export dump/plan") == desk.ok("export tight") && rows() == before);
}

/// The node's disk is a small tmpfs, in a mount namespace of its own.
#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs namespaces"]
fn a_full_disk_is_an_error_and_loses_nothing_in_namespaces() {
    let desk = Desk::with_plan("0");
    let up = desk.up("social plan");
    let before = desk.dump();
    up.kill(1);
    let script = format!(
        "mkdir disk && mount -t tmpfs -o size=200m none disk && cp -r cluster/server-1 disk && \
         exec \"$0\" node {CLUSTER} --server 1 --data disk/server-1 --memory 16MiB"
    );
    let mut command = Command::new("unshare");
    command.args(["-rm", "sh", "-c", &script, env!("CARGO_BIN_EXE_hopbound")]);
    let node = Process(command.current_dir(desk.path("")).spawn().unwrap());
    desk.write("few", persons(1_000_000, 100));
    desk.ok(&format!("write {CLUSTER} few --wait"));

    let filler = format!("/proc/{}/cwd/disk/filler", node.0.id());
    assert!(std::fs::write(&filler, vec![1; 200 << 20]).is_err());
    // RocksDB has set room aside for its log, so the first writes can still fit.
    let attempt = |round: i64| {
        desk.write("many", persons(2_000_000 + round * 30_000, 30_000));
        (round, desk.run(&format!("write {CLUSTER} many --timeout 3s")))
    };
    let (rounds, failed) = (1..=10).map(attempt).find(|ended| ended.1.status != Some(0)).unwrap();
    assert!(failed.status == Some(1) && failed.err.contains("server 1"), "{}", failed.err);
    desk.fails(&format!("status {CLUSTER}"), 1, "No space left");
    assert!(desk.query("is1", 0..40).iter().all(|line| line["rows"][0].is_array()));

    std::fs::remove_file(filler).unwrap();
    eventually(|| desk.run(&format!("status {CLUSTER}")).status == Some(0));
    desk.ok(&format!("write {CLUSTER} many --resume {} --wait", failed.token()));
    let after = desk.dump();
    assert_eq!(
        ["vertices", "edges"].map(|what| int(&after[what]) - int(&before[what])),
        [100 + rounds * 30_000; 2]
    );
}
