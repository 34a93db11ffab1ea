use std::num::NonZero;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use clap::Args;
use hopbound::{ApplyOptions, Plan};
use hopbound_planner::PlanId;
use serde_json::json;

use crate::input::Reaching;
use crate::terminal::Terminal;
use crate::{output, parse};

/// Move a running cluster to another plan
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound apply tighter.plan --cluster cluster/cluster.toml
  hopbound apply --cancel --cluster cluster/cluster.toml

Queries and writes go on meanwhile. The plan is for the graph that was loaded or for a dump; it is
repaired for the writes since. A move goes on if this command is interrupted, and the same command
then waits for it.

If the plan has other homes, the originals move too. First add each new server to the cluster file,
and start its node on an empty folder. A server that the plan leaves out can be stopped afterwards.")]
pub(crate) struct Apply {
    /// The plan file
    #[arg(required_unless_present = "cancel")]
    plan: Option<PathBuf>,
    #[command(flatten)]
    reaching: Reaching,
    /// The most bytes a second that each node copies [default: its --copy-rate]
    #[arg(long, value_name = "SIZE", value_parser = parse::some_bytes)]
    rate: Option<NonZero<u64>>,
    /// Take a plan that was made from some other export of the graph
    #[arg(long)]
    any_graph: bool,
    /// Call off the move under way, if the servers have not begun to switch
    #[arg(long, conflicts_with_all = ["plan", "rate", "any_graph"])]
    cancel: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Apply {
    pub(crate) fn run(self) -> Result<()> {
        let plan = self.plan.as_deref().map(Plan::read).transpose()?;
        let (mut client, began, terminal) =
            (self.reaching.connect()?, Instant::now(), Terminal::default());
        let mut options = ApplyOptions::default();
        (options.rate, options.any_graph) = (self.rate, self.any_graph);
        match &plan {
            Some(plan) => hopbound::apply(&mut client, plan, &options, &terminal)?,
            None => hopbound::cancel(&mut client, &terminal)?,
        }
        drop(terminal);
        let (took, states) = (began.elapsed(), client.survey()?);
        let (plan, epoch) = (PlanId(states[0].plan).to_string(), states[0].epoch);
        let replicas: u64 = states.iter().map(|state| state.replicas).sum();
        if self.json {
            return Ok(output::json(&json!({
                "plan": plan,
                "epoch": epoch,
                "replicas": replicas,
                "cancelled": self.cancel,
                "seconds": took.as_secs_f64(),
            }))?);
        }
        Ok(output::facts(&[
            (if self.cancel { "cancelled in" } else { "applied in" }, output::time(took)),
            ("plan", plan),
            ("epoch", epoch.to_string()),
            ("replicas", output::count(replicas)),
        ])?)
    }
}
