//! Plans and sweeps.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use hopbound_graph::{Progress, Root, Schema, ServerId, Sharding, Silent};
use hopbound_planner::{self as planner, Algorithm, Assessment, Options};
use hopbound_workload::{Bound, Roots, Workload};
use pyo3::prelude::*;

use crate::error::{Fault, Result};
use crate::graph::Graph;
use crate::plan::{Cost, Plan};
use crate::value::GivenRoots;
use crate::work::in_parallel;

const ALGORITHMS: [(&str, Algorithm); 5] = [
    ("search", Algorithm::Search),
    ("greedy", Algorithm::Greedy),
    ("none", Algorithm::None),
    ("neighbours", Algorithm::Neighbours),
    ("oracle", Algorithm::Oracle),
];

/// As the command has it for a file of queries.
const MAX_WORKLOAD_BYTES: usize = 4 << 20;

#[derive(FromPyObject)]
enum Homes {
    Named(PathBuf),
    Of(Py<Plan>),
    /// By ascending id.
    Listed(Vec<ServerId>),
}

/// `hopbound.Options`, with every key.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Given<'py> {
    sharding: Homes,
    roots: Option<GivenRoots<'py>>,
    capacity: Vec<u64>,
    imbalance: Option<f64>,
    algorithm: String,
    whole_vertex: bool,
    effort: u16,
    seed: u64,
    threads: usize,
}

/// All that says what to plan and how, but for the bounds.
#[pyclass(frozen, module = "hopbound._native")]
pub(crate) struct Task {
    graph: Py<Graph>,
    workload: Workload,
    sharding: Sharding,
    options: Options,
    threads: usize,
}

/// The fields of `hopbound.Outcome`.
#[derive(IntoPyObject)]
struct Outcome {
    cost: Cost,
    fits: bool,
    worst_hops: BTreeMap<String, Option<u8>>,
    runs_by_hops: BTreeMap<String, Vec<u64>>,
}

