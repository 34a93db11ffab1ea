use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use clap::Args;
use hopbound::{Backup, Client, Cluster};
use hopbound_graph::{MAX_SERVERS, ServerId};
use serde_json::json;

use super::backup::folder;
use crate::input::as_node;
use crate::output;
use crate::terminal::Terminal;

/// Make a server's store from a backup
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound restore backups/monday --server 2 --data /srv/hopbound
  hopbound restore backups/monday --server 2 --data /srv/hopbound --cluster cluster.toml

Then start the node. It rejoins its cluster by itself, and `status` shows when that is done. The
writes since the backup whose owner has its home on this server are lost, and no others.")]
pub(crate) struct Restore {
    /// The folder that `backup` wrote, or one server's folder in it
    backup: PathBuf,
    /// The server, from 0
    #[arg(long, value_name = "K")]
    server: ServerId,
    /// The store's folder: new or empty
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Check the backup against the running cluster. If that has been resharded since, gather this
    /// server's vertices from the backups of all servers
    #[arg(long, value_name = "FILE")]
    cluster: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Restore {
    /// The backups of single servers in the given folder, or that folder itself.
    fn folders(&self) -> Vec<PathBuf> {
        let inner = (0..MAX_SERVERS as ServerId).map(|server| folder(&self.backup, server));
        let inner = Vec::from_iter(inner.filter(|dir| dir.exists()));
        if inner.is_empty() { vec![self.backup.clone()] } else { inner }
    }

    /// The backup that it has come from, or one of them.
    fn restore(&self) -> Result<Backup> {
        let (server, folders, terminal) = (self.server, self.folders(), Terminal::default());
        let own = folders.iter().find(|&dir| *dir == folder(&self.backup, server));
        let dir = own.unwrap_or(&folders[0]);
        let backup = Backup::read(dir)?;
        if let Some(path) = &self.cluster {
            let cluster = as_node(Cluster::read(path)?, server);
            let client = Client::connect(&cluster, Duration::from_secs(10))?;
            let catalog = client.catalog();
            ensure!(
                backup.origin == catalog.origin,
                "{} is a backup of another cluster",
                dir.display()
            );
            if backup.homes_epoch != catalog.homes_epoch {
                hopbound::regather(&folders, (server, catalog), &self.data, &terminal)?;
                return Ok(backup);
            }
        }
        let other = backup.server;
        ensure!(
            other == server,
            "there is no backup of server {server}: {} is a backup of server {other}",
            dir.display()
        );
        backup.restore(dir, &self.data, &terminal)?;
        Ok(backup)
    }

    pub(crate) fn run(self) -> Result<()> {
        let (server, backup) = (self.server, self.restore()?);
        if self.json {
            return Ok(output::json(&json!({ "server": server, "taken": backup.taken }))?);
        }
        // The formatter has no years beyond 9999.
        let taken = SystemTime::UNIX_EPOCH + Duration::from_millis(backup.taken.min(1 << 47));
        Ok(output::facts(&[
            ("server", server.to_string()),
            ("taken", humantime::format_rfc3339_seconds(taken).to_string()),
            ("store", format!("{}; start the node on it", self.data.display())),
        ])?)
    }
}
