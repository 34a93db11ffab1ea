use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Args;
use hopbound_graph::ServerId;
use hopbound_store::{Database, Options};
use serde_json::json;

use crate::input::{Planned, Replacing};
use crate::output;
use crate::terminal::Terminal;

/// Bulk-load one server's originals and replicas
#[derive(Args)]
#[command(after_help = "\
Example:
  hopbound load social social.plan --server 0 --data /srv/hopbound

A load that was cut off can be run again. Until one has finished, the store does not serve.
Once a cluster has had writes or another plan, its servers are loaded all together or not at all.")]
pub(crate) struct Load {
    #[command(flatten)]
    planned: Planned,
    /// The server, from 0
    #[arg(long, value_name = "K")]
    server: ServerId,
    /// The store's folder: new, empty, or this server's store
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    #[command(flatten)]
    replacing: Replacing,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Load {
    pub(crate) fn run(self) -> Result<()> {
        let (began, server) = (Instant::now(), self.server);
        let (source, plan) = self.planned.open()?;
        let last = plan.sharding().servers() - 1;
        ensure!(server <= last, "the plan has servers 0 to {last}, and no server {server}");
        ensure!(plan.sharding().has(server), "server {server} has been removed from the plan");
        let mut databases = [(server, Database::create(&self.data, &Options::default())?)];
        self.replacing.load((&*source, &plan), &mut databases, &Terminal::default())?;

        let manifest = databases[0].1.manifest()?.context("the load left no manifest")?;
        let vertices: u64 = manifest.stock.iter().map(|stock| stock.count).sum();
        let (replicas, took) = (plan.replicas()[usize::from(server)].count(), began.elapsed());
        if self.json {
            return Ok(output::json(&json!({
                "server": server,
                "plan": plan.id().to_string(),
                "vertices": vertices,
                "replicas": replicas,
                "seconds": took.as_secs_f64(),
            }))?);
        }
        Ok(output::facts(&[
            ("server", server.to_string()),
            ("vertices", output::count(vertices)),
            ("replicas", output::count(replicas)),
            ("store", format!("{}, loaded in {}", self.data.display(), output::time(took))),
        ])?)
    }
}
