//! Updates a plan for new homes.
//!
//! A plan does not store why it has each replica, but the reasons can be read off it: the promises
//! that its states keep or, for a trace, where its paths are cut. Those name no server. Under the
//! new homes they ask for replicas wherever the originals that need them now are, and for none that
//! nothing needs. They also ask for what two vertices did not need while they shared a home, which
//! replicas that merely followed would lack. So the bounds hold from the start. The search then
//! chooses again near what has moved, and prefers the replicas that are already in place.

mod movement;

use hopbound_graph::{Graph, Progress, Sharding};
use hopbound_workload::Output;

use crate::limits::Room;
use crate::past::Past;
use crate::placement::Placement;
use crate::problem::Problem;
use crate::servers::{ServerSet, with_server_set};
use crate::solve::{Solution, Solver};
use crate::traced::Traced;
use crate::{Algorithm, Limits, Options, Plan, Result, search};
pub use movement::Movement;

/// Updates `plan`, which must be that of `graph`, for the homes of `sharding`, and proves the result
/// robust. It is the same on any number of threads.
///
/// The plan's capacities carry over unless `options` has some, and a new server gets the smallest.
/// A plan does not keep its other options. The algorithm is always the search. Only if that does
/// not get within the limits from here does it plan anew.
pub fn reshard(
    graph: &Graph,
    plan: &Plan,
    sharding: &Sharding,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Plan> {
    plan.fingerprint().check(graph.fingerprint())?;
    let workload = plan.workload();
    let mut queries = workload.queries().iter();
    if workload.trace().is_none() && queries.any(|query| query.output == Output::Host) {
        let message = "the plan lacks its trace, as a dump's does; give that as the workload";
        return Err(hopbound_graph::Error::Invalid(message.into()).into());
    }
    let mut limits = options.limits.clone();
    if limits.capacity.is_empty() {
        limits.capacity = carried_capacity(plan, sharding, progress);
    }
    let room = Room::new(&limits, sharding)?;
    let options =
        Options { algorithm: Algorithm::Search, limits: Limits::default(), ..options.clone() };
    let before = Problem::new(graph, workload, plan.sharding(), &options)?;
    let solver = Solver { graph, sharding, options: &options, progress };
    let numbers = sharding.servers().max(plan.sharding().servers());
    let Solution { plan, misfit, .. } =
        with_server_set!(numbers, update(solver, before, plan, room))?;
    let Some(misfit) = misfit else { return Ok(plan) };
    drop(plan);
    progress.warn(&format!("the updated plan does not fit, so it is planned anew: {misfit}"));
    crate::plan(graph, workload, sharding, &Options { limits, ..options }, progress)
}

fn carried_capacity(plan: &Plan, sharding: &Sharding, progress: &dyn Progress) -> Vec<u64> {
    let own = |server| {
        plan.capacity().get(usize::from(server)).copied().filter(|_| plan.sharding().has(server))
    };
    let known = plan.sharding().members().filter_map(own);
    let Some(least) = known.clone().min() else { return Vec::new() };
    if known.max() != Some(least) && sharding.members().any(|server| own(server).is_none()) {
        progress.warn(&format!(
            "the plan's capacities differ, so each new server gets the smallest, {least} bytes"
        ));
    }
    sharding.members().map(|server| own(server).unwrap_or(least)).collect()
}

fn update<'a, S: ServerSet>(
    solver: Solver<'a>,
    mut problem: Problem<'a>,
    plan: &Plan,
    room: Room,
) -> Result<Solution> {
    let Solver { sharding, options, progress, .. } = solver;
    progress.begin("reading the plan", 0);
    let before = Placement::<S>::of_replicas(&problem, plan.replicas());
    let cuts = Traced::of(&problem).map(|traced| traced.cuts_of(&before));
    let promises = if cuts.is_none() { search::promises_by_query(&before) } else { Vec::new() };
    let holders = before.holders;
    let past = Past::new(holders, problem.rehome(sharding, room), &problem);

    let mut placement = Placement::of_originals(&problem);
    match Traced::of(&problem).zip(cuts) {
        Some((traced, cuts)) => traced.resume(&mut placement, (&past, cuts), options, progress),
        None => search::resume(&mut placement, (&past, promises), options, progress),
    }
    let kept = solver.prove(&placement)?;
    Ok(Solution::new(&placement, kept))
}
