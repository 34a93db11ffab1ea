//! Workloads of explicit paths.
//!
//! States would join the head of one path to the tail of another, and so plan and prove paths that
//! the trace does not have. Here each path stands for itself, and each vertex on it is read whole.

mod cuts;

use hopbound_graph::{LabelId, Progress, ServerId};
use hopbound_workload::{Bound, Trace, TracedPath};

use crate::past::Past;
use crate::placement::Placement;
use crate::problem::Problem;
use crate::servers::ServerSet;
use crate::{Access, Algorithm, Options, QueryCost, Verdict};

/// One of the trace's vertices.
struct Spot {
    label: LabelId,
    number: usize,
    home: ServerId,
    bytes: u64,
}

/// A trace laid over a graph.
pub(crate) struct Traced<'a> {
    problem: &'a Problem<'a>,
    trace: &'a Trace,
    spots: Vec<Spot>,
}

impl<'a> Traced<'a> {
    /// If the problem's workload is a trace.
    pub(crate) fn of(problem: &'a Problem<'a>) -> Option<Self> {
        let trace = problem.workload.trace()?;
        let spots = trace.vertices().iter().zip(&problem.traced).map(|(vertex, &number)| {
            let units = problem.units.iter().filter(|unit| unit.label == vertex.label);
            let bytes = units.map(|unit| unit.bytes[number]).sum();
            Spot { label: vertex.label, number, home: problem.homes(vertex.label)[number], bytes }
        });
        Some(Self { problem, trace, spots: spots.collect() })
    }

    fn home(&self, visit: u32) -> ServerId {
        self.spots[visit as usize].home
    }

    fn bound(&self, path: TracedPath<'_>) -> Bound {
        self.problem.workload.queries()[path.query].bound
    }

