//! Disks that fail for a while or are full, and what must be on them before a command ends.

use std::process::Command;

use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};
use serde_json::json;

use crate::harness::{CLUSTER, Desk, Process, eventually, signal};
use crate::losses::{edges, ring, write};

/// Runs a shell's `script`, in which `$0` is the command, under the program and arguments in `wrapper`.
fn shell(desk: &Desk, wrapper: &[&str], script: &str) -> Process {
    let line = [wrapper, &["sh", "-c", script, env!("CARGO_BIN_EXE_hopbound")]].concat();
    Process(Command::new(line[0]).args(&line[1..]).current_dir(desk.path("")).spawn().unwrap())
}

#[test]
fn writes_go_on_by_themselves_once_an_io_error_has_passed() {
    let (desk, up) = ring();
    up.kill(0);
    let start = format!("node {CLUSTER} --server 0 --data cluster/server-0 --log-level off");
    let node = shell(&desk, &[], &format!("trap '' XFSZ; exec \"$0\" {start}"));
    write(&desk, &[json!({ "op": "add", "from": 30, "to": 1 })]);
    let mut expected = edges(&desk);
    let limit_files = |current| {
        let process = Pid::from_raw(node.0.id().cast_signed());
        prlimit(process, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    };

    limit_files(Some(1));
    desk.write("change", json!({ "op": "add", "from": 33, "to": 1 }).to_string());
    let failed = desk.run(&format!("write {CLUSTER} change"));
    assert!(failed.status == Some(1) && failed.err.contains("File too large"), "{}", failed.err);
    desk.fails(&format!("status {CLUSTER}"), 1, "File too large");
    assert_eq!(desk.query("sample", [30])[0]["rows"][0], json!([1, 30, 1]));

    limit_files(None);
    desk.await_rest();
    desk.ok(&format!("write {CLUSTER} change --resume {} --wait", failed.token()));
    expected.push((33, 1));
    assert_eq!(edges(&desk), expected);
}

#[test]
#[ignore = "needs namespaces"]
fn a_node_starts_on_a_full_disk_and_needs_little_room_to_write_in_namespaces() {
    let (desk, up) = ring();
    write(&desk, &[json!({ "op": "add", "from": 30, "to": 1 })]);
    let mut expected = edges(&desk);
    up.kill(0);
    let script = format!(
        "mkdir disk && mount -t tmpfs -o size=8m none disk && cp -r cluster/server-0 disk && \
         ! cat /dev/zero > disk/filler 2>/dev/null && \
         exec \"$0\" node {CLUSTER} --server 0 --data disk/server-0 --log-level off"
    );
    let node = shell(&desk, &["unshare", "-rm"], &script);
    eventually(|| desk.run(&format!("status {CLUSTER}")).err.contains("No space left"));
    assert_eq!(desk.query("sample", [30])[0]["rows"][0], json!([1, 30, 1]));
    assert_eq!(edges(&desk), expected);

    let filler =
        std::fs::File::options().write(true).open(format!("/proc/{}/cwd/disk/filler", node.0.id()));
    filler.unwrap().set_len(4 << 20).unwrap();
    desk.await_rest();
    write(&desk, &[json!({ "op": "add", "from": 33, "to": 1 })]);
    expected.push((33, 1));
    assert_eq!(edges(&desk), expected);
}

#[test]
fn the_next_backup_or_dump_removes_what_a_killed_one_has_left() {
    let (desk, up) = ring();
    let hidden = |dir: &str| {
        let entries = desk.path(dir).read_dir().into_iter().flatten().flatten();
        entries.filter(|entry| entry.file_name().to_string_lossy().starts_with('.')).count()
    };
    for (killed, dir, next) in [
        ("backup --server 2 --out all/monday", "all/monday", "backup --out all/tuesday"),
        ("dump --out dumps/monday", "dumps", "dump --out dumps/tuesday"),
    ] {
        signal(up.pids()[2], Signal::STOP);
        let mut command = desk.spawn(&format!("{killed} {CLUSTER} --timeout 60s"));
        eventually(|| hidden(dir) == 1);
        command.end_by(Signal::KILL);
        signal(up.pids()[2], Signal::CONT);
        desk.ok(&format!("{next} {CLUSTER}"));
        assert_eq!(hidden(dir), 0, "{killed}");
    }
}

#[test]
fn a_folder_is_synced_after_a_result_has_got_its_name_there() {
    let (desk, _up) = ring();
    let root = desk.path("").canonicalize().unwrap();
    for (line, named, synced) in [
        (
            "plan ring.txt --workload sample:2 --servers 2 --bound 1 --out a/plan".into(),
            "a/plan",
            "a",
        ),
        (format!("dump {CLUSTER} --out b/dump"), "b/dump", "b"),
        (format!("backup {CLUSTER} --server 0 --out c"), "c/server-0", "c"),
        ("restore c --server 0 --data d".into(), "d/HOPBOUND", "d"),
    ] {
        let tracer = ["strace", "-fy", "-o", "calls", "-e", "trace=fsync,openat,/^rename"];
        let script = format!("exec \"$0\" {line} > /dev/null");
        assert!(shell(&desk, &tracer, &script).0.wait().unwrap().success());
        let calls = std::fs::read_to_string(desk.path("calls")).unwrap();
        let syncs = |call: &&str, dir: &std::path::Path| {
            call.contains("fsync(") && call.contains(&format!("<{}>", dir.display()))
        };
        let mut after = calls.lines().skip_while(|call| !call.contains(&format!("{named}\"")));
        assert!(after.any(|call| syncs(&call, &root.join(synced))), "{line}: {calls}");
        assert!(calls.lines().any(|call| syncs(&call, &root)), "{line}: {calls}");
    }
}
