//! The arguments of the commands that plan, and the task that they make.

mod bounds;
mod figures;
mod homes;

use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, ValueEnum};
use hopbound::Workload;
use hopbound_graph::{Graph, Progress, Schema, Sharding};
use hopbound_import as import;
use hopbound_planner as planner;
use hopbound_workload::Roots;

use crate::input::Reading;
use crate::parse;
use crate::workloads::Given;
pub(crate) use bounds::{BoundFor, held_to};
pub(crate) use figures::{explain, facts, figures, server_bytes};
pub(crate) use homes::Homes;

/// The limits, the costs, and how to search.
#[derive(Args)]
pub(crate) struct Tuning {
    /// The most bytes on a server, originals included: one size for all, or one for each
    #[arg(long, value_name = "SIZE,…", value_delimiter = ',', value_parser = parse::bytes)]
    capacity: Vec<u64>,
    /// The most that (fullest server − emptiest) ÷ mean may be
    #[arg(long, value_name = "X", allow_negative_numbers = true, value_parser = parse::ratio)]
    imbalance: Option<f64>,
    /// Further bytes that go with each vertex, such as its features: CSV with the header id,cost or
    /// label,id,cost
    #[arg(long, value_name = "FILE")]
    costs: Option<PathBuf>,
    /// Copy all the parts of a vertex or none. With greedy, this is the published method
    #[arg(long)]
    whole_vertex: bool,
    /// How long to search. More never gives a worse plan, and 0 only polishes the greedy or the old one
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(..=1000))]
    effort: u16,
    /// The seed of the search, the sharding and sampled runs
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    /// How many threads plan [default: one for each core]
    #[arg(long, value_name = "N", value_parser = parse::threads)]
    threads: Option<NonZero<usize>>,
}

impl Tuning {
    /// The file that is read.
    pub(crate) fn input(&self) -> Option<&Path> {
        self.costs.as_deref()
    }

    pub(crate) fn start_threads(&self) -> Result<()> {
        if let Some(threads) = self.threads {
            rayon::ThreadPoolBuilder::new().num_threads(threads.get()).build_global()?;
        }
        Ok(())
    }

    pub(crate) fn options(
        &self,
        graph: &Graph,
        progress: &dyn Progress,
    ) -> Result<planner::Options> {
        let mut options = planner::Options::default();
        (options.whole_vertex, options.effort, options.seed) =
            (self.whole_vertex, self.effort, self.seed);
        (options.limits.capacity, options.limits.imbalance) =
            (self.capacity.clone(), self.imbalance);
        if let Some(path) = &self.costs {
            options.costs = import::read_costs(path, graph, progress)?;
        }
        Ok(options)
    }
}

/// All that says what to plan and how, but for the bounds.
#[derive(Args)]
pub(crate) struct Planning {
    /// A file or a folder; its format is detected
    pub(crate) graph: PathBuf,
    /// A file of Cypher queries, a trace in JSON Lines, snb-short, or sample: with fan-outs, as in
    /// sample:25,10,10. sample-in: follows arriving edges, and sample:25,10+x,y also reads x and y
    #[arg(long, value_name = "W")]
    pub(crate) workload: String,
    /// How many servers
    #[arg(long, value_name = "N", value_parser = parse::servers)]
    servers: usize,
    #[command(flatten)]
    homes: Homes,
    /// Keep the bounds only from these roots, one a line. Others are still answered
    #[arg(long, value_name = "FILE")]
    roots: Option<PathBuf>,
    /// How replicas are chosen
    #[arg(long, value_enum, default_value_t = Algorithm::Search)]
    algorithm: Algorithm,
    #[command(flatten)]
    tuning: Tuning,
    #[command(flatten)]
    reading: Reading,
}

#[derive(Clone, Copy, ValueEnum)]
enum Algorithm {
    /// A local search that prices each replica by all the paths that share it
    Search,
    /// One path at a time, each in its cheapest way
    Greedy,
    /// A baseline: no replicas
    None,
    /// A baseline: copy every remote neighbour
    Neighbours,
    /// A baseline: copy to each root's home what one run from it touched
    Oracle,
}

/// What the planner is given.
pub(crate) struct Task {
    pub(crate) graph: Graph,
    pub(crate) workload: Workload,
    pub(crate) sharding: Sharding,
    pub(crate) options: planner::Options,
}

impl Planning {
    /// The files that are read.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = &Path> {
        let given = self.roots.as_deref().into_iter().chain(self.tuning.input());
        [&self.graph, &self.homes.sharding, Path::new(&self.workload)].into_iter().chain(given)
    }

    /// Reads all files, the graph as late as can be. `bound` gives the workload its bounds.
    pub(crate) fn read(
        &self,
        bound: impl Fn(Workload) -> Result<Workload>,
        progress: &dyn Progress,
    ) -> Result<Task> {
        self.tuning.start_threads()?;
        let source = self.reading.open(&self.graph)?;
        let workload = Given::open(&self.workload, source.schema())?;
        if let Given::Queries(queries) = &workload {
            bound(queries.clone())?;
        }
        let roots = self.roots.as_deref().map(import::read_roots).transpose()?;

        let graph = Graph::read(&*source, progress)?;
        let workload = bound(workload.read(&graph, progress)?)?;
        let roots = roots.map(|roots| Roots::find(&graph, &roots, progress)).transpose()?;
        if let Some(roots) = &roots {
            warn_of_idle(&workload, roots, graph.schema(), progress)?;
        }
        let (workload, mut options) =
            (workload.with_roots(roots), self.tuning.options(&graph, progress)?);
        options.algorithm = self.algorithm();
        let sharding = self.homes.of((&graph, &workload), self.servers, &options, progress)?;
        Ok(Task { graph, workload, sharding, options })
    }

    fn algorithm(&self) -> planner::Algorithm {
        match self.algorithm {
            Algorithm::Search => planner::Algorithm::Search,
            Algorithm::Greedy => planner::Algorithm::Greedy,
            Algorithm::None => planner::Algorithm::None,
            Algorithm::Neighbours => planner::Algorithm::Neighbours,
            Algorithm::Oracle => planner::Algorithm::Oracle,
        }
    }
}

/// Names the queries whose bounds would promise nothing.
fn warn_of_idle(
    workload: &Workload,
    roots: &Roots,
    schema: &Schema,
    progress: &dyn Progress,
) -> Result<()> {
    let mut idle = workload.compile(schema)?;
    idle.retain(|program| program.roots().all(|root| roots.of(root.1.label).next().is_none()));
    if !idle.is_empty() {
        let names = Vec::from_iter(idle.into_iter().map(|program| program.query.name)).join(", ");
        progress.warn(&format!("none of the roots has a label to start from for {names}"));
    }
    Ok(())
}
