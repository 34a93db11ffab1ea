//! Carries sets of servers along a flow's links, in one pass over the edges of each.

use std::ops::Range;

use rayon::prelude::*;

use crate::flow::{Flow, Link, Stage, State};
use crate::servers::ServerSet;

/// Few enough vertices for rayon to even out hubs, and enough to be worth a task.
pub(crate) const GRAIN: usize = 1024;

/// Where a state gathers from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Gather {
    FromParents,
    FromChildren,
}

impl Gather {
    /// The links that a stage gathers along, and those along which others gather from it.
    pub(crate) fn links<'s, 'a>(self, stage: &'s Stage<'a>) -> (&'s [Link<'a>], &'s [Link<'a>]) {
        match self {
            Self::FromParents => (&stage.parents, &stage.children),
            Self::FromChildren => (&stage.children, &stage.parents),
        }
    }
}

/// The least sets such that each state's is `transfer` of the union of those that it gathers.
///
/// `transfer` must distribute over union, as `(gathered & a) | b` does. That lets a phase which
/// loops pass on only what changed.
///
/// Only the `wanted` stages get sets, and the others count as empty.
pub(crate) fn propagate<S: ServerSet>(
    flow: &Flow<'_>,
    gather: Gather,
    wanted: impl Fn(usize) -> bool,
    transfer: impl Fn(State, S) -> S + Sync,
) -> Vec<Vec<S>> {
    let mut sets: Vec<Vec<S>> = vec![Vec::new(); flow.stages.len()];
    let mut any = vec![false; sets.len()];
    let mut phases = flow.phases.clone();
    if gather == Gather::FromChildren {
        phases.reverse();
    }
    for phase in phases {
        for at in phase.clone().filter(|&at| wanted(at)) {
            let links = gather.links(&flow.stages[at]).0.iter().filter(|link| any[link.stage]);
            let links: Vec<_> = links.map(|link| (link, &sets[link.stage][..])).collect();
            let vertices = (0..flow.stages[at].len).into_par_iter().with_min_len(GRAIN);
            let own = vertices.map(|vertex| {
                let mut gathered = S::default();
                for (link, sets) in &links {
                    link.ends(&(vertex as u32))
                        .iter()
                        .for_each(|&end| gathered |= sets[end as usize]);
                }
                transfer((at, vertex), gathered)
            });
            sets[at] = own.collect();
        }
        // The stages of a phase that loops have the same height, so they are wanted together.
        if flow.loops(&phase) && phase.clone().all(&wanted) {
            settle(flow, &phase, gather, &transfer, &mut sets);
        }
        phase.for_each(|at| any[at] = sets[at].iter().any(|set| !set.is_empty()));
    }
    sets
}

/// Passes sets along the links within `phase` until none grows.
fn settle<S: ServerSet>(
    flow: &Flow<'_>,
    phase: &Range<usize>,
    gather: Gather,
    transfer: impl Fn(State, S) -> S,
    sets: &mut [Vec<S>],
) {
    let mut grown = Vec::new();
    for start in
        phase.clone().flat_map(|at| (0..flow.stages[at].len).map(move |vertex| (at, vertex)))
    {
        grown.extend(Some(start).filter(|_| !sets[start.0][start.1].is_empty()));
        while let Some((at, vertex)) = grown.pop() {
            let set = sets[at][vertex];
            for link in
                gather.links(&flow.stages[at]).1.iter().filter(|link| phase.contains(&link.stage))
            {
                for &end in link.ends(&(vertex as u32)) {
                    let state = (link.stage, end as usize);
                    let gain = transfer(state, set).without(sets[state.0][state.1]);
                    if !gain.is_empty() {
                        sets[state.0][state.1] |= gain;
                        grown.push(state);
                    }
                }
            }
        }
    }
}
