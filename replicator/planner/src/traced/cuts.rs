//! Cuts each path into at most t + 1 blocks, so that their replicas are few together.
//!
//! The first block is copied to the root's home. In a later one, each vertex is copied to the homes
//! of those before it. Greedy cuts each path once, at true prices. The search cuts each again and
//! again, at prices that share a replica's bytes among the paths that want it, and that fade to the
//! true ones.

use foldhash::HashMap;
use hopbound_graph::random::Random;
use hopbound_graph::{Progress, ServerId};
use hopbound_workload::TracedPath;

use super::Traced;
use crate::limits::{Merit, Room};
use crate::past::{Past, SURCHARGE};
use crate::servers::ServerSet;
use crate::tolls::Tolls;
use crate::{Algorithm, Options};

/// For each pass of an attempt, how much of its even share a path pays for what others want too.
const SHARING: [f32; 8] = [1.0, 1.0, 1.0, 0.5, 0.25, 0.1, 0.0, 0.0];
/// The most passes after those, to get within the limits.
const LAST_PASSES: usize = 12;
/// So often in a pass, the tolls move.
const ROUNDS: usize = 32;

/// One of the trace's vertices, and a server.
type Replica = (u32, ServerId);

/// A path that changes homes more often than it may hop.
struct Needy<'a> {
    visits: &'a [u32],
    bound: u8,
    /// Where each block after the first begins, once it has been cut.
    cuts: Option<Vec<u16>>,
}

impl<'a> Needy<'a> {
    fn of(traced: &Traced<'a>, path: TracedPath<'a>) -> Option<Self> {
        let pairs = path.visits.windows(2);
        let changes = pairs.filter(|pair| traced.home(pair[0]) != traced.home(pair[1])).count();
        let bound = traced.bound(path).filter(|&bound| changes > bound.into())?;
        Some(Self { visits: path.visits, bound, cuts: None })
    }
}

struct Cutter<'t, 'a, S> {
    traced: &'t Traced<'a>,
    /// How many paths want each replica.
    wanted: HashMap<Replica, u32>,
    totals: Vec<u64>,
    tolls: Tolls,
    /// For each of the trace's vertices, the servers that hold it already. Empty for a first plan.
    in_place: Vec<S>,
    /// The bytes of the wanted replicas that are not among those.
    to_copy: u64,
}

pub(super) fn choose<S: ServerSet>(
    traced: &Traced<'_>,
    options: &Options,
    progress: &dyn Progress,
) -> Vec<Replica> {
    let mut paths = Vec::from_iter(traced.paths().filter_map(|path| Needy::of(traced, path)));
    let has_choice =
        options.algorithm == Algorithm::Search && paths.iter().any(|path| path.bound > 0);
    let attempts = if has_choice { 1 + u64::from(options.effort) } else { 0 };
    progress.begin("planning", 1 + attempts);

    let mut cutter = Cutter::<S>::new(traced);
    cutter.pass(&mut paths, 0.0, &traced.problem.room.unlimited(), 0.0);
    progress.advance(1);
    let limits = traced.problem.room.or_near(&cutter.totals);
    let mut best = cutter.outcome(&limits);
    for attempt in 0..attempts {
        if attempt > 0 {
            Random::new(&[options.seed, attempt]).shuffle(&mut paths);
        }
        if attempt == 1 {
            cutter = Cutter::by_demand(traced, &mut paths);
        }
        // The first attempt only polishes the greedy plan.
        let sharing = &SHARING[if attempt == 0 { SHARING.len() - 1 } else { 0 }..];
        cutter.cool(&mut paths, sharing, &limits, &mut best);
        progress.advance(1);
    }
    best.1
}

/// For each path, the cuts that need the fewest replicas beyond those that are `held`.
pub(super) fn kept<S: ServerSet>(traced: &Traced<'_>, held: &[S]) -> Vec<Vec<u16>> {
    let cutter = Cutter::<S>::new(traced);
    let lacking = |(visit, servers): (u32, S)| servers.without(held[visit as usize]).len().into();
    let cuts = |path: TracedPath<'_>| {
        traced.bound(path).map(|bound| cutter.cheapest_at(path.visits, bound, lacking))
    };
    traced.paths().map(|path| cuts(path).unwrap_or_default()).collect()
}

