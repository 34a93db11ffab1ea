//! Cuts each path into at most t + 1 blocks, so that their replicas are few together.
//!
//! The first block is copied to the root's home. In a later one, each vertex is copied to the homes
//! of those before it. Greedy cuts each path once, at true prices. The search cuts each again and
//! again, at prices that share a replica's bytes among the paths that want it, and that fade to the
//! true ones.

use foldhash::HashMap;
use hopbound_graph::random::Random;
use hopbound_graph::{Progress, ServerId};

use super::Traced;
use crate::limits::{Merit, Room};
use crate::search::Tolls;
use crate::servers::ServerSet;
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

struct Cutter<'t, 'a> {
    traced: &'t Traced<'a>,
    /// How many paths want each replica.
    wanted: HashMap<Replica, u32>,
    totals: Vec<u64>,
    tolls: Tolls,
}

pub(super) fn choose<S: ServerSet>(
    traced: &Traced<'_>,
    options: &Options,
    progress: &dyn Progress,
) -> Vec<Replica> {
    let needy = traced.paths().filter_map(|path| {
        let changes = path
            .visits
            .windows(2)
            .filter(|pair| traced.home(pair[0]) != traced.home(pair[1]))
            .count();
        let bound = traced.bound(path).filter(|&bound| changes > bound.into())?;
        Some(Needy { visits: path.visits, bound, cuts: None })
    });
    let mut paths = Vec::from_iter(needy);
    let has_choice =
        options.algorithm == Algorithm::Search && paths.iter().any(|path| path.bound > 0);
    let attempts = if has_choice { 1 + u64::from(options.effort) } else { 0 };
    progress.begin("planning", 1 + attempts);

    let mut cutter = Cutter::new(traced);
    cutter.pass::<S>(&mut paths, 0.0, &traced.problem.room.unlimited(), 0.0);
    progress.advance(1);
    let limits = traced.problem.room.or_near(&cutter.totals);
    let mut best = cutter.outcome(&limits);
    for attempt in 0..attempts {
        if attempt > 0 {
            Random::new(&[options.seed, attempt]).shuffle(&mut paths);
        }
        if attempt == 1 {
            cutter = Cutter::by_demand::<S>(traced, &mut paths);
        }
        // The first attempt only polishes the greedy plan.
        let sharing = &SHARING[if attempt == 0 { SHARING.len() - 1 } else { 0 }..];
        for pass in 0..sharing.len() + LAST_PASSES {
            let haste = 1 + pass.saturating_sub(sharing.len());
            cutter.pass::<S>(
                &mut paths,
                sharing.get(pass).copied().unwrap_or(0.0),
                &limits,
                0.01 * haste as f32,
            );
            let merit = limits.merit(&cutter.totals);
            if merit < best.0 {
                best = cutter.outcome(&limits);
            }
            if merit.fits() && pass + 1 >= sharing.len() {
                break;
            }
        }
        progress.advance(1);
    }
    best.1
}

impl<'t, 'a> Cutter<'t, 'a> {
    fn new(traced: &'t Traced<'a>) -> Self {
        let totals = traced.problem.originals().to_vec();
        Self { traced, wanted: HashMap::default(), tolls: Tolls(vec![1.0; totals.len()]), totals }
    }

    /// Cuts all paths anew, as if each replica were shared by every path that could want it.
    fn by_demand<S: ServerSet>(traced: &'t Traced<'a>, paths: &mut [Needy<'_>]) -> Self {
        let (mut demand, mut cutter) = (Self::new(traced), Self::new(traced));
        for path in paths.iter() {
            demand.count::<S>(path.visits, &[0], 1);
        }
        for path in paths {
            let cuts = path.cuts.insert(demand.cheapest::<S>(path.visits, path.bound, 1.0));
            cutter.count::<S>(path.visits, cuts, 1);
        }
        cutter
    }

    fn outcome(&self, limits: &Room) -> (Merit, Vec<Replica>) {
        (limits.merit(&self.totals), self.wanted.keys().copied().collect())
    }

    fn pass<S: ServerSet>(
        &mut self,
        paths: &mut [Needy<'_>],
        sharing: f32,
        limits: &Room,
        toll_step: f32,
    ) {
        for round in paths.chunks_mut(paths.len().div_ceil(ROUNDS).max(1)) {
            for Needy { visits, bound, cuts } in round {
                cuts.iter().for_each(|cuts| self.count::<S>(visits, cuts, -1));
                self.count::<S>(
                    visits,
                    cuts.insert(self.cheapest::<S>(visits, *bound, sharing)),
                    1,
                );
            }
            self.tolls.adjust(limits, &self.totals, toll_step);
        }
    }

    /// For each vertex of the block from `start` on, the servers that need a replica of it.
    /// With `None`, that is the first block.
    fn block<'v, S: ServerSet>(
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

    fn count<S: ServerSet>(&mut self, visits: &[u32], cuts: &[u16], change: i32) {
        let cuts = || cuts.iter().map(|&cut| usize::from(cut));
        for (start, end) in
            [None].into_iter().chain(cuts().map(Some)).zip(cuts().chain([visits.len()]))
        {
            for (visit, servers) in self.block::<S>(visits, start).take(end - start.unwrap_or(0)) {
                for server in servers.iter() {
                    let (count, total) = (
                        self.wanted.entry((visit, server)).or_default(),
                        &mut self.totals[usize::from(server)],
                    );
                    *count = count.strict_add_signed(change);
                    match (*count, change) {
                        (1, 1) => *total += self.traced.spots[visit as usize].bytes,
                        (0, _) => {
                            *total -= self.traced.spots[visit as usize].bytes;
                            self.wanted.remove(&(visit, server));
                        }
                        _ => {}
                    }
                }
            }
        }
    }

    /// The cheapest cuts, by dynamic programming over where each block ends.
    fn cheapest<S: ServerSet>(&self, visits: &[u32], bound: u8, sharing: f32) -> Vec<u16> {
        let price = |(visit, servers): (u32, S)| {
            let share = |server| {
                self.wanted
                    .get(&(visit, server))
                    .map_or(1.0, |&others| sharing / (others + 1) as f32)
            };
            let shares =
                servers.iter().map(|server| share(server) * self.tolls.0[usize::from(server)]);
            f64::from(shares.sum::<f32>()) * self.traced.spots[visit as usize].bytes as f64
        };
        // For so many vertices and so many cuts: the least price, and the last cut.
        let width = usize::from(bound) + 1;
        let mut best = vec![(f64::INFINITY, 0); (visits.len() + 1) * width];
        let changes = (1..visits.len()).filter(|&at| {
            bound > 0 && self.traced.home(visits[at - 1]) != self.traced.home(visits[at])
        });
        for start in [None].into_iter().chain(changes.map(Some)) {
            let mut sum = 0.0;
            for (end, copies) in (start.unwrap_or(0) + 1..).zip(self.block::<S>(visits, start)) {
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
