use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use hopbound::Cluster;
use hopbound_graph::ServerId;
use serde_json::json;

use crate::exit::No;
use crate::input::{Planned, Replacing};
use crate::local::{Nodes, Settings, Site};
use crate::terminal::{Terminal, say};
use crate::{output, signals};

/// Load and run a cluster of node processes on this machine, until it is interrupted
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound up social social.plan --dir cluster
  hopbound up social social.plan --dir cluster --delay 4ms

DIR/cluster.toml appears once every node serves. Stores that hold the plan are not loaded again,
and keep their writes.")]
pub(crate) struct Up {
    #[command(flatten)]
    planned: Planned,
    /// The folder for the stores and the cluster file
    #[arg(long)]
    dir: PathBuf,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    replacing: Replacing,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Up {
    pub(crate) fn run(self) -> Result<()> {
        let (source, plan) = self.planned.open()?;
        let site = Site::open(&self.dir)?;
        // Scripts wait for this file, and must not find that of an earlier run.
        _ = std::fs::remove_file(site.cluster_file());
        let (signals, nodes) = (signals::catch()?, Nodes::default());
        let start = || {
            site.load((&*source, &plan), &self.replacing, &Terminal::default())?;
            site.start(&nodes, plan.sharding(), self.settings)
        };
        let running = signals::interruptible(&signals, start, || nodes.stop())?;
        drop((source, plan));
        // The cluster is of use even if nobody reads this.
        _ = self.announce(&site, &running.cluster, &nodes.ids());

        let servers = running.cluster.members();
        let mut known = vec![None; servers.len()];
        while signals.recv_timeout(Duration::from_millis(200)).is_err() {
            let ends = nodes.ends();
            for (server, (end, known)) in servers.iter().zip(ends.iter().zip(&known)) {
                if let (Some(end), None) = (end, known) {
                    say(format_args!("warning: server {server} has ended ({end})"));
                }
            }
            if ends.iter().all(Option::is_some) {
                return Err(No("every server has ended".into()).into());
            }
            known = ends;
        }
        Ok(())
    }

    fn announce(&self, site: &Site, cluster: &Cluster, ids: &[u32]) -> Result<()> {
        let mut servers: Vec<(ServerId, String, u32, String)> = Vec::new();
        for (server, &id) in cluster.members().into_iter().zip(ids) {
            servers.push((
                server,
                cluster.address(server)?,
                id,
                site.store(server).display().to_string(),
            ));
        }
        let file = site.cluster_file().display().to_string();
        if self.json {
            let servers = servers.iter().map(|(server, address, id, store)| {
                json!({ "server": server, "address": address, "pid": id, "data": store })
            });
            return Ok(output::json(&json!({
                "cluster": file,
                "emulated_delay_micros": cluster.emulated_delay.map(|delay| delay.as_micros()),
                "servers": servers.collect::<Vec<_>>(),
            }))?);
        }
        let rows = servers.into_iter().map(|(server, address, id, store)| {
            [server.to_string(), address, id.to_string(), store]
        });
        output::table(&["server", "address", "process", "store"], rows)?;
        output::line(format_args!("\n{}", output::delay_note(cluster.emulated_delay)))?;
        let file = output::printable(&file);
        Ok(output::line(format_args!("The cluster file is {file}. Ctrl-C stops the cluster."))?)
    }
}
