//! From replicas to promises, and back.

use std::ops::ControlFlow;

use rayon::prelude::*;

use super::space::{Space, loosest};
use crate::closure::close;
use crate::flow::Flow;
use crate::placement::Placement;
use crate::proof::{Form, each_level};
use crate::propagate::{GRAIN, Gather, propagate};
use crate::servers::ServerSet;

/// By stage and vertex, the most hops that are still to come once a state runs at its home.
/// It is empty for a stage with no choice.
pub(crate) type Promises = Vec<Vec<u8>>;

/// The tightest promises that `placement` keeps for one query, and the loosest where it keeps none.
pub(super) fn kept<S: ServerSet>(
    placement: &Placement<'_, S>,
    flow: &Flow<'_>,
    bound: u8,
) -> Promises {
    let loosest = Vec::from_iter((0..flow.stages.len()).map(|at| loosest(flow, at, bound)));
    let stages = flow.stages.iter().zip(&loosest);
    let mut promises: Promises =
        stages.map(|(stage, &own)| vec![own; if own > 0 { stage.len } else { 0 }]).collect();
    let Some(last @ 1..) = loosest.into_iter().max() else { return promises };
    each_level(placement, flow, Form::Robust, |level, exceeding| {
        for ((stage, promises), sets) in flow.stages.iter().zip(&mut promises).zip(exceeding) {
            let homes = placement.problem.homes(stage.label);
            let states = promises.par_iter_mut().zip(sets).zip(homes).with_min_len(GRAIN);
            states.for_each(|((promise, set), &home)| {
                if !set.contains(home) {
                    *promise = level.min(*promise);
                }
            });
        }
        if level + 1 < last { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    promises
}

impl<'a, S: ServerSet> Space<'a, S> {
    /// The promises of "hop while you can, and copy when you can't".
    pub(super) fn eager(&self) -> Promises {
        let mut placement = self.base.clone();
        self.flows.iter().for_each(|&(flow, bound, _)| close(&mut placement, flow, bound));
        self.promises_of(&placement)
    }

    /// The promises that ask for nothing: copy first, and keep the hops for the end.
    pub(super) fn thrifty(&self) -> Promises {
        self.stages.iter().map(|stage| vec![stage.loosest; stage.from_roots.len()]).collect()
    }

    /// The tightest promises that `placement` keeps. It must keep the bounds robustly.
    pub(super) fn promises_of(&self, placement: &Placement<'_, S>) -> Promises {
        let kept = self.flows.iter().flat_map(|&(flow, bound, _)| kept(placement, flow, bound));
        self.reached(kept.collect())
    }

    /// The same `promises`, but that a state which no root leads to promises nothing.
    pub(super) fn reached(&self, mut promises: Promises) -> Promises {
        for (stage, promises) in self.stages.iter().zip(&mut promises) {
            for (promise, roots) in promises.iter_mut().zip(&stage.from_roots) {
                *promise = if roots.is_empty() { stage.loosest } else { *promise };
            }
        }
        promises
    }

    /// The fewest replicas that keep `promises`.
    pub(super) fn placement_of(&self, promises: &Promises) -> Placement<'a, S> {
        let mut placement = self.base.clone();
        (0..self.flows.len()).for_each(|flow| self.serve(flow, promises, &mut placement));
        placement
    }

    /// Adds the replicas that the promises of one query need.
    fn serve(&self, flow: usize, promises: &Promises, placement: &mut Placement<'_, S>) {
        let (flow, bound, first) = self.flows[flow];
        let (stages, promises) =
            (&self.stages[first..first + flow.stages.len()], &promises[first..]);
        let promise = |at: usize, vertex: usize| promises[at].get(vertex).copied().unwrap_or(0);
        let top = stages.iter().map(|stage| stage.level_of(stage.loosest)).max().unwrap_or(0);
        for level in 0..=top {
            let wanted = |at: usize| !flow.phases[0].contains(&at) && level <= stages[at].loosest;
            let coming =
                propagate(flow, Gather::FromParents, wanted, |(at, vertex), gathered: S| {
                    let binds = promise(at, vertex) <= level && level < stages[at].loosest;
                    if binds { gathered | S::of(stages[at].homes[vertex]) } else { gathered }
                });
            for (at, coming) in coming.iter().enumerate().filter(|&(at, _)| wanted(at)) {
                placement.copy_each(&flow.stages[at], |vertex| match promise(at, vertex) {
                    own if stages[at].level_of(own) != level => S::default(),
                    own if own == bound => coming[vertex] | stages[at].from_roots[vertex],
                    _ => coming[vertex],
                });
            }
        }
    }
}