/// Begins with the `cuts` of an earlier plan, and cuts the paths again on which a vertex has moved.
/// The others follow only if that does not get within the limits.
pub(super) fn resume<S: ServerSet>(
    traced: &Traced<'_>,
    (past, cuts): (&Past<S>, Vec<Vec<u16>>),
    options: &Options,
    progress: &dyn Progress,
) -> Vec<Replica> {
    progress.begin("planning", 0);
    let mut cutter = Cutter { in_place: traced.held(&past.holders), ..Cutter::new(traced) };
    let paths = traced.paths().zip(cuts).filter_map(|(path, cuts)| {
        let path = Needy::of(traced, path)?;
        cutter.count(path.visits, &cuts, 1);
        Some(Needy { cuts: Some(cuts), ..path })
    });
    let spots = traced.spots.iter();
    let moved = Vec::from_iter(spots.map(|spot| past.moved(spot.label)[spot.number]));
    let (mut paths, mut idle): (Vec<_>, Vec<_>) =
        paths.partition(|path| path.visits.iter().any(|&visit| moved[visit as usize]));
    let room = &traced.problem.room;
    let limits = room.or_near(&cutter.totals);
    let mut best = cutter.outcome(&limits);
    for attempt in 0..=u64::from(options.effort) {
        Random::new(&[options.seed, attempt]).shuffle(&mut paths);
        let sharing = &SHARING[if attempt == 0 { SHARING.len() - 1 } else { 0 }..];
        cutter.cool(&mut paths, sharing, &limits, &mut best);
        if !idle.is_empty() && !room.merit(&cutter.totals).fits() {
            paths.append(&mut idle);
            cutter.cool(&mut paths, sharing, &limits, &mut best);
        }
    }
    best.1
}

impl<'t, 'a, S: ServerSet> Cutter<'t, 'a, S> {
    fn new(traced: &'t Traced<'a>) -> Self {
        let totals = traced.problem.originals().to_vec();
        let (wanted, tolls) = (HashMap::default(), Tolls(vec![1.0; totals.len()]));
        Self { traced, wanted, totals, tolls, in_place: Vec::new(), to_copy: 0 }
    }

    fn must_copy(&self, (visit, server): Replica) -> bool {
        self.in_place.get(visit as usize).is_some_and(|held| !held.contains(server))
    }