    /// Those from the workload's roots.
    fn paths(&self) -> impl Iterator<Item = TracedPath<'a>> {
        self.problem.workload.traced_paths()
    }

    /// For each spot, the servers that hold all of it.
    fn held<S: ServerSet>(&self, holders: &[Vec<S>]) -> Vec<S> {
        let of_spot = |spot: &Spot| {
            let units = self.problem.units.iter().zip(holders);
            let own = units.filter(|(unit, _)| unit.label == spot.label);
            own.map(|(_, holders)| holders[spot.number]).reduce(S::bitand).unwrap_or_default()
        };
        self.spots.iter().map(of_spot).collect()
    }

    /// Adds the replicas of an algorithm that looks at the paths.
    pub(crate) fn place<S: ServerSet>(
        &self,
        placement: &mut Placement<'_, S>,
        options: &Options,
        progress: &dyn Progress,
    ) {
        if options.algorithm == Algorithm::Oracle {
            let reads = self.paths().flat_map(|path| {
                path.visits.iter().map(move |&visit| (visit, self.home(path.visits[0])))
            });
            self.copy(placement, reads);
        } else {
            self.copy(placement, cuts::choose::<S>(self, options, progress));
        }
    }

    /// For each path, the cuts that need the least beyond what `placement` holds.
    pub(crate) fn cuts_of<S: ServerSet>(&self, placement: &Placement<'_, S>) -> Vec<Vec<u16>> {
        cuts::kept(self, &self.held(&placement.holders))
    }

    /// Adds replicas until every path keeps its bound, starting from [`Traced::cuts_of`].
    pub(crate) fn resume<S: ServerSet>(
        &self,
        placement: &mut Placement<'_, S>,
        (past, cuts): (&Past<S>, Vec<Vec<u16>>),
        options: &Options,
        progress: &dyn Progress,
    ) {
        self.copy(placement, cuts::resume(self, (past, cuts), options, progress));
    }

    fn copy<S: ServerSet>(
        &self,
        placement: &mut Placement<'_, S>,
        replicas: impl IntoIterator<Item = (u32, ServerId)>,
    ) {
        let mut copies = vec![S::default(); self.spots.len()];
        replicas.into_iter().for_each(|(visit, server)| copies[visit as usize] |= S::of(server));
        for (unit, holders) in self.problem.units.iter().zip(&mut placement.holders) {
            let own = self.spots.iter().zip(&copies).filter(|(spot, _)| spot.label == unit.label);
            own.for_each(|(spot, &copies)| holders[spot.number] |= copies);
        }
    }

    /// Where each read of `path` takes place, and the hops up to there.
    fn route<S: ServerSet>(
        &self,
        held: &[S],
        path: TracedPath<'_>,
    ) -> impl Iterator<Item = (u32, ServerId, u32)> {
        path.visits.iter().scan((self.home(path.visits[0]), 0), move |(here, hops), &visit| {
            if !held[visit as usize].contains(*here) {
                (*here, *hops) = (self.home(visit), *hops + 1);
            }
            Some((visit, *here, *hops))
        })
    }

    /// The most hops of `path` if any server might also hold what it lacks.
    fn robust_hops<S: ServerSet>(&self, held: &[S], path: TracedPath<'_>) -> u32 {
        // The most hops with which the path can be on each server.
        let mut reached = vec![(self.home(path.visits[0]), 0)];
        for &visit in path.visits {
            let lacking = reached.iter().filter(|own| !held[visit as usize].contains(own.0));
            let Some(hops) = lacking.map(|own| own.1 + 1).max() else { continue };
            match reached.iter_mut().find(|own| own.0 == self.home(visit)) {
                Some(own) => own.1 = own.1.max(hops),
                None => reached.push((self.home(visit), hops)),
            }
        }
        reached.into_iter().fold(0, |most, own| most.max(own.1))
    }

    /// For each query, its most hops under any further replicas, or `None` above 255.
    pub(crate) fn robust_worst<S: ServerSet>(
        &self,
        placement: &Placement<'_, S>,
    ) -> Vec<Option<u8>> {
        let (held, mut worst) = (self.held(&placement.holders), vec![0; self.problem.flows.len()]);
        self.paths().for_each(|path| {
            worst[path.query] = self.robust_hops(&held, path).max(worst[path.query])
        });
        worst.into_iter().map(|hops| hops.try_into().ok()).collect()
    }

    pub(crate) fn verdicts<S: ServerSet>(&self, placement: &Placement<'_, S>) -> Vec<Verdict> {
        let (held, queries) = (self.held(&placement.holders), self.problem.workload.queries());
        let mut worst = vec![(0, None); queries.len()];
        for path in self.paths() {
            let hops = self.route(&held, path).last().map_or(0, |last| last.2);
            if hops > worst[path.query].0 {
                worst[path.query] = (hops, Some(path));
            }
        }
        let verdicts = queries.iter().zip(worst).zip(self.robust_worst(placement)).map(
            |((query, (hops, path)), robust)| Verdict {
                query: query.name.clone(),
                bound: query.bound,
                worst_hops: hops.try_into().ok(),
                robust: query.bound.is_none_or(|bound| robust.is_some_and(|hops| hops <= bound)),
                witness: query
                    .bound
                    .filter(|&bound| hops > bound.into())
                    .zip(path)
                    .map(|(bound, path)| self.witness(&held, path, bound)),
            },
        );
        verdicts.collect()
    }

    /// `path` up to its first hop too many.
    fn witness<S: ServerSet>(&self, held: &[S], path: TracedPath<'_>, bound: u8) -> Vec<Access> {
        let len = 1 + self.route(held, path).take_while(|read| read.2 <= bound.into()).count();
        let accesses =
            self.route(held, path).take(len).enumerate().map(|(step, (visit, server, hops))| {
                let vertex = self.trace.vertices()[visit as usize].clone();
                let parts = self.problem.graph.schema().parts(vertex.label);
                Access { step, vertex, parts, home: self.home(visit), server, hops }
            });
        accesses.collect()
    }

    /// Each path counts as a run, as often as it came. A query's replicas are those that it reads.
    pub(crate) fn costs<S: ServerSet>(&self, placement: &Placement<'_, S>) -> Vec<QueryCost> {
        let (held, mut read) = (self.held(&placement.holders), foldhash::HashSet::default());
        let costs = self.verdicts(placement).into_iter().map(
            |Verdict { query, bound, worst_hops, .. }| QueryCost {
                query,
                bound,
                worst_hops,
                hops: Vec::new(),
                replica_bytes: 0,
            },
        );
        let mut costs = Vec::from_iter(costs);
        for path in self.paths() {
            let (cost, mut hops) = (&mut costs[path.query], 0);
            for (visit, server, so_far) in self.route(&held, path) {
                if server != self.home(visit) && read.insert((path.query, visit, server)) {
                    cost.replica_bytes += self.spots[visit as usize].bytes;
                }
                hops = so_far as usize;
            }
            cost.hops.resize(cost.hops.len().max(hops + 1), 0);
            cost.hops[hops] += path.count;
        }
        costs
    }
}
