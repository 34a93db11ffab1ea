//! Node processes that end with their parent.
//!
//! A supervised node binds its port and prints its address. On a line from its parent it reads the
//! cluster file, serves, and prints a line. It stops when its standard input closes, which the
//! system sees to even if the parent is killed outright.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use hopbound_graph::ServerId;
use parking_lot::Mutex;

use super::Settings;

/// A node that has not ended by then is killed.
const LAST_CALL: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Nodes {
    servers: Mutex<Vec<ServerId>>,
    /// In the order of those.
    children: Mutex<Vec<Child>>,
    /// Apart from the children, so that waiting for a line never keeps them from being stopped.
    outputs: Mutex<Vec<BufReader<ChildStdout>>>,
}

impl Nodes {
    /// Starts a node on each store and port, and returns where they listen.
    pub(super) fn launch(
        &self,
        stores: &[(ServerId, PathBuf, u16)],
        cluster_file: &Path,
        Settings { room, replicating, metrics_port, .. }: Settings,
    ) -> Result<Vec<SocketAddr>> {
        let program = std::env::current_exe().context("cannot find this program's own file")?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        self.outputs.lock().clear();
        *self.servers.lock() = stores.iter().map(|own| own.0).collect();
        for (server, store, port) in stores {
            let mut command = Command::new(&program);
            command.args(["node", "--cluster"]).arg(std::path::absolute(cluster_file)?);
            command
                .args(["--server", &server.to_string(), "--data"])
                .arg(std::path::absolute(store)?);
            command.args(["--listen", &port.to_string(), "--memory", &room.memory.to_string()]);
            command
                .args(room.queue.map(|queue| format!("--queue={queue}")))
                .args(replicating.arguments());
            command.args(["--threads", &(cores / stores.len()).max(1).to_string(), "--supervised"]);
            command.args(metrics_port.map(|first| format!("--metrics={}", first + server)));
            // Polling pays only where each node has a core.
            command.args((stores.len() > cores).then_some("--spin=0"));
            // In a group of their own, they do not get the terminal's Ctrl-C before we do.
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
            let mut child =
                command.spawn().with_context(|| format!("cannot start server {server}"))?;
            self.outputs.lock().extend(child.stdout.take().map(BufReader::new));
            self.children.lock().push(child);
        }
        self.hear()?.iter().map(|line| Ok(line.trim().parse()?)).collect()
    }

    /// Tells the nodes that the cluster file is there, and waits until they serve.
    pub(super) fn release(&self) -> Result<()> {
        for input in self.children.lock().iter_mut().flat_map(|child| &mut child.stdin) {
            // A node that has ended is found out by its silence.
            _ = input.write_all(b"\n");
        }
        self.hear().map(drop)
    }

    /// The next line of each node.
    fn hear(&self) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        let servers = self.servers.lock().clone();
        for (server, output) in servers.iter().zip(self.outputs.lock().iter_mut()) {
            match output.lines().next() {
                Some(Ok(line)) => lines.push(line),
                _ => bail!("server {server} did not start"),
            }
        }
        Ok(lines)
    }

    /// The process id of each server.
    pub(crate) fn ids(&self) -> Vec<u32> {
        self.children.lock().iter().map(Child::id).collect()
    }

    /// For each server, how it ended, if it has.
    pub(crate) fn ends(&self) -> Vec<Option<ExitStatus>> {
        self.children.lock().iter_mut().map(|child| child.try_wait().ok().flatten()).collect()
    }

    /// Ends every node, and waits for that.
    pub(crate) fn stop(&self) {
        let (mut children, began) = (self.children.lock(), Instant::now());
        children.iter_mut().for_each(|child| child.stdin = None);
        for mut child in children.drain(..) {
            while matches!(child.try_wait(), Ok(None)) {
                if began.elapsed() > LAST_CALL {
                    _ = child.kill();
                }
                std::thread::sleep(Duration::from_millis(2));
            }
        }
    }
}
