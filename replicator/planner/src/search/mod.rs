//! The default planner: a local search over states, which never lists a path.
//!
//! Each state makes a *promise*: the most hops that are still to come once it runs at its home. A
//! root promises the bound, and a leaf 0. A server whose state has promised p must hold every state
//! below it that promises p or more, and may hop to the others. Any promises at all make a robust
//! plan in that way, and every robust plan contains one that is made so. The search therefore moves
//! among valid plans only, and the best plan is among them.
//!
//! A tighter promise spares the servers above a state its copy, and makes its home copy more from
//! below. The search weighs the two for one state after another. It starts with prices that spread
//! a replica's bytes over all who want it, and with some noise, and ends with true prices.
//!
//! Its yardstick is the greedy plan or, for a query with too many paths to list quickly, the plan
//! that hops while it can. Unless the user sets limits of their own, the result never has more
//! bytes than that, and its fullest server is at most 2% fuller.

mod counts;
mod layer;
mod prices;
mod promises;
mod resume;
mod schedule;
mod space;
mod walk;

use std::ops::Range;

use hopbound_graph::random::Random;
use hopbound_graph::{Progress, Silent};

use crate::closure::close;
use crate::flow::Flow;
use crate::limits::{Merit, Room};
use crate::placement::Placement;
use crate::proof::is_robust;
use crate::servers::ServerSet;
use crate::{Options, greedy};
use promises::Promises;
pub(crate) use resume::{promises_by_query, resume};
use schedule::{Attempt, Start};
use space::Space;
use walk::{Turns, Walk};

/// The most sweeps at true prices, for an attempt that is slow to get within the limits.
const LAST_SWEEPS: usize = 12;
/// The yardstick takes a query's paths one at a time only if they make no more reads for each edge.
const YARDSTICK_READS: f64 = 32.0;

/// Adds replicas until every query keeps its bound.
pub(crate) fn place<S: ServerSet>(
    placement: &mut Placement<'_, S>,
    options: &Options,
    progress: &dyn Progress,
) {
    let Some(flows) = open_flows(placement, progress) else { return };
    let base = placement.clone();
    let space = Space::new(&base, &flows);
    let (turns, floor) = rayon::join(|| Turns::new(&space, |_| true), || base.totals());
    let search = Search { space: &space, turns: &turns, floor: &floor, options, progress };
    placement.holders = search.run().holders;
}

/// Serves the queries that leave no choice, and returns those that still need replicas, if any do.
fn open_flows<'a, S: ServerSet>(
    placement: &mut Placement<'a, S>,
    progress: &dyn Progress,
) -> Option<Vec<(&'a Flow<'a>, u8)>> {
    progress.begin("planning", 0);
    let problem = placement.problem;
    problem
        .bounded()
        .filter(|(_, bound)| *bound == 0)
        .for_each(|(flow, _)| close(placement, flow, 0));
    let is_open =
        |&(flow, bound): &(&Flow<'_>, u8)| bound > 0 && !is_robust(placement, flow, bound);
    Some(Vec::from_iter(problem.bounded().filter(is_open))).filter(|open| !open.is_empty())
}

/// The replicas of `placement` by which it keeps the bound of one query.
pub(crate) fn needed<'a, S: ServerSet>(
    placement: &Placement<'a, S>,
    flow: &Flow<'a>,
    bound: u8,
) -> Placement<'a, S> {
    let mut base = Placement::of_originals(placement.problem);
    if bound == 0 {
        close(&mut base, flow, 0);
    } else if !is_robust(&base, flow, bound) {
        let space = Space::new(&base, &[(flow, bound)]);
        base.holders = space.placement_of(&space.promises_of(placement)).holders;
    }
    base
}

struct Search<'s, 'a, S> {
    space: &'s Space<'a, S>,
    turns: &'s Turns,
    /// The bytes of each server before the search.
    floor: &'s [u64],
    options: &'s Options,
    progress: &'s dyn Progress,
}

struct Found<'a, S> {
    merit: Merit,
    promises: Promises,
    placement: Placement<'a, S>,
}

impl<'s, 'a, S: ServerSet> Search<'s, 'a, S> {
    /// More effort makes the same attempts and then further ones, so it never does worse.
    fn run(&self) -> Placement<'a, S> {
        let attempts = Attempt::all(self.turns, self.options.effort);
        self.announce(&attempts);

        // The first attempt begins while the yardstick, which hardly keeps two threads busy, is made.
        let (yardstick, opening) = rayon::join(
            || {
                let mut yardstick = Placement::<S>::of_originals(self.space.base.problem);
                greedy::place_within(&mut yardstick, YARDSTICK_READS, &Silent);
                yardstick
            },
            || {
                attempts.first().map(|first| {
                    self.open(first, self.space.eager(), &self.space.base.problem.room)
                })
            },
        );
        let totals = yardstick.totals();
        let limits = &self.space.base.problem.room.or_near(&totals);
        let whole = |attempt, from| self.finish(attempt, self.open(attempt, from, limits), limits);
        let polished = || whole(&Attempt::POLISH, self.space.promises_of(&yardstick));
        let mut best = match opening.map(|walk| self.finish(&attempts[0], walk, limits)) {
            Some(found) if found.merit <= limits.merit(&totals) => found,
            Some(found) => std::cmp::min_by_key(found, polished(), |found| found.merit),
            None => polished(),
        };
        for attempt in attempts.iter().skip(1) {
            let from = match attempt.start {
                Start::Eager => self.space.eager(),
                Start::Thrifty => self.space.thrifty(),
                Start::Best => best.promises.clone(),
            };
            best = std::cmp::min_by_key(best, whole(attempt, from), |found| found.merit);
        }
        best.placement
    }

    fn announce(&self, attempts: &[Attempt]) {
        self.progress.begin("searching", attempts.iter().map(|own| own.sweeps as u64).sum());
    }

    fn start(&self, attempt: &Attempt, from: Promises, limits: &Room) -> Walk<'s, 'a, S> {
        let random = Random::new(&[self.options.seed, attempt.number as u64]);
        Walk::new((self.space, self.turns), (limits, self.floor), from, random)
    }

    /// Makes the first sweeps of an attempt.
    fn open(&self, attempt: &Attempt, from: Promises, limits: &Room) -> Walk<'s, 'a, S> {
        let mut walk = self.start(attempt, from, limits);
        self.sweep(&mut walk, attempt, 0..attempt.opening);
        walk
    }

    fn sweep(&self, walk: &mut Walk<'_, '_, S>, attempt: &Attempt, sweeps: Range<usize>) {
        for sweep in sweeps {
            walk.sweep(attempt.mood(sweep));
            self.progress.advance(1);
        }
    }

    /// Makes the rest, and then some at true prices.
    fn finish(&self, attempt: &Attempt, mut walk: Walk<'_, '_, S>, limits: &Room) -> Found<'a, S> {
        walk.aim(limits);
        self.sweep(&mut walk, attempt, attempt.opening..attempt.sweeps);
        let mut has_fitted = false;
        for sweep in 0..LAST_SWEEPS {
            let changed = walk.sweep(attempt.last_mood(sweep, has_fitted));
            has_fitted |= walk.fits();
            if has_fitted && (changed == 0 || sweep + 1 >= attempt.settling) {
                break;
            }
        }
        let promises = walk.finish();
        let placement = self.space.placement_of(&promises);
        Found { merit: limits.merit(&placement.totals()), promises, placement }
    }
}