#[derive(IntoPyObject)]
struct Sweep {
    bounds: Vec<(Bound, Outcome, f64)>,
    baselines: Vec<(&'static str, Outcome)>,
    knee: Option<u8>,
}

impl From<&Assessment> for Outcome {
    fn from(Assessment { sizes, misfit, queries, .. }: &Assessment) -> Self {
        Self {
            cost: sizes.into(),
            fits: misfit.is_none(),
            worst_hops: queries.iter().map(|own| (own.query.clone(), own.worst_hops)).collect(),
            runs_by_hops: queries.iter().map(|own| (own.query.clone(), own.hops.clone())).collect(),
        }
    }
}

fn read_workload(path: &Path, schema: &Schema) -> Result<Workload> {
    let mut text = String::new();
    hopbound_import::each_line(path, &Silent, |line| {
        text.extend([line, "\n"]);
        let fault = match () {
            () if text.starts_with('{') => "a trace is planned by the hopbound command".into(),
            () if text.len() <= MAX_WORKLOAD_BYTES => return Ok(()),
            () => format!("a file of queries has at most {} MiB", MAX_WORKLOAD_BYTES >> 20),
        };
        Err(hopbound_graph::Error::Invalid(fault))
    })?;
    Workload::parse(&text, schema).map_err(|why| Fault::input(format!("{}: {why}", path.display())))
}

fn homes_of(plan: &planner::Plan, schema: &Schema, servers: usize) -> Result<Sharding> {
    let own = plan.sharding().members().count();
    let [new, old] = [schema, plan.schema()]
        .map(|schema| Vec::from_iter(schema.labels().map(|label| &label.1.name)));
    if own != servers || new != old {
        return Err(Fault::input(format!(
            "the sharding's plan has {own} servers and the labels {old:?}, not {servers} and {new:?}"
        )));
    }
    Ok(Sharding::clone(plan.sharding()))
}

impl Homes {
    fn of(
        &self,
        (graph, workload): (&hopbound_graph::Graph, &Workload),
        servers: usize,
        options: &Options,
        progress: &dyn Progress,
    ) -> Result<Sharding> {
        Ok(match self {
            Self::Named(name) => match name.to_str() {
                Some("hash") => Sharding::hash(servers)?,
                Some("modulo") => Sharding::modulo(servers)?,
                Some("metis") => planner::shard_by_edges(graph, servers, options, progress)?,
                Some("hypergraph") => {
                    planner::shard_by_queries(graph, workload, servers, options, progress)?
                }
                _ if planner::Plan::is_at(name) => {
                    homes_of(&planner::Plan::read(name)?, graph.schema(), servers)?
                }
                _ if name.exists() => {
                    hopbound_import::read_sharding(name, graph, servers, progress)?
                }
                _ => {
                    return Err(Fault::input(format!(
                        "the sharding {name:?} is not hash, modulo, metis, hypergraph or a file"
                    )));
                }
            },
            Self::Of(plan) => homes_of(&plan.get().0, graph.schema(), servers)?,
            Self::Listed(_) if graph.schema().labels().len() != 1 => {
                return Err(Fault::input("the graph has several labels, so give a sharding file"));
            }
            Self::Listed(homes) if homes.len() as u64 != graph.vertex_count() => {
                let (homes, vertices) = (homes.len(), graph.vertex_count());
                let fault = format!("the sharding has {homes} homes for {vertices} vertices");
                return Err(Fault::input(fault));
            }
            Self::Listed(homes) => Sharding::table(servers, graph, vec![homes.clone()])?,
        })
    }
}

#[pymethods]
impl Task {
    /// `workload` is a file, or with `false` a built-in name.
    #[new]
    fn new(
        py: Python<'_>,
        graph: Py<Graph>,
        workload: (PathBuf, bool),
        servers: usize,
        given: Given<'_>,
    ) -> Result<Self> {
        let Some(&(_, algorithm)) = ALGORITHMS.iter().find(|own| own.0 == given.algorithm) else {
            let (name, names) = (given.algorithm, ALGORITHMS.map(|own| own.0).join(", "));
            return Err(Fault::input(format!("the algorithm {name:?} is not one of {names}")));
        };
        let mut options = Options::default();
        (options.algorithm, options.whole_vertex) = (algorithm, given.whole_vertex);
        (options.effort, options.seed) = (given.effort, given.seed);
        (options.limits.capacity, options.limits.imbalance) = (given.capacity, given.imbalance);
        let roots: Option<Vec<Root>> = given.roots.map(GivenRoots::read).transpose()?;
        let (homes, threads) = (given.sharding, given.threads);

        let (workload, sharding) = in_parallel(py, threads, |progress| {
            let graph = &graph.get().0;
            let workload = match workload {
                (path, true) => read_workload(&path, graph.schema())?,
                (name, false) => Workload::builtin(&name.to_string_lossy())?,
            };
            workload.compile(graph.schema())?;
            let roots = roots.map(|roots| Roots::find(graph, &roots, progress)).transpose()?;
            let workload = workload.with_roots(roots);
            let sharding = homes.of((graph, &workload), servers, &options, progress)?;
            Ok((workload, sharding))
        })?;
        Ok(Self { graph, workload, sharding, options, threads })
    }

    /// The queries that state no bound of their own.
    fn open_queries(&self) -> Vec<&str> {
        let open = self.workload.queries().iter().filter(|query| !query.states_bound());
        open.map(|query| &*query.name).collect()
    }

    /// With a `budget`, the queries that are left without a bound get the tightest that it buys.
    fn plan(
        &self,
        py: Python<'_>,
        bounds: BTreeMap<String, Bound>,
        budget: Option<f64>,
    ) -> Result<Plan> {
        let Self { graph, sharding, options, .. } = self;
        let (graph, mut workload) = (&graph.get().0, self.workload.clone());
        bounds.iter().try_for_each(|(name, &bound)| workload.set_bound(name, bound))?;
        in_parallel(py, self.threads, |progress| {
            Ok(Plan(match budget {
                None => planner::plan(graph, &workload, sharding, options, progress)?,
                Some(budget) => {
                    planner::plan_within(graph, &workload, sharding, budget, options, progress)?
                }
            }))
        })
    }

    fn sweep(&self, py: Python<'_>, bounds: Vec<Bound>) -> Result<Sweep> {
        let Self { graph, workload, sharding, options, .. } = self;
        let sweep = in_parallel(py, self.threads, |progress| {
            Ok(planner::sweep(&graph.get().0, workload, sharding, &bounds, options, progress)?)
        })?;
        let rungs = sweep.bounds.iter();
        let baselines = sweep.baselines.iter().filter_map(|(algorithm, plan)| {
            Some((ALGORITHMS.iter().find(|own| own.1 == *algorithm)?.0, plan.into()))
        });
        Ok(Sweep {
            bounds: rungs
                .map(|own| (own.bound, (&own.plan).into(), own.published_overhead))
                .collect(),
            baselines: baselines.collect(),
            knee: sweep.knee,
        })
    }
}
