//! The arguments and the reports of the commands that plan.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::{Args, ValueEnum};
use hopbound::{Plan, Workload};
use hopbound_graph::{Graph, Progress, Schema, ServerId, Sharding};
use hopbound_import as import;
use hopbound_planner as planner;
use hopbound_workload::Roots;
use serde_json::{Value, json};

use crate::input::Reading;
use crate::workloads::Given;
use crate::{output, parse};

/// How vertices get their homes.
#[derive(Args)]
pub(crate) struct Homes {
    /// hash, modulo, metis, hypergraph, a CSV file with the header id,server or label,id,server,
    /// one server a line from gpmetis or DGL, or a plan whose homes are kept
    #[arg(long, value_name = "S", default_value = "hash")]
    sharding: PathBuf,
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
                let [has, wanted] = [&theirs, members].map(|own| numbers(own.iter().copied()));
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
                            numbers(members.iter().copied())
                        );
                    }
                }
                Ok(sharding)
            }
        }
    }
}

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

/// Gives each query of `workload` that states no bound that of its namesake in `plan`. To have none
/// is an error if there is `advice` for it.
pub(crate) fn held_to(
    plan: &Plan,
    mut workload: Workload,
    advice: Option<&str>,
) -> Result<Workload> {
    for query in workload.queries().to_vec().iter().filter(|query| !query.states_bound()) {
        match (plan.workload().queries().iter().find(|own| own.name == query.name), advice) {
            (Some(namesake), _) => workload.set_bound(&query.name, namesake.bound)?,
            (None, Some(advice)) => bail!("the plan has no query {:?}, {advice}", query.name),
            (None, None) => {}
        }
    }
    Ok(workload)
}

/// Ascending server numbers, such as `0, 1, 3 to 5`.
pub(crate) fn numbers(servers: impl Iterator<Item = ServerId>) -> String {
    let servers = Vec::from_iter(servers);
    let runs = servers.chunk_by(|a, b| a + 1 == *b).flat_map(|run| match run {
        [first, _, .., last] => vec![format!("{first} to {last}")],
        few => few.iter().map(ServerId::to_string).collect(),
    });
    Vec::from_iter(runs).join(", ")
}

/// Gives a script the figures of a plan that does not fit. The message follows in any case.
pub(crate) fn explain(error: &planner::Error, as_json: bool) {
    if let (true, planner::Error::NoFit { misfit, tightest, only_for, .. }) = (as_json, error) {
        _ = output::json(&json!({
            "fits": false,
            "server": misfit.server(),
            "shortfall_bytes": misfit.shortfall(),
            "tightest_bound": tightest.map(|bound| bound.map_or(json!("none"), |t| json!(t))),
            "only_for": only_for,
        }));
    }
}

/// A plan's figures, to be read.
pub(crate) fn facts(plan: &Plan) -> Vec<(&'static str, String)> {
    let (sizes, queries, sharding) = (plan.sizes(), plan.workload().queries(), plan.sharding());
    let bounds =
        queries.iter().map(|query| format!("{}={}", query.name, output::bound(query.bound)));
    let replicas = output::counted(replica_count(plan), "part");
    let servers = match sharding.members().count() {
        count if count == usize::from(sharding.servers()) => count.to_string(),
        count => format!("{count}: {}", numbers(sharding.members())),
    };
    vec![
        ("vertices", output::count(sizes.vertices)),
        ("edges", output::count(sizes.edges)),
        ("servers", servers),
        ("bounds", bounds.collect::<Vec<_>>().join(" ")),
        (
            "roots",
            plan.workload().roots().map_or("all".into(), |roots| output::count(roots.count())),
        ),
        ("originals", output::bytes(sizes.original_bytes())),
        ("replicas", format!("{} in {replicas}", output::bytes(sizes.replica_bytes()))),
        ("overhead", format!("{:.3}", sizes.overhead())),
        ("imbalance", format!("{:.3}", sizes.imbalance())),
    ]
}

/// The same as JSON.
pub(crate) fn figures(plan: &Plan, took: Duration) -> Value {
    let (sizes, queries) = (plan.sizes(), plan.workload().queries());
    let bounds: serde_json::Map<_, _> =
        queries.iter().map(|query| (query.name.clone(), json!(query.bound))).collect();
    json!({
        "plan": plan.id().to_string(),
        "vertices": sizes.vertices,
        "edges": sizes.edges,
        "original_bytes": sizes.original_bytes(),
        "replica_bytes": sizes.replica_bytes(),
        "overhead": sizes.overhead(),
        "imbalance": sizes.imbalance(),
        "replicas": replica_count(plan),
        "bounds": bounds,
        "roots": plan.workload().roots().map(|roots| roots.count()),
        "seconds": took.as_secs_f64(),
        "servers": servers(sizes),
    })
}

/// The bytes of each server as JSON, with no entry for a vacant number.
pub(crate) fn servers(sizes: &planner::Sizes) -> Value {
    let by_number = output::servers(sizes);
    let entries = (0..).zip(by_number.as_array().into_iter().flatten());
    entries.filter(|entry| sizes.has(entry.0)).map(|entry| entry.1.clone()).collect()
}

fn replica_count(plan: &Plan) -> u64 {
    plan.replicas().iter().map(|replicas| replicas.count()).sum()
}
