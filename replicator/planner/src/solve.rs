//! From a problem to a proved plan, by any algorithm.

use hopbound_graph::{Graph, Progress, Sharding};
use hopbound_workload::{Bound, Workload};

use crate::placement::Placement;
use crate::problem::Problem;
use crate::proof::{Form, worst_case};
use crate::servers::{ServerSet, with_server_set};
use crate::traced::Traced;
use crate::{Algorithm, Error, Misfit, Options, Plan, Result, baselines, greedy, search, tradeoff};

/// Plans `workload` on `graph`, and proves the plan robust. It runs on rayon's current pool, and
/// gives the same plan on any number of threads.
pub fn plan(
    graph: &Graph,
    workload: &Workload,
    sharding: &Sharding,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Plan> {
    let solver = Solver { graph, sharding, options, progress };
    let Solution { plan, misfit, .. } = solver.solve(workload)?;
    match misfit {
        None => Ok(plan),
        Some(misfit) => {
            drop(plan);
            Err(tradeoff::no_fit(solver, workload, misfit)?)
        }
    }
}

/// All that stays the same while the bounds vary.
#[derive(Clone, Copy)]
pub(crate) struct Solver<'a> {
    pub(crate) graph: &'a Graph,
    pub(crate) sharding: &'a Sharding,
    pub(crate) options: &'a Options,
    pub(crate) progress: &'a dyn Progress,
}

/// A proved plan, which need not be within the limits.
pub(crate) struct Solution {
    pub(crate) plan: Plan,
    pub(crate) misfit: Option<Misfit>,
    /// For each query that has a bound, the tightest that the plan keeps robustly.
    pub(crate) kept: Vec<Bound>,
}

impl Solution {
    pub(crate) fn new<S: ServerSet>(placement: &Placement<'_, S>, kept: Vec<Bound>) -> Self {
        let (replicas, sizes) = rayon::join(|| placement.replicas(), || placement.sizes());
        let misfit = placement.problem.room.misfit(&Vec::from_iter(sizes.totals()));
        Self { plan: Plan::new(placement.problem, replicas, sizes), misfit, kept }
    }
}

impl<'a> Solver<'a> {
    pub(crate) fn problem(self, workload: &'a Workload) -> Result<Problem<'a>> {
        Ok(Problem::new(self.graph, workload, self.sharding, self.options)?)
    }

    pub(crate) fn solve(self, workload: &Workload) -> Result<Solution> {
        let problem = self.problem(workload)?;
        with_server_set!(self.sharding.servers(), solve(self, &problem))
    }

    /// The replicas that the algorithm chooses, and the bounds that they are proved to keep.
    pub(crate) fn place<S: ServerSet>(
        self,
        problem: &'a Problem<'a>,
    ) -> Result<(Placement<'a, S>, Vec<Bound>)> {
        let Self { options, progress, .. } = self;
        let mut placement = Placement::of_originals(problem);
        let traced = Traced::of(problem);
        match options.algorithm {
            Algorithm::Search | Algorithm::Greedy | Algorithm::Oracle
                if let Some(traced) = &traced =>
            {
                traced.place(&mut placement, options, progress)
            }
            Algorithm::Search => search::place(&mut placement, options, progress),
            Algorithm::Greedy => greedy::place(&mut placement, progress),
            Algorithm::None => {}
            Algorithm::Neighbours => baselines::copy_neighbours(&mut placement),
            Algorithm::Oracle => baselines::copy_touched(&mut placement, options.seed, progress),
        }
        let kept = self.prove(&placement)?;
        Ok((placement, kept))
    }

    /// For each query that has a bound, the tightest that `placement` keeps robustly.
    pub(crate) fn prove<S: ServerSet>(self, placement: &Placement<'_, S>) -> Result<Vec<Bound>> {
        let (Self { options, progress, .. }, problem) = (self, placement.problem);
        progress.begin("proving the plan", problem.flows.len() as u64);
        let traced = Traced::of(problem).map(|traced| traced.robust_worst(placement));
        let kept = problem.flows.iter().enumerate().map(|(at, flow)| {
            let kept = flow.bound().map(|bound| match &traced {
                Some(worst) => worst[at].filter(|&hops| hops <= bound),
                None => worst_case(placement, flow, Form::Robust, bound).hops,
            });
            progress.advance(1);
            match kept {
                Some(None) if Algorithm::BASELINES.contains(&options.algorithm) => {
                    Err(Error::Unkept(flow.name().into()))
                }
                Some(None) => Err(Error::Unproved(flow.name().into())),
                kept => Ok(kept.flatten()),
            }
        });
        kept.collect()
    }
}

fn solve<S: ServerSet>(solver: Solver<'_>, problem: &Problem<'_>) -> Result<Solution> {
    let (placement, kept) = solver.place::<S>(problem)?;
    Ok(Solution::new(&placement, kept))
}