    /// Cuts all paths anew, as if each replica were shared by every path that could want it.
    fn by_demand(traced: &'t Traced<'a>, paths: &mut [Needy<'_>]) -> Self {
        let (mut demand, mut cutter) = (Self::new(traced), Self::new(traced));
        for path in paths.iter() {
            demand.count(path.visits, &[0], 1);
        }
        for path in paths {
            let cuts = path.cuts.insert(demand.cheapest(path.visits, path.bound, 1.0));
            cutter.count(path.visits, cuts, 1);
        }
        cutter
    }

    fn outcome(&self, limits: &Room) -> (Merit, Vec<Replica>) {
        (self.merit(limits), self.wanted.keys().copied().collect())
    }

    fn merit(&self, limits: &Room) -> Merit {
        limits.merit(&self.totals).copying(self.to_copy)
    }

    /// Makes a pass for each of `sharing`, and more to get within the limits. It keeps the `best`.
    fn cool(
        &mut self,
        paths: &mut [Needy<'_>],
        sharing: &[f32],
        limits: &Room,
        best: &mut (Merit, Vec<Replica>),
    ) {
        for pass in 0..sharing.len() + LAST_PASSES {
            let haste = 1 + pass.saturating_sub(sharing.len());
            self.pass(
                paths,
                sharing.get(pass).copied().unwrap_or(0.0),
                limits,
                0.01 * haste as f32,
            );
            let merit = self.merit(limits);
            if merit < best.0 {
                *best = self.outcome(limits);
            }
            if merit.fits() && pass + 1 >= sharing.len() {
                break;
            }
        }
    }

    fn pass(&mut self, paths: &mut [Needy<'_>], sharing: f32, limits: &Room, toll_step: f32) {
        for round in paths.chunks_mut(paths.len().div_ceil(ROUNDS).max(1)) {
            for Needy { visits, bound, cuts } in round {
                cuts.iter().for_each(|cuts| self.count(visits, cuts, -1));
                self.count(visits, cuts.insert(self.cheapest(visits, *bound, sharing)), 1);
            }
            self.tolls.adjust(limits, &self.totals, toll_step);
        }
    }

    /// For each vertex of the block from `start` on, the servers that need a replica of it.
    /// With `None`, that is the first block.
    fn block<'v>(
        &self,
        visits: &'v [u32],
        start: Option<usize>,
    ) -> impl Iterator<Item = (u32, S)> + use<'t, 'a, 'v, S> {
        let (traced, rest) = (self.traced, &visits[start.unwrap_or(0)..]);
        let first = S::of(traced.home(rest[0]));
        rest.iter().scan(first, move |servers, &visit| {
            let home = S::of(traced.home(visit));
            *servers |= if start.is_some() { home } else { first };
            Some((visit, servers.without(home)))
        })
    }

    fn count(&mut self, visits: &[u32], cuts: &[u16], change: i32) {
        let cuts = || cuts.iter().map(|&cut| usize::from(cut));
        for (start, end) in
            [None].into_iter().chain(cuts().map(Some)).zip(cuts().chain([visits.len()]))
        {
            for (visit, servers) in self.block(visits, start).take(end - start.unwrap_or(0)) {
                for server in servers.iter() {
                    let count = self.wanted.entry((visit, server)).or_default();
                    *count = count.strict_add_signed(change);
                    match (*count, change) {
                        (1, 1) => {}
                        (0, _) => drop(self.wanted.remove(&(visit, server))),
                        _ => continue,
                    }
                    let bytes =
                        self.traced.spots[visit as usize].bytes.cast_signed() * i64::from(change);
                    let total = &mut self.totals[usize::from(server)];
                    *total = total.strict_add_signed(bytes);
                    if self.must_copy((visit, server)) {
                        self.to_copy = self.to_copy.strict_add_signed(bytes);
                    }
                }
            }
        }
    }

    fn cheapest(&self, visits: &[u32], bound: u8, sharing: f32) -> Vec<u16> {
        let price = |(visit, servers): (u32, S)| {
            let share = |server| {
                self.wanted
                    .get(&(visit, server))
                    .map_or(1.0, |&others| sharing / (others + 1) as f32)
            };
            let toll = |server| {
                let surcharge = f32::from(self.must_copy((visit, server))) / SURCHARGE as f32;
                self.tolls.0[usize::from(server)] * (1.0 + surcharge)
            };
            let shares = servers.iter().map(|server| share(server) * toll(server));
            f64::from(shares.sum::<f32>()) * self.traced.spots[visit as usize].bytes as f64
        };
        self.cheapest_at(visits, bound, price)
    }

    /// The cheapest cuts, by dynamic programming over where each block ends.
    fn cheapest_at(&self, visits: &[u32], bound: u8, price: impl Fn((u32, S)) -> f64) -> Vec<u16> {
        // For so many vertices and so many cuts: the least price, and the last cut.
        let width = usize::from(bound) + 1;
        let mut best = vec![(f64::INFINITY, 0); (visits.len() + 1) * width];
        let changes = (1..visits.len()).filter(|&at| {
            bound > 0 && self.traced.home(visits[at - 1]) != self.traced.home(visits[at])
        });
        for start in [None].into_iter().chain(changes.map(Some)) {
            let mut sum = 0.0;
            for (end, copies) in (start.unwrap_or(0) + 1..).zip(self.block(visits, start)) {
                sum += price(copies);
                let Some(start) = start else {
                    best[end * width].0 = sum;
                    continue;
                };
                for cuts in 1..width.min(start + 1) {
                    let total = best[start * width + cuts - 1].0 + sum;
                    if total < best[end * width + cuts].0 {
                        best[end * width + cuts] = (total, start);
                    }
                }
            }
        }
        let mut end = visits.len();
        let count =
            (0..width).min_by(|&a, &b| best[end * width + a].0.total_cmp(&best[end * width + b].0));
        let mut cuts = vec![0; count.unwrap_or(0)];
        for at in (0..cuts.len()).rev() {
            end = best[end * width + at + 1].1;
            cuts[at] = end as u16;
        }
        cuts
    }
}
