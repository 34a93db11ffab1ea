use anyhow::Result;
use clap::Args;
use hopbound_graph::{Graph, Schema};
use hopbound_planner::{self as planner, Access, Verdict};
use serde_json::json;

use crate::exit::No;
use crate::input::Planned;
use crate::output::{self, Json};
use crate::planning::{BoundFor, held_to};
use crate::terminal::Terminal;
use crate::workloads::Given;

/// Prove a plan again, against its own bounds or others
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound verify social social.plan
  hopbound verify social social.plan --bound 0
  hopbound verify social social.plan --workload today.jsonl

If a bound is broken, it prints a path with too many hops and exits with 1.")]
pub(crate) struct Verify {
    #[command(flatten)]
    planned: Planned,
    /// Hold every query to this bound instead of the plan's. QUERY=T holds one query to it
    #[arg(long, value_name = "T", allow_negative_numbers = true, value_parser = BoundFor::parse)]
    bound: Vec<BoundFor>,
    /// Prove it for other queries or a newer trace. One that states no bound has that of its
    /// namesake in the plan
    #[arg(long, value_name = "W")]
    workload: Option<String>,
    /// Prove it from every root, also if the plan was made for only some
    #[arg(long)]
    all_roots: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Verify {
    pub(crate) fn run(self) -> Result<()> {
        let (source, plan) = self.planned.open()?;
        let given =
            self.workload.as_deref().map(|name| Given::open(name, source.schema())).transpose()?;
        let terminal = Terminal::default();
        let graph = Graph::read(&*source, &terminal)?;
        plan.fingerprint().check(graph.fingerprint())?;
        let workload = match given {
            Some(given) => {
                let advice = self.bound.is_empty().then_some("so give --bound");
                held_to(&plan, given.read(&graph, &terminal)?, advice)?
            }
            None => plan.workload().clone(),
        };
        let roots = plan.workload().roots().filter(|_| !self.all_roots).cloned();
        let workload = BoundFor::replace(&self.bound, workload)?.with_roots(roots);
        let verdicts =
            planner::prove(&graph, &workload, plan.sharding(), plan.replicas(), &terminal)?;
        drop(terminal);

        let broken = verdicts.iter().find(|verdict| !verdict.holds());
        let print = if self.json { print_json } else { print };
        let printed = print(plan.schema(), &verdicts, broken);
        match broken {
            Some(Verdict { query, bound, .. }) => {
                Err(No(format!("{query} breaks the bound of {}", output::bound(*bound))).into())
            }
            None => Ok(printed?),
        }
    }
}

fn parts(schema: &Schema, access: &Access) -> Vec<String> {
    access.parts.iter().map(|&part| schema.part_name(part)).collect()
}

fn print(schema: &Schema, verdicts: &[Verdict], broken: Option<&Verdict>) -> std::io::Result<()> {
    let rows = verdicts.iter().map(|verdict| {
        let outcome = match (verdict.bound, verdict.holds(), verdict.robust) {
            (None, ..) => "no promise",
            (_, true, true) => "holds, and is robust",
            (_, true, false) => "holds, but further replicas could break it",
            (_, false, _) => "broken",
        };
        let worst = output::worst(verdict.worst_hops);
        [verdict.query.clone(), output::bound(verdict.bound), worst, outcome.into()]
    });
    output::table(&["query", "bound", "worst hops", "verdict"], rows)?;
    let Some(Verdict { query, witness: Some(path), .. }) = broken else { return Ok(()) };
    output::line(format_args!("\nA witness path of {}:", output::printable(query)))?;
    let rows = path.iter().map(|access| {
        let (vertex, parts) = (schema.vertex_name(&access.vertex), parts(schema, access).join(" "));
        let Access { step, home, server, hops, .. } = access;
        [step.to_string(), vertex, parts, home.to_string(), server.to_string(), hops.to_string()]
    });
    output::table(&["step", "vertex", "reads", "home", "on server", "hops"], rows)
}

fn print_json(
    schema: &Schema,
    verdicts: &[Verdict],
    broken: Option<&Verdict>,
) -> std::io::Result<()> {
    let mut report = json!({
        "holds": broken.is_none(),
        "robust": verdicts.iter().all(|verdict| verdict.robust),
    });
    if let Some(Verdict { query, witness: Some(path), .. }) = broken {
        let accesses = path.iter().map(|access| {
            json!({
                "step": access.step,
                "label": schema.label(access.vertex.label).name,
                "id": Json(access.vertex.id.value()),
                "parts": parts(schema, access),
                "home": access.home,
                "server": access.server,
                "hops": access.hops,
            })
        });
        (report["query"], report["witness"]) = (json!(query), accesses.collect());
    }
    let queries = verdicts.iter().map(|verdict| {
        json!({
            "query": verdict.query,
            "bound": verdict.bound,
            "worst_hops": verdict.worst_hops,
            "holds": verdict.holds(),
            "robust": verdict.robust,
        })
    });
    report["queries"] = queries.collect();
    output::json(&report)
}
