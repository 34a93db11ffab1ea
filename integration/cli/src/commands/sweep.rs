use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use hopbound_graph::{Error, Schema, write_whole};
use hopbound_planner::{self as planner, Assessment};
use hopbound_workload::Bound;
use serde_json::{Value, json};

use crate::input::keep_inputs;
use crate::planning::{self, Planning, Task};
use crate::report::{self, Row};
use crate::terminal::Terminal;
use crate::{output, parse};

/// Show what each bound costs and buys, beside the baselines
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound sweep social --workload snb-short --servers 6 --report social.html
  hopbound sweep web.csv.gz --undirected --workload sample:25,10,10 --servers 6 --sharding metis")]
pub(crate) struct Sweep {
    #[command(flatten)]
    planning: Planning,
    /// The bounds to try [default: from 0 until one costs nothing, at most 8, and none]
    #[arg(long, value_name = "T,…", value_delimiter = ',', value_parser = parse::bound)]
    bounds: Vec<Bound>,
    /// Also write one HTML page with plots, which needs no other file
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Sweep {
    pub(crate) fn run(self) -> Result<()> {
        self.report.iter().try_for_each(|report| keep_inputs(report, self.planning.inputs()))?;
        let terminal = Terminal::default();
        let Task { graph, workload, sharding, options } = self.planning.read(Ok, &terminal)?;
        let sweep =
            planner::sweep(&graph, &workload, &sharding, &self.bounds, &options, &terminal)?;
        drop(terminal);
        let printed = if self.json { print_json(graph.schema(), &sweep) } else { print(&sweep) };
        if let Some(path) = &self.report {
            let graph_name =
                self.planning.graph.file_name().unwrap_or(self.planning.graph.as_ref());
            let subject = format!("{} on {}", self.planning.workload, graph_name.display());
            let page = report::page(&subject, graph.schema(), &sweep);
            write_whole(path, |draft| std::fs::write(draft, page).map_err(Error::file(path)))?;
        }
        Ok(printed?)
    }
}

fn print(sweep: &planner::Sweep) -> std::io::Result<()> {
    let rows = Row::all(sweep);
    output::table(&Row::HEADINGS, rows.iter().map(Row::cells))?;
    output::line("\nThe share of runs by their hops:")?;
    let queries =
        rows.iter().flat_map(|row| row.plan.queries.iter().map(move |query| (row, query)));
    let mut queries: Vec<_> = queries.collect();
    let order = &rows[0].plan.queries;
    queries.sort_by_key(|(_, query)| order.iter().position(|other| other.query == query.query));
    let cells = queries.into_iter().map(|(row, query)| {
        [query.query.clone(), row.name.clone()].into_iter().chain(report::hop_cells(query))
    });
    output::table(&[&["query", "plan"], &report::HOP_HEADINGS[..]].concat(), cells)?;
    output::line(format_args!("\n{}", report::NOTES.join("\n")))
}

fn print_json(schema: &Schema, sweep: &planner::Sweep) -> std::io::Result<()> {
    let bounds = sweep.bounds.iter().map(|rung| {
        let knee = rung.bound.is_some() && rung.bound == sweep.knee;
        let head = json!({ "bound": rung.bound, "knee": knee, "published_overhead": rung.published_overhead });
        describe(schema, &rung.plan, head)
    });
    let baselines = sweep.baselines.iter().map(|(algorithm, plan)| {
        describe(schema, plan, json!({ "baseline": report::baseline_names(*algorithm).0 }))
    });
    output::json(&json!({
        "knee": sweep.knee,
        "bounds": bounds.collect::<Value>(),
        "baselines": baselines.collect::<Value>(),
    }))
}

/// Adds the figures of a plan to a JSON object.
fn describe(schema: &Schema, plan: &Assessment, mut object: Value) -> Value {
    let queries = plan.queries.iter().map(|query| {
        json!({
            "query": query.query,
            "bound": query.bound,
            "worst_hops": query.worst_hops,
            "hops": query.hops,
            "replica_bytes": query.replica_bytes,
        })
    });
    let parts = plan.parts.iter().map(|part| {
        json!({
            "label": schema.label(part.label).name,
            "part": report::part_name(schema, part),
            "replica_bytes": part.replica_bytes,
        })
    });
    object["overhead"] = plan.sizes.overhead().into();
    object["imbalance"] = plan.sizes.imbalance().into();
    object["original_bytes"] = plan.sizes.original_bytes().into();
    object["replica_bytes"] = plan.sizes.replica_bytes().into();
    object["fits"] = plan.misfit.is_none().into();
    object["queries"] = queries.collect();
    object["parts"] = parts.collect();
    object["servers"] = planning::server_bytes(&plan.sizes);
    object
}
