use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use hopbound_graph::{Progress, ServerId};
use serde_json::json;

use crate::input::Reaching;
use crate::output;
use crate::terminal::Terminal;

/// Copy the stores of running servers to a folder on this machine
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound backup --cluster cluster.toml --out backups/monday
  hopbound backup --cluster cluster.toml --server 2 --out backups/tuesday

Each server's backup is DIR/server-K, and has every write that was acknowledged before it began.
Queries and writes go on.")]
pub(crate) struct Backup {
    #[command(flatten)]
    reaching: Reaching,
    /// Only this server. It can be given more than once [default: every member]
    #[arg(long, value_name = "K")]
    server: Vec<ServerId>,
    /// The folder for the backups
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Where the backup of `server` is among those in `dir`.
pub(super) fn folder(dir: &Path, server: ServerId) -> PathBuf {
    dir.join(format!("server-{server}"))
}

impl Backup {
    pub(crate) fn run(mut self) -> Result<()> {
        let (mut client, began) = (self.reaching.connect()?, Instant::now());
        if self.server.is_empty() {
            self.server.extend(client.catalog().sharding.members());
        }
        self.server.sort_unstable();
        self.server.dedup();
        for &server in &self.server {
            let dir = folder(&self.out, server);
            ensure!(client.catalog().sharding.has(server), "the cluster has no server {server}");
            ensure!(!dir.exists(), "{} is there already; choose another folder", dir.display());
        }
        // The backup that was killed can be an earlier one, in a folder beside this one.
        let beside = std::path::absolute(&self.out)?.parent().and_then(|up| up.read_dir().ok());
        for folder in beside.into_iter().flatten().flatten() {
            hopbound_graph::remove_abandoned_drafts(&folder.path());
        }
        let (terminal, mut made) = (Terminal::default(), Vec::new());
        for (at, &server) in self.server.iter().enumerate() {
            let dir = folder(&self.out, server);
            let backup =
                hopbound::Backup::take::<anyhow::Error>(&mut client, server, &dir, &terminal);
            if backup.is_err() && at > 0 {
                let rest = String::from_iter(
                    self.server[at..].iter().map(|own| format!(" --server {own}")),
                );
                terminal.warn(&format!(
                    "the servers before {server} are backed up; for the rest, add{rest}"
                ));
            }
            let backup = backup?;
            made.push((server, backup.bytes(), dir.display().to_string()));
        }
        drop(terminal);
        if self.json {
            let describe =
                |(server, bytes, dir)| json!({ "server": server, "bytes": bytes, "backup": dir });
            let servers = Vec::from_iter(made.into_iter().map(describe));
            return Ok(output::json(
                &json!({ "servers": servers, "seconds": began.elapsed().as_secs_f64() }),
            )?);
        }
        let rows = made
            .into_iter()
            .map(|(server, bytes, dir)| [server.to_string(), output::bytes(bytes), dir]);
        Ok(output::table(&["server", "size", "backup"], rows)?)
    }
}
