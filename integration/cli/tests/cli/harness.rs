use std::io::{BufRead, BufReader, Read};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use hopbound::{Client, Cluster};
use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::Value;

/// That of [`Desk::up`].
pub(crate) const CLUSTER: &str = "--cluster cluster/cluster.toml";

/// A folder in which commands run. `data` in it leads to the real graphs.
pub(crate) struct Desk(tempfile::TempDir);

pub(crate) struct Outcome {
    pub(crate) status: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Outcome {
    /// What a failed `write` says to resume with.
    pub(crate) fn token(&self) -> &str {
        self.err.split("--resume ").nth(1).expect(&self.err).split(' ').next().unwrap()
    }
}

impl Desk {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn with_data() -> Self {
        let data = std::env::var_os("HOPBOUND_DATA").expect("HOPBOUND_DATA names the real graphs");
        let desk = Self::new();
        std::os::unix::fs::symlink(data, desk.path("data")).unwrap();
        desk
    }

    /// With the generated graph `social`, and its plan `plan` for three servers.
    pub(crate) fn with_plan(bound: &str) -> Self {
        let desk = Self::new();
        desk.ok("generate snb --persons 40 --out social");
        desk.ok(&format!(
            "plan social --workload snb-short --servers 3 --bound {bound} --out plan"
        ));
        desk
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_hopbound"));
        command.args(line.split_whitespace()).current_dir(&self.0).env("TMPDIR", self.0.path());
        command.env("XDG_CACHE_HOME", self.path("cache"));
        command
    }

    pub(crate) fn run(&self, line: &str) -> Outcome {
        let output = self.command(line).output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Outcome { status: output.status.code(), out, err }
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        let outcome = self.run(line);
        assert_eq!(outcome.status, Some(0), "{line}: {}", outcome.err);
        outcome.out
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// Checks that the command ends with `status`, and that its message holds `cause`.
    #[track_caller]
    pub(crate) fn fails(&self, line: &str, status: i32, cause: &str) -> String {
        let outcome = self.run(line);
        assert_eq!(outcome.status, Some(status), "{line}: {}", outcome.err);
        assert!(outcome.err.contains(cause), "{line}: {}", outcome.err);
        outcome.out
    }

    pub(crate) fn spawn(&self, line: &str) -> Process {
        Process(self.command(line).stdout(Stdio::piped()).spawn().unwrap())
    }

    /// Runs `up` with its folder at `cluster`, and waits until it serves.
    pub(crate) fn up(&self, arguments: &str) -> Up {
        let mut process = self.spawn(&format!("up {arguments} --dir cluster --json"));
        let line = BufReader::new(process.0.stdout.take().unwrap()).lines().next();
        let report: Value = serde_json::from_str(&line.expect("up serves").unwrap()).unwrap();
        Up { process, servers: report["servers"].as_array().unwrap().clone() }
    }

    /// Starts a node by hand in place of one of those of [`Desk::up`].
    pub(crate) fn node(&self, server: usize, options: &str) -> Process {
        self.spawn(&format!(
            "node {CLUSTER} --server {server} --data cluster/server-{server} {options}"
        ))
    }

    /// Gives `server` a free port in the cluster file, in place of any that it has.
    pub(crate) fn list(&self, server: u16, is_listed: bool) {
        let path = self.path("cluster/cluster.toml");
        let old = Cluster::read(&path).unwrap();
        let others = old.members().into_iter().filter(|&own| own != server);
        let mut pairs = Vec::from_iter(others.map(|own| (own, old.address(own).unwrap())));
        pairs.extend(is_listed.then(|| (server, free_address())));
        Cluster::from_pairs(pairs).unwrap().write(&path).unwrap();
    }

    /// Waits until every server serves, and none has a part in a move.
    pub(crate) fn await_rest(&self) {
        let serves = || self.run(&format!("status {CLUSTER}")).status == Some(0);
        eventually(|| serves() && self.states("apply").iter().all(Value::is_null));
    }

    pub(crate) fn client(&self) -> Client {
        let cluster = Cluster::read(&self.path("cluster/cluster.toml")).unwrap();
        Client::connect(&cluster, Duration::from_secs(60)).unwrap()
    }

    /// What each server says of `field`, or null.
    pub(crate) fn states(&self, field: &str) -> Vec<Value> {
        let report: Value =
            serde_json::from_str(&self.run(&format!("status {CLUSTER} --json")).out).unwrap();
        report["servers"].as_array().unwrap().iter().map(|server| server[field].clone()).collect()
    }

    /// Dumps the cluster to the folder `dump`, proves that, and returns the report.
    #[track_caller]
    pub(crate) fn dump(&self) -> Value {
        _ = std::fs::remove_dir_all(self.path("dump"));
        let report = self.json(&format!("dump {CLUSTER} --out dump"));
        assert_eq!(self.json("verify dump dump/plan")["robust"], true);
        report
    }

    /// The answers of the cluster of [`Desk::up`]. `query` is a name and any options.
    #[track_caller]
    pub(crate) fn query(&self, query: &str, roots: impl IntoIterator<Item = i64>) -> Vec<Value> {
        let roots: Vec<_> = roots.into_iter().map(|root| format!("{root}\n")).collect();
        self.write("roots", roots.concat());
        let out =
            self.ok(&format!("query {query} --cluster cluster/cluster.toml --roots roots --json"));
        assert_eq!(out.lines().count(), roots.len());
        out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// A child that does not outlive its test.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    pub(crate) fn end_by(&mut self, how: Signal) -> ExitStatus {
        signal(self.0.id(), how);
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            self.end_by(Signal::TERM);
        }
    }
}

pub(crate) struct Up {
    pub(crate) process: Process,
    pub(crate) servers: Vec<Value>,
}

impl Up {
    /// Kills a node, and waits until it is gone.
    pub(crate) fn kill(&self, server: usize) {
        signal(self.pids()[server], Signal::KILL);
        eventually(|| !is_alive(self.pids()[server]));
    }

    pub(crate) fn pids(&self) -> Vec<u32> {
        self.servers.iter().map(|server| server["pid"].as_u64().unwrap() as u32).collect()
    }
}

/// A port on loopback that nobody has now.
pub(crate) fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

pub(crate) fn signal(process: u32, how: Signal) {
    kill_process(Pid::from_raw(process.cast_signed()).unwrap(), how).unwrap();
}

/// A process that has ended and waits for a parent to take note counts as gone.
pub(crate) fn is_alive(process: u32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat"));
    test_kill_process(Pid::from_raw(process.cast_signed()).unwrap()).is_ok()
        && !stat.is_ok_and(|stat| stat.contains(") Z "))
}

#[track_caller]
pub(crate) fn eventually(mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(60), "it did not come about");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// The text of a file, which may be gzipped.
pub(crate) fn text_of(path: &Path) -> String {
    let bytes = std::fs::read(path).unwrap();
    if path.extension().is_none_or(|ending| ending != "gz") {
        return String::from_utf8(bytes).unwrap();
    }
    let mut text = String::new();
    flate2::read::GzDecoder::new(&bytes[..]).read_to_string(&mut text).unwrap();
    text
}

pub(crate) fn int(value: &Value) -> i64 {
    value.as_i64().unwrap()
}

pub(crate) fn float(value: &Value) -> f64 {
    value.as_f64().unwrap()
}
