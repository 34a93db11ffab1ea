//! What each bound costs and buys, beside the baselines.

mod assess;

use hopbound_graph::{Graph, Progress, Sharding};
use hopbound_workload::{Bound, Workload};

use crate::solve::Solver;
use crate::{Algorithm, Options, Result};
pub use assess::{Assessment, PartCost, QueryCost};

/// Unless they are given, bounds are tried up to here, or until one costs nothing.
const LOOSEST: u8 = 8;

/// The plans for one bound after another.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Sweep {
    /// From the tightest bound to the loosest.
    pub bounds: Vec<Rung>,
    /// [`Algorithm::None`], [`Algorithm::Neighbours`] and [`Algorithm::Oracle`], in that order.
    pub baselines: Vec<(Algorithm, Assessment)>,
    /// The bound after which a looser one saves little: the one whose overhead lies furthest below
    /// the line from the tightest bound to the first that saves 99% of what the loosest does. If
    /// none lies below, it is that last one.
    pub knee: Option<u8>,
}

/// One bound of a [`Sweep`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Rung {
    /// The bound.
    pub bound: Bound,
    /// Its plan, which is proved.
    pub plan: Assessment,
    /// The overhead of the published method: greedy, on whole vertices.
    pub published_overhead: f64,
}

/// Plans `workload` for each of `bounds` or, with none, for each that makes a difference. A query
/// that has a bound keeps it, unless all have one.
pub fn sweep(
    graph: &Graph,
    workload: &Workload,
    sharding: &Sharding,
    bounds: &[Bound],
    options: &Options,
    progress: &dyn Progress,
) -> Result<Sweep> {
    let solver = Solver { graph, sharding, options, progress };
    let unbounded = workload.clone().with_bound(None);
    let all_have_one = workload.queries().iter().all(|query| query.states_bound());
    if all_have_one {
        progress.warn("every query has a bound of its own, so the sweep sets those aside");
    }
    let workload = if all_have_one { &unbounded } else { workload };
    let published = Options { algorithm: Algorithm::Greedy, whole_vertex: true, ..options.clone() };
    let rung = |bound: Bound| -> Result<Rung> {
        let workload = workload.clone().with_bounds(|_, own| own.or(bound));
        let published = Solver { options: &published, ..solver }.solve(&workload)?;
        let published_overhead = published.plan.sizes().overhead();
        Ok(Rung { bound, plan: solver.assess(&workload)?, published_overhead })
    };

    let mut rungs = Vec::new();
    if bounds.is_empty() {
        let loosest = rung(None)?;
        let is_free =
            |last: &Rung| last.plan.sizes.replica_bytes() <= loosest.plan.sizes.replica_bytes();
        while rungs.len() <= LOOSEST.into() && !rungs.last().is_some_and(is_free) {
            rungs.push(rung(Some(rungs.len() as u8))?);
        }
        rungs.push(loosest);
    } else {
        let mut bounds = bounds.to_vec();
        bounds.sort_by_key(|bound| (bound.is_none(), *bound));
        bounds.dedup();
        rungs = bounds.into_iter().map(rung).collect::<Result<_>>()?;
    }
    let baselines = Algorithm::BASELINES.iter().map(|&algorithm| {
        let options = Options { algorithm, ..options.clone() };
        Ok((algorithm, Solver { options: &options, ..solver }.assess(&unbounded)?))
    });
    let curve = rungs.iter().filter_map(|rung| Some((rung.bound?, rung.plan.sizes.overhead())));
    let knee = knee(&Vec::from_iter(curve));
    Ok(Sweep { bounds: rungs, baselines: baselines.collect::<Result<_>>()?, knee })
}

fn knee(curve: &[(u8, f64)]) -> Option<u8> {
    let (&(first, highest), floor) = (curve.first()?, curve.last()?.1);
    let &(last, lowest) =
        curve.iter().find(|point| point.1 - floor <= (highest - floor).max(0.0) / 100.0)?;
    let slope = (lowest - highest) / f64::from((last - first).max(1));
    let depth =
        |&(bound, overhead): &(u8, f64)| highest + slope * f64::from(bound - first) - overhead;
    let inner = curve.iter().filter(|point| point.0 < last && depth(point) > 0.0);
    Some(inner.min_by(|a, b| depth(b).total_cmp(&depth(a))).map_or(last, |point| point.0))
}

#[cfg(test)]
mod tests {
    use super::knee;

    #[test]
    fn the_knee_is_where_the_curve_bends() {
        assert_eq!(knee(&[(0, 1.0), (1, 0.9), (2, 0.1), (3, 0.05), (4, 0.0)]), Some(2));
        assert_eq!(knee(&[(0, 1.0), (1, 0.2), (2, 0.03), (3, 0.005), (9, 0.0)]), Some(1));
        assert_eq!(knee(&[(0, 5.0), (1, 3.5), (2, 0.0)]), Some(2));
        assert_eq!((knee(&[(3, 1.0)]), knee(&[])), (Some(3), None));
    }
}
