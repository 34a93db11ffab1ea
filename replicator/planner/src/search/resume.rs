//! Takes the search up again from an earlier plan's promises, after homes have changed.

use hopbound_graph::Progress;

use super::promises::{self, Promises};
use super::schedule::Attempt;
use super::space::Space;
use super::walk::Turns;
use super::{Found, Search, open_flows};
use crate::Options;
use crate::flow::{Flow, State};
use crate::past::Past;
use crate::placement::Placement;
use crate::propagate::Gather;
use crate::servers::ServerSet;

/// A state chooses again if a move has reached one in so many of its parents, or of its children.
/// Below that, what its promises cost has hardly changed.
const STIRRING: usize = 16;

/// For each query that has a bound, the tightest promises that `placement` keeps.
pub(crate) fn promises_by_query<S: ServerSet>(placement: &Placement<'_, S>) -> Vec<Promises> {
    let kept = |(flow, bound)| promises::kept(placement, flow, bound);
    placement.problem.bounded().map(kept).collect()
}

/// Adds replicas until every query keeps its bound, starting from [`promises_by_query`].
pub(crate) fn resume<S: ServerSet>(
    placement: &mut Placement<'_, S>,
    (past, promises): (&Past<S>, Vec<Promises>),
    options: &Options,
    progress: &dyn Progress,
) {
    let Some(flows) = open_flows(placement, progress) else { return };
    let is_open = |flow| flows.iter().any(|open| std::ptr::eq(open.0, flow));
    let promises = placement.problem.bounded().zip(promises).filter(|own| is_open(own.0.0));
    let base = placement.clone();
    let space = Space::new(&base, &flows).after(past);
    let promises = space.reached(promises.flat_map(|own| own.1).collect());
    let stirred = Vec::from_iter(flows.iter().flat_map(|(flow, _)| stirred(flow, past)));
    let (turns, floor) = rayon::join(
        || Turns::new(&space, |(at, vertex)| stirred[at as usize][vertex as usize]),
        || base.totals(),
    );
    let search = Search { space: &space, turns: &turns, floor: &floor, options, progress };
    let mut found = search.resume(promises);
    if !base.problem.room.merit(&found.placement.totals()).fits() {
        // Room can also be made far from what has moved.
        let turns = Turns::new(&space, |_| true);
        found = Search { turns: &turns, ..search }.resume(found.promises);
    }
    placement.holders = found.placement.holders;
}

impl<'a, S: ServerSet> Search<'_, 'a, S> {
    /// The result is no worse than `promises`, and each further attempt begins at the best so far.
    fn resume(&self, promises: Promises) -> Found<'a, S> {
        let attempts = Attempt::resuming(self.turns, self.options.effort);
        self.announce(&attempts);
        let room = &self.space.base.problem.room;
        let walk = self.start(&attempts[0], promises, room);
        let limits = room.or_near(&walk.totals());
        let mut best = self.finish(&attempts[0], walk, &limits);
        for attempt in &attempts[1..] {
            let walk = self.start(attempt, best.promises, &limits);
            best = self.finish(attempt, walk, &limits);
        }
        best
    }
}

/// By stage and vertex, whether a state has moved or the moves have reached it.
fn stirred<S: ServerSet>(flow: &Flow<'_>, past: &Past<S>) -> Vec<Vec<bool>> {
    let (mut above, below) = rayon::join(
        || reached(flow, past, Gather::FromChildren),
        || reached(flow, past, Gather::FromParents),
    );
    for (above, below) in above.iter_mut().zip(below) {
        above.iter_mut().zip(below).for_each(|(above, below)| *above |= below);
    }
    above
}

/// Spreads from the moved states in one direction, so it reads only the lists of those it reaches.
fn reached<S: ServerSet>(flow: &Flow<'_>, past: &Past<S>, gather: Gather) -> Vec<Vec<bool>> {
    let mut reached = Vec::from_iter(flow.stages.iter().map(|own| past.moved(own.label).to_vec()));
    let mut hits = Vec::from_iter(flow.stages.iter().map(|stage| vec![0u32; stage.len]));
    let has_choice = |at: usize| !flow.phases[0].contains(&at) && flow.stages[at].height > 0;
    let mut open: Vec<State> = Vec::new();
    for (at, stage) in flow.stages.iter().enumerate() {
        let moved = past.moved(stage.label).iter().enumerate().filter(|own| *own.1);
        open.extend(moved.map(|(vertex, _)| (at, vertex)));
        while let Some((at, vertex)) = open.pop() {
            let onward = gather.links(&flow.stages[at]).1.iter();
            for link in onward.filter(|link| has_choice(link.stage)) {
                let (reached, hits) = (&mut reached[link.stage], &mut hits[link.stage]);
                let back = gather.links(&flow.stages[link.stage]).0;
                for end in link.ends(&(vertex as u32)) {
                    let next = *end as usize;
                    if reached[next] {
                        continue;
                    }
                    hits[next] += 1;
                    let degree: usize = back.iter().map(|link| link.ends(end).len()).sum();
                    if hits[next] as usize * STIRRING >= degree {
                        reached[next] = true;
                        open.push((link.stage, next));
                    }
                }
            }
        }
    }
    reached
}
