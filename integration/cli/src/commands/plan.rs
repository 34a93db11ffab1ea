use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use clap::Args;
use hopbound::Workload;
use hopbound_planner as planner;

use crate::input::keep_inputs;
use crate::planning::{self, BoundFor, Planning, Task};
use crate::terminal::Terminal;
use crate::{output, parse};

/// Plan the replicas that keep a bound, and prove the plan
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound plan social --workload snb-short --servers 6 --bound 1 --out social.plan
  hopbound plan social --workload snb-short --servers 6 --bound 0 --bound is2=2 --out social.plan
  hopbound plan social --workload snb-short --servers 6 --budget 0.3 --out social.plan
  hopbound plan shop --workload shop.cypher --servers 4 --bound 1 --out shop.plan
  hopbound plan web.csv.gz --undirected --workload sample:25,10,10 --servers 6 --bound 1 \\
      --sharding metis --capacity 8GiB --roots train.txt --out web.plan

If no plan fits, it writes none, names the tightest bound that does, and exits with 1.")]
pub(crate) struct MakePlan {
    /// The most hops in sequence, or none, for each query that states no bound of its own. QUERY=T
    /// sets that of one query
    #[arg(long, value_name = "T", allow_negative_numbers = true, value_parser = BoundFor::parse)]
    bound: Vec<BoundFor>,
    /// Find the tightest bounds that this overhead buys
    #[arg(long, value_name = "X", allow_negative_numbers = true, value_parser = parse::ratio)]
    budget: Option<f64>,
    /// Where the plan goes
    #[arg(long, value_name = "PLAN")]
    out: PathBuf,
    #[command(flatten)]
    planning: Planning,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl MakePlan {
    pub(crate) fn run(self) -> Result<()> {
        keep_inputs(&self.out, self.planning.inputs())?;
        ensure!(
            self.budget.is_none() || self.bound.iter().all(BoundFor::pins_one),
            "--budget finds the bounds, so beside it --bound can only fix that of one query, as in \
             --bound is2=1"
        );
        let terminal = Terminal::default();
        let Task { graph, workload, sharding, options } =
            self.planning.read(|workload| self.bounded(workload), &terminal)?;
        let began = Instant::now();
        let plan = match self.budget {
            Some(budget) => {
                planner::plan_within(&graph, &workload, &sharding, budget, &options, &terminal)
            }
            None => planner::plan(&graph, &workload, &sharding, &options, &terminal),
        };
        let (plan, took) =
            (plan.inspect_err(|error| planning::explain(error, self.json))?, began.elapsed());
        plan.write(&self.out)?;
        drop(terminal);
        if self.json {
            return Ok(output::json(&planning::figures(&plan, took))?);
        }
        let (mut facts, out) = (planning::facts(&plan), self.out.display());
        facts.push(("plan", format!("{out}, planned and proved in {}", output::time(took))));
        Ok(output::facts(&facts)?)
    }

    fn bounded(&self, workload: Workload) -> Result<Workload> {
        let is_told = !self.bound.is_empty() || self.budget.is_some();
        match workload.queries().iter().find(|query| !is_told && !query.states_bound()) {
            Some(query) => {
                bail!("the query {:?} states no bound, so give --bound or --budget", query.name)
            }
            None => BoundFor::complete(&self.bound, workload),
        }
    }
}
