//! Looks closely at one plan: where its bytes go, and how often queries hop.

use hopbound_graph::{LabelId, Part, ServerId};
use hopbound_workload::{Bound, Workload};
use rayon::prelude::*;

use crate::flow::{Flow, State};
use crate::placement::Placement;
use crate::problem::Problem;
use crate::proof::{Form, worst_case};
use crate::servers::{ServerSet, with_server_set};
use crate::solve::Solver;
use crate::tour::{Routing, Tour, shuffled_roots};
use crate::traced::Traced;
use crate::{Misfit, Result, Sizes, search};

/// The most runs of each query.
const RUNS: usize = 10_000;
/// No further batch of runs begins after so many steps.
const MOST_WORK: usize = 1 << 22;
const BATCH: usize = 200;

/// What a plan costs and buys.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Assessment {
    /// How much it stores.
    pub sizes: Sizes,
    /// Why it is not within the limits, if it is not.
    pub misfit: Option<Misfit>,
    /// In the workload's order.
    pub queries: Vec<QueryCost>,
    /// What is copied, the costliest first.
    pub parts: Vec<PartCost>,
}

/// What a plan does for one query.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct QueryCost {
    /// Its name.
    pub query: String,
    /// Its bound.
    pub bound: Bound,
    /// The most hops that it can make, by the proof, or `None` if that is above 255.
    pub worst_hops: Option<u8>,
    /// How many runs from sampled roots made 0 hops, 1 hop, and so on.
    pub hops: Vec<u64>,
    /// The bytes of the replicas that its bound rests on. One replica can serve several queries.
    pub replica_bytes: u64,
}

/// The replicas of one kind.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PartCost {
    /// The label of their vertices.
    pub label: LabelId,
    /// The parts that are copied together. With none, these are the vertices' given costs.
    pub parts: Vec<Part>,
    /// Their bytes.
    pub replica_bytes: u64,
}

impl Solver<'_> {
    pub(super) fn assess(self, workload: &Workload) -> Result<Assessment> {
        let problem = self.problem(workload)?;
        with_server_set!(self.sharding.servers(), assess(self, &problem))
    }
}

fn assess<S: ServerSet>(solver: Solver<'_>, problem: &Problem<'_>) -> Result<Assessment> {
    let (placement, _) = solver.place::<S>(problem)?;
    solver.progress.begin("counting hops", problem.flows.len() as u64);
    let queries = problem.flows.iter().map(|flow| {
        let needed = flow.bound().map(|bound| search::needed(&placement, flow, bound));
        let cost = QueryCost {
            query: flow.name().into(),
            bound: flow.bound(),
            worst_hops: worst_case(&placement, flow, Form::Actual, u8::MAX).hops,
            hops: count_hops(&placement, flow, solver.options.seed),
            replica_bytes: needed.map_or(0, |needed| needed.sizes().replica_bytes()),
        };
        solver.progress.advance(1);
        cost
    });
    let queries =
        Traced::of(problem).map_or_else(|| queries.collect(), |traced| traced.costs(&placement));
    let parts = problem.units.iter().enumerate().map(|(at, unit)| {
        let bytes = placement
            .copies(at)
            .zip(&unit.bytes)
            .map(|(copies, bytes)| u64::from(copies.len()) * bytes);
        PartCost { label: unit.label, parts: unit.parts.clone(), replica_bytes: bytes.sum() }
    });
    let mut parts: Vec<_> = parts.filter(|part| part.replica_bytes > 0).collect();
    parts.sort_by_key(|part| std::cmp::Reverse(part.replica_bytes));
    let sizes = placement.sizes();
    let misfit = problem.room.misfit(&Vec::from_iter(sizes.totals()));
    Ok(Assessment { sizes, misfit, queries, parts })
}

/// The routing rule.
struct Rule<'s, 'a, S>(&'s Placement<'a, S>, &'s Flow<'a>);

impl<S: ServerSet> Routing for Rule<'_, '_, S> {
    fn server(&self, (stage, vertex): State, here: ServerId) -> ServerId {
        let (placement, stage) = (self.0, &self.1.stages[stage]);
        if placement.held(stage, vertex).contains(here) {
            here
        } else {
            placement.home(stage, vertex)
        }
    }
}

fn count_hops<'a, S: ServerSet>(
    placement: &Placement<'a, S>,
    flow: &Flow<'a>,
    seed: u64,
) -> Vec<u64> {
    let runs = Vec::from_iter(shuffled_roots(flow, seed).take(RUNS));
    let (mut counts, mut work) = (Vec::new(), 0);
    for batch in runs.chunks(BATCH) {
        let new_tour = || Tour::new(placement.problem.graph, flow);
        let played = batch.par_iter().map_init(new_tour, |tour, &(root, seed)| {
            let home = placement.home(&flow.stages[root.0], root.1);
            let hops = tour.run(root, home, seed, &mut Rule(placement, flow));
            (hops as usize, std::mem::take(&mut tour.work))
        });
        for (hops, steps) in played.collect::<Vec<_>>() {
            counts.resize(counts.len().max(hops + 1), 0);
            counts[hops] += 1;
            work += steps;
        }
        if work > MOST_WORK {
            break;
        }
    }
    counts
}
