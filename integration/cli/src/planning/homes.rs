//! What `--sharding` names: a rule, a partitioner, a file, or another plan.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::Args;
use hopbound::{Plan, Workload};
use hopbound_graph::{Graph, Progress, ServerId, Sharding};
use hopbound_import as import;
use hopbound_planner as planner;

use crate::output;

/// How vertices get their homes.
#[derive(Args)]
pub(crate) struct Homes {
    /// hash, modulo, metis, hypergraph, a CSV file with the header id,server or label,id,server,
    /// one server a line from gpmetis or DGL, or a plan whose homes are kept
    #[arg(long, value_name = "S", default_value = "hash")]
    pub(super) sharding: PathBuf,
}

impl Homes {
    pub(crate) fn named(sharding: &Path) -> Self {
        Self { sharding: sharding.into() }
    }

    pub(crate) fn of(
        &self,
        (graph, workload): (&Graph, &Workload),
        servers: usize,
        options: &planner::Options,
        progress: &dyn Progress,
    ) -> Result<Sharding> {
        Ok(match self.sharding.to_str() {
            Some("hash") => Sharding::hash(servers)?,
            Some("modulo") => Sharding::modulo(servers)?,
            Some("metis") => planner::shard_by_edges(graph, servers, options, progress)?,
            Some("hypergraph") => {
                planner::shard_by_queries(graph, workload, servers, options, progress)?
            }
            _ if !self.sharding.exists() => {
                bail!(
                    "the sharding {:?} is not hash, modulo, metis, hypergraph or a file",
                    self.sharding
                )
            }
            _ if Plan::is_at(&self.sharding) => {
                let (plan, name) = (Plan::read(&self.sharding)?, self.sharding.display());
                let own = plan.sharding().members().count();
                ensure!(own == servers, "{name} has {own} servers, not {servers}");
                let [new, old] = [graph.schema(), plan.schema()]
                    .map(|schema| Vec::from_iter(schema.labels().map(|label| &label.1.name)));
                ensure!(new == old, "{name} has homes for the labels {old:?}, not {new:?}");
                Sharding::clone(plan.sharding())
            }
            _ => import::read_sharding(&self.sharding, graph, servers, progress)?,
        })
    }

    /// The homes that follow those of `old`, on these `members` or else on its servers. Another
    /// plan brings its own.
    pub(crate) fn after(
        &self,
        (graph, old): (&Graph, &Plan),
        members: Option<&[ServerId]>,
        options: &planner::Options,
        progress: &dyn Progress,
    ) -> Result<Sharding> {
        let of = |servers| self.of((graph, old.workload()), servers, options, progress);
        let (own, name) = (Vec::from_iter(old.sharding().members()), self.sharding.display());
        let (given, members) = (members, members.unwrap_or(&own));
        match self.sharding.to_str() {
            Some("hash" | "modulo") => Ok(of(1)?.with_members(members)?),
            Some("metis" | "hypergraph") => {
                let parts = of(members.len())?;
                Ok(planner::shard_like(graph, &parts, (old.sharding(), members), options)?)
            }
            _ if Plan::is_at(&self.sharding) => {
                let theirs = Vec::from_iter(Plan::read(&self.sharding)?.sharding().members());
                let [has, wanted] =
                    [&theirs, members].map(|own| output::servers(own.iter().copied()));
                ensure!(
                    given.is_none() || has == wanted,
                    "{name} has the servers {has}, not {wanted}"
                );
                of(theirs.len())
            }
            _ => {
                let table = of(members.last().map_or(0, |&last| usize::from(last) + 1))?;
                let sharding = table.with_members(members)?;
                for (label, _) in graph.schema().labels() {
                    for (number, id) in graph.ids(label).iter().enumerate() {
                        let home = table.home(label, &id);
                        ensure!(
                            sharding.has(home),
                            "{name} puts {} on server {home}, and the servers are {}",
                            graph.schema().vertex_name(&graph.vertex(label, number)),
                            output::servers(members.iter().copied())
                        );
                    }
                }
                Ok(sharding)
            }
        }
    }
}
