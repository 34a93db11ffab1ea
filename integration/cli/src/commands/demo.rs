use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use hopbound::{Client, Cluster, Workload};
use hopbound_graph::{Graph, Schema};
use hopbound_import::generate::Social;
use hopbound_planner as planner;
use hopbound_workload::Bound;
use serde_json::json;

use crate::exit::No;
use crate::input::{Reading, Replacing};
use crate::local::{self, Nodes, Settings, Site};
use crate::measure::{self, Load, Tally, Target};
use crate::planning::Homes;
use crate::terminal::{Terminal, say};
use crate::workloads::Given;
use crate::{output, parse};

const PERSONS: u32 = 1000;
const TIMEOUT: Duration = Duration::from_secs(30);

/// Do the whole job on this machine: plan several bounds, and measure a cluster for each
#[derive(Args)]
#[command(mut_arg("delay", |delay| delay.default_value("2ms")), after_help = "\
Examples:
  hopbound demo
  hopbound demo --delay 0
  hopbound demo web.csv.gz --undirected --servers 4 --bounds 1,none")]
pub(crate) struct Demo {
    /// A folder of SNB tables, or an edge list [default: a generated social graph]
    graph: Option<PathBuf>,
    /// [default: snb-short if the graph fits it, else sample:25,10,10]
    #[arg(long, value_name = "W")]
    workload: Option<String>,
    /// How many servers
    #[arg(long, value_name = "N", default_value = "6", value_parser = parse::servers)]
    servers: usize,
    /// The bounds to compare
    #[arg(long, value_name = "T,…", value_delimiter = ',', default_value = "0,1,2,none", value_parser = parse::bound)]
    bounds: Vec<Bound>,
    #[command(flatten)]
    homes: Homes,
    #[command(flatten)]
    reading: Reading,
    /// How many clients ask at once
    #[arg(long, value_name = "N", default_value = "2", value_parser = parse::threads)]
    clients: NonZero<usize>,
    /// How long to measure each bound
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse::span)]
    duration: Duration,
    #[command(flatten)]
    settings: Settings,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// What one bound came to.
struct Trial {
    bound: Bound,
    overhead: f64,
    tally: Tally,
    elapsed: Duration,
}

impl Demo {
    pub(crate) fn run(self) -> Result<()> {
        let trials = local::temporary(|dir, nodes| self.try_bounds(dir, nodes))?;
        let delay = self.settings.delay.filter(|delay| !delay.is_zero());
        let printed = if self.json { print_json(&trials, delay) } else { print(&trials, delay) };
        let is_broken =
            |trial: &&Trial| trial.bound.is_some_and(|t| trial.tally.worst_hops() > t.into());
        match trials.iter().find(is_broken) {
            Some(trial) => {
                Err(No(format!("a query broke the bound of {}", output::bound(trial.bound))).into())
            }
            None => Ok(printed?),
        }
    }

    fn workload(&self, schema: &Schema) -> Result<(&str, Workload)> {
        let fits_snb = Workload::builtin("snb-short")?.compile(schema).is_ok();
        let name = self.workload.as_deref().unwrap_or(if fits_snb {
            "snb-short"
        } else {
            "sample:25,10,10"
        });
        match Given::open(name, schema)? {
            Given::Queries(workload) => Ok((name, workload)),
            Given::Trace(_) => bail!(
                "only its host can run the queries of a trace; `sweep` shows what its bounds cost"
            ),
        }
    }

    fn try_bounds(&self, dir: &Path, nodes: &Nodes) -> Result<Vec<Trial>> {
        let (terminal, generated) = (Terminal::default(), dir.join("graph"));
        if self.graph.is_none() {
            Social::new(PERSONS, 0)?.write(&generated, &terminal)?;
        }
        let source = self.reading.open(self.graph.as_ref().unwrap_or(&generated))?;
        let (name, workload) = self.workload(source.schema())?;
        let graph = Graph::read(&*source, &terminal)?;
        let sharding =
            self.homes.of((&graph, &workload), self.servers, &Default::default(), &terminal)?;
        terminal.clear();
        say(format_args!(
            "Running {name} on {} vertices and {}, over {}.",
            output::count(graph.vertex_count()),
            output::counted(graph.edge_count(), "edge"),
            output::counted(sharding.servers(), "server")
        ));

        let (site, mut trials) = (Site::open(&dir.join("cluster"))?, Vec::new());
        for &bound in &self.bounds {
            terminal.clear();
            say(format_args!("Bound {}: planning, loading and measuring.", output::bound(bound)));
            let workload = workload.clone().with_bound(bound);
            let plan = planner::plan(&graph, &workload, &sharding, &Default::default(), &terminal)?;
            site.load((&*source, &plan), &Replacing::default(), &terminal)?;
            let running = site.start(nodes, &sharding, self.settings)?;
            let (tally, elapsed) = self.measure(&running.cluster, &terminal)?;
            trials.push(Trial { bound, overhead: plan.sizes().overhead(), tally, elapsed });
        }
        Ok(trials)
    }

    fn measure(&self, cluster: &Cluster, terminal: &Terminal) -> Result<(Tally, Duration)> {
        let mut target = Target::Cluster(Client::connect(cluster, TIMEOUT)?.into());
        let (jobs, Self { clients, duration, .. }) = (target.jobs(&[], None, 0)?, self);
        let (clients, duration, warm_up) = (*clients, *duration, *duration / 5);
        let load = Load { clients, rate: None, batch: None, warm_up, duration, seed: 0 };
        let report = measure::run(&target, &jobs, load, terminal)?;
        Ok((Tally::sum(&report.tallies), report.elapsed))
    }
}

fn print(trials: &[Trial], delay: Option<Duration>) -> std::io::Result<()> {
    let rows = trials.iter().map(|Trial { bound, overhead, tally, elapsed }| {
        [
            output::bound(*bound),
            format!("{overhead:.3}"),
            tally.worst_hops().to_string(),
            output::time(tally.times().percentile(50.0)),
            output::time(tally.times().percentile(99.0)),
            output::count(tally.per_second(*elapsed)),
        ]
    });
    output::table(&["bound", "overhead", "worst hops", "p50", "p99", "queries/s"], rows)?;
    output::line("\nOverhead is replica bytes divided by original bytes.")?;
    output::line(output::delay_note(delay))
}

fn print_json(trials: &[Trial], delay: Option<Duration>) -> std::io::Result<()> {
    let bounds = trials.iter().map(|Trial { bound, overhead, tally, elapsed }| {
        tally.describe(*elapsed, json!({ "bound": bound, "overhead": overhead }))
    });
    output::json(&json!({
        "emulated_delay_micros": delay.map(|delay| delay.as_micros()),
        "bounds": bounds.collect::<Vec<_>>(),
    }))
}
