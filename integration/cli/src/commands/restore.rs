use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use clap::Args;
use hopbound::Backup;
use hopbound::graph::ServerId;
use serde_json::json;

use crate::output;
use crate::terminal::Terminal;

/// Make a server's store from a backup
#[derive(Args)]
#[command(after_help = "\
Example:
  hopbound restore backups/monday --server 2 --data /srv/hopbound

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
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Restore {
    pub(crate) fn run(self) -> Result<()> {
        let (server, inner) = (self.server, super::backup::folder(&self.backup, self.server));
        let dir = if inner.exists() { &inner } else { &self.backup };
        let backup = Backup::read(dir).map_err(|error| match dir == &inner {
            true => anyhow::Error::from(error),
            false => {
                anyhow::Error::from(error).context(format!("there is no backup of server {server}"))
            }
        })?;
        let other = backup.server;
        ensure!(
            other == server,
            "{} is a backup of server {other}, not of server {server}",
            dir.display()
        );
        backup.restore(dir, &self.data, &Terminal::default())?;
        if self.json {
            return Ok(output::json(
                &json!({ "server": server, "bytes": backup.bytes(), "taken": backup.taken }),
            )?);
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
