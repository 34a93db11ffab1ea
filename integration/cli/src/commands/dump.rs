use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use hopbound::{Client, Plan};
use hopbound_graph::{self as graph, Graph, Progress, write_whole};
use hopbound_import::{DUMP_FILE, DumpWriter};
use hopbound_workload::Output;
use serde_json::json;

use crate::input::Reaching;
use crate::output;
use crate::terminal::Terminal;

const PLAN_FILE: &str = "plan";

/// Write a running cluster's graph and plan to files
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound dump --cluster cluster/cluster.toml --out today
  hopbound verify today today/plan
  hopbound plan today --sharding today/plan --workload snb-short --servers 6 --bound 1 --out new.plan

The plan has the replicas that repairs have added. Writes go on meanwhile, so a dump is of one
moment only if there are none; a warning says if there were.")]
pub(crate) struct Dump {
    #[command(flatten)]
    reaching: Reaching,
    /// A new or empty folder, which gets graph.jsonl and plan
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Returns the plan, and whether the graph stood still.
fn fill(folder: &Path, client: &mut Client, progress: &dyn Progress) -> Result<(Plan, bool)> {
    std::fs::create_dir(folder).map_err(graph::Error::file(folder))?;
    let (path, catalog) = (folder.join(DUMP_FILE), client.catalog().clone());
    let mut writer = DumpWriter::create(&path, catalog.origin, &catalog.schema)?;
    let dump = hopbound::dump(client, progress, |change| anyhow::Ok(writer.add(change)?))?;
    writer.finish()?;
    let source = hopbound_import::open(&path, &hopbound_import::Options::default())?;
    let plan = dump.plan(&Graph::read(&*source, progress)?)?;
    plan.write(&folder.join(PLAN_FILE))?;
    Ok((plan, dump.was_quiet))
}

impl Dump {
    pub(crate) fn run(self) -> Result<()> {
        anyhow::ensure!(!self.out.is_file(), "{} is a file; name a new folder", self.out.display());
        let (mut client, terminal, mut outcome) =
            (self.reaching.connect()?, Terminal::default(), None);
        let written = write_whole(&self.out, |draft| {
            match outcome.insert(fill(draft, &mut client, &terminal)) {
                Ok(_) => Ok(()),
                Err(error) => Err(graph::Error::Invalid(error.to_string())),
            }
        });
        // The first error keeps its kind, and so its exit status.
        let filled = outcome.transpose()?;
        let (plan, was_quiet) = written.map(|()| filled.expect("it has been filled"))?;
        if !was_quiet {
            terminal.warn("there were writes during the dump, so it may have some of them and lack their repairs");
        }
        if plan.workload().queries().iter().any(|query| query.output == Output::Host) {
            terminal.warn(
                "a cluster does not keep its plan's trace; give it to verify with --workload",
            );
        }
        drop(terminal);
        let (sizes, [graph, file]) = (
            plan.sizes(),
            [DUMP_FILE, PLAN_FILE].map(|name| self.out.join(name).display().to_string()),
        );
        if self.json {
            return Ok(output::json(&json!({
                "graph": graph,
                "plan": file,
                "vertices": sizes.vertices,
                "edges": sizes.edges,
                "original_bytes": sizes.original_bytes(),
                "replica_bytes": sizes.replica_bytes(),
                "overhead": sizes.overhead(),
                "quiet": was_quiet,
            }))?);
        }
        Ok(output::facts(&[
            ("graph", graph),
            ("plan", file),
            ("vertices", output::count(sizes.vertices)),
            ("edges", output::count(sizes.edges)),
            ("originals", output::bytes(sizes.original_bytes())),
            ("replicas", output::bytes(sizes.replica_bytes())),
            ("overhead", format!("{:.3}", sizes.overhead())),
        ])?)
    }
}
