use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::{ArgGroup, Args};
use hopbound::{Plan, Workload};
use hopbound_graph::{Graph, Progress, ServerId, Sharding};
use hopbound_planner::{self as planner, Limits, Movement};

use crate::input::{Planned, keep_inputs};
use crate::planning::{self, Homes, Tuning};
use crate::terminal::Terminal;
use crate::workloads::Given;
use crate::{output, parse};

/// Update a plan for other servers or homes, and prove it
#[derive(Args)]
#[command(group(ArgGroup::new("change").required(true).multiple(true)))]
#[command(after_help = "\
Examples:
  hopbound reshard social social.plan --servers 7 --out seven.plan
  hopbound reshard social social.plan --remove 2 --out five.plan
  hopbound reshard today today/plan --sharding metis --servers 8 --out eight.plan

The plan's capacities carry over. Its costs, imbalance limit and --whole-vertex must be given again.
If no plan fits, it writes none and exits with 1.")]
pub(crate) struct Reshard {
    #[command(flatten)]
    planned: Planned,
    /// How many servers. New ones get the lowest free numbers, and the highest go first
    #[arg(long, group = "change", value_name = "N", value_parser = parse::servers)]
    servers: Option<usize>,
    /// A server that goes. The others keep their numbers. It can be repeated
    #[arg(long, group = "change", value_name = "K", value_delimiter = ',')]
    #[arg(conflicts_with = "servers")]
    remove: Vec<ServerId>,
    /// Other homes, as for plan: hash, modulo, metis, hypergraph, a file, or another plan
    #[arg(long, group = "change", value_name = "S")]
    sharding: Option<PathBuf>,
    /// Where the new plan goes
    #[arg(long, value_name = "PLAN2")]
    out: PathBuf,
    /// Other queries, or the trace that a dump's plan lacks. One that states no bound has that of
    /// its namesake in the plan
    #[arg(long, value_name = "W")]
    workload: Option<String>,
    #[command(flatten)]
    tuning: Tuning,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Reshard {
    pub(crate) fn run(self) -> Result<()> {
        let given = self.sharding.as_deref().into_iter().chain(self.workload.iter().map(Path::new));
        let own = [&*self.planned.graph, &self.planned.plan].into_iter();
        keep_inputs(&self.out, own.chain(given).chain(self.tuning.input()))?;
        self.tuning.start_threads()?;
        let (source, old) = self.planned.open()?;
        let members = self.members(old.sharding())?;
        let given =
            self.workload.as_deref().map(|name| Given::open(name, source.schema())).transpose()?;

        let terminal = Terminal::default();
        let graph = Graph::read(&*source, &terminal)?;
        old.fingerprint().check(graph.fingerprint())?;
        let options = self.tuning.options(&graph, &terminal)?;
        let had_bytes = old.sizes().original_bytes();
        let old = match given {
            Some(given) => with_workload(&graph, &old, given.read(&graph, &terminal)?)?,
            None => old,
        };
        let began = Instant::now();
        let sharding = match &self.sharding {
            Some(name) => {
                Homes::named(name).after((&graph, &old), members.as_deref(), &options, &terminal)?
            }
            None => {
                let members = members.as_deref().unwrap_or_default();
                planner::shard_among(&graph, old.sharding(), members, &options, &terminal)?
            }
        };
        let plan = planner::reshard(&graph, &old, &sharding, &options, &terminal);
        let plan = plan.inspect_err(|error| planning::explain(error, self.json))?;
        let (took, movement) = (began.elapsed(), Movement::between(&graph, &old, &plan)?);
        if self.tuning.input().is_none() && plan.sizes().original_bytes() < had_bytes {
            terminal
                .warn("the old plan counts costs, and the new one does not; --costs gives them");
        }
        plan.write(&self.out)?;
        drop(terminal);

        let share = movement.originals as f64 / plan.sizes().vertices.max(1) as f64;
        if self.json {
            let mut report = planning::figures(&plan, took);
            report["moved_originals"] = movement.originals.into();
            report["moved_share"] = share.into();
            report["moved_original_bytes"] = movement.original_bytes.into();
            report["copied_replica_bytes"] = movement.copied_bytes.into();
            report["dropped_replica_bytes"] = movement.dropped_bytes.into();
            return Ok(output::json(&report)?);
        }
        let (moved, mut facts) =
            (output::counted(movement.originals, "original"), planning::facts(&plan));
        let bytes = output::bytes(movement.original_bytes);
        facts.extend([
            ("to move", format!("{bytes} in {moved}, {:.1}% of all", 100.0 * share)),
            ("to copy", format!("{} of replicas", output::bytes(movement.copied_bytes))),
            ("to drop", format!("{} of replicas", output::bytes(movement.dropped_bytes))),
            (
                "plan",
                format!("{}, updated and proved in {}", self.out.display(), output::time(took)),
            ),
        ]);
        Ok(output::facts(&facts)?)
    }

    /// The new servers, unless only the homes are to change.
    fn members(&self, old: &Sharding) -> Result<Option<Vec<ServerId>>> {
        if let Some(count) = self.servers {
            let free = (0..).filter(|&server| !old.has(server));
            let mut members = Vec::from_iter(old.members().chain(free).take(count));
            members.sort_unstable();
            return Ok(Some(members));
        }
        for server in &self.remove {
            let own = output::servers(old.members());
            ensure!(old.has(*server), "the plan has no server {server}; it has {own}");
        }
        let members = Vec::from_iter(old.members().filter(|own| !self.remove.contains(own)));
        ensure!(!members.is_empty(), "--remove names every server, and one must stay");
        Ok(Some(members).filter(|_| !self.remove.is_empty()))
    }
}

/// The homes, replicas, capacities and roots of `plan`, with other queries.
fn with_workload(graph: &Graph, plan: &Plan, workload: Workload) -> Result<Plan> {
    let workload = planning::held_to(plan, workload, Some("and it states no bound"))?;
    let (workload, mut limits) =
        (workload.with_roots(plan.workload().roots().cloned()), Limits::default());
    limits.capacity = plan.capacity().to_vec();
    Ok(Plan::of_replicas(graph, &workload, plan.sharding(), &limits, plan.replicas())?)
}
