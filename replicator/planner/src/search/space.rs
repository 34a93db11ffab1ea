//! What the search can choose: the stages of all queries in one row, and who may ask for each state.

use hopbound_graph::ServerId;
use rayon::prelude::*;

use crate::flow::{Flow, Link};
use crate::past::{Past, SURCHARGE};
use crate::placement::Placement;
use crate::propagate::{Gather, propagate};
use crate::servers::ServerSet;

pub(super) struct Stage<'a, S> {
    pub(super) homes: &'a [ServerId],
    pub(super) units: &'a [usize],
    /// They name stages of the whole row.
    pub(super) children: Vec<Link<'a>>,
    /// The query's bound, which is at least 1.
    pub(super) bound: u8,
    /// The promise that asks nothing of the states below. With 0, there is no choice to make.
    pub(super) loosest: u8,
    /// Where a layer counts the promises that come to it, one level after another. Empty where it
    /// has no choice, or only roots come before it.
    pub(super) levels: std::ops::Range<usize>,
    /// For each vertex of a stage with a choice, the homes of the roots that lead to it.
    pub(super) from_roots: Vec<S>,
    /// The same with the homes of all states before it. Empty if those are only roots.
    from_any: Vec<S>,
}

impl<S: ServerSet> Stage<'_, S> {
    /// The servers, other than its home, that a state may be copied to.
    #[inline]
    pub(super) fn askers(&self, vertex: u32) -> S {
        let sets = if self.from_any.is_empty() { &self.from_roots } else { &self.from_any };
        sets[vertex as usize].without(S::of(self.homes[vertex as usize]))
    }

    /// The level whose promises need a state that makes `promise`.
    #[inline]
    pub(super) fn level_of(&self, promise: u8) -> u8 {
        promise.min(self.bound - 1)
    }

    /// Which of a layer's counts are those of `level`, if it keeps them.
    #[inline]
    pub(super) fn counts_of(&self, level: u8) -> Option<usize> {
        self.levels.clone().nth(level.into())
    }

    #[inline]
    pub(super) fn degree(&self, vertex: u32) -> usize {
        self.children.iter().map(|link| link.ends(&vertex).len()).sum()
    }
}

pub(super) struct Space<'a, S> {
    /// The replicas that are there whatever the search does.
    pub(super) base: &'a Placement<'a, S>,
    /// The queries that leave a choice, each with its bound and its first stage in the row.
    pub(super) flows: Vec<(&'a Flow<'a>, u8, usize)>,
    pub(super) stages: Vec<Stage<'a, S>>,
    /// The bytes of each unit at each vertex, narrow so that more of them stay in the cache.
    pub(super) weights: Vec<Vec<f32>>,
    /// How many vertices each of a layer's counts are for. The units' come first.
    pub(super) counts: Vec<usize>,
    /// By unit and vertex, the servers that hold it already. Empty for a first plan.
    pub(super) in_place: &'a [Vec<S>],
}

/// The promise that asks nothing of the states below the stage `at`.
pub(super) fn loosest(flow: &Flow<'_>, at: usize, bound: u8) -> u8 {
    if flow.phases[0].contains(&at) { 0 } else { flow.stages[at].height.min(bound.into()) as u8 }
}

impl<'a, S: ServerSet> Space<'a, S> {
    pub(super) fn new(base: &'a Placement<'a, S>, flows: &[(&'a Flow<'a>, u8)]) -> Self {
        let units = &base.problem.units;
        let weights =
            units.iter().map(|unit| unit.bytes.par_iter().map(|&bytes| bytes as f32).collect());
        let counts = units.iter().map(|unit| unit.bytes.len()).collect();
        let mut space = Self {
            base,
            flows: Vec::new(),
            stages: Vec::new(),
            weights: weights.collect(),
            counts,
            in_place: &[],
        };
        flows.iter().for_each(|&(flow, bound)| space.add(flow, bound));
        space
    }

    /// The same, where replicas that are not in place cost more.
    pub(super) fn after(self, past: &'a Past<S>) -> Self {
        Self { in_place: &past.holders, ..self }
    }

    /// What `unit` costs on `server`, by vertex.
    #[inline]
    pub(super) fn weight(&self, unit: usize, server: ServerId) -> impl Fn(u32) -> f32 {
        const FACTORS: [f32; 2] = [1.0 + 1.0 / SURCHARGE as f32, 1.0];
        let (weights, in_place) = (&self.weights[unit][..], self.in_place.get(unit));
        move |vertex| match in_place {
            None => weights[vertex as usize],
            Some(held) => {
                weights[vertex as usize]
                    * FACTORS[usize::from(held[vertex as usize].contains(server))]
            }
        }
    }

    fn add(&mut self, flow: &'a Flow<'a>, bound: u8) {
        let (base, first) = (self.base, self.stages.len());
        let is_root = |at: usize| flow.phases[0].contains(&at);
        let is_deep = |at: usize| flow.stages[at].parents.iter().any(|link| !is_root(link.stage));
        let leads_on = |at: usize| flow.stages[at].height > 0;
        let home = |(at, vertex): (usize, usize)| S::of(base.home(&flow.stages[at], vertex));
        let mut from_roots =
            propagate(flow, Gather::FromParents, leads_on, |state, gathered: S| {
                if flow.is_root(state) { home(state) } else { gathered }
            });
        let any_deep = (0..flow.stages.len()).any(|at| leads_on(at) && is_deep(at));
        let wanted = |at| any_deep && leads_on(at);
        let mut from_any = propagate(flow, Gather::FromParents, wanted, |state, gathered: S| {
            if from_roots[state.0][state.1].is_empty() { gathered } else { gathered | home(state) }
        });

        for (at, stage) in flow.stages.iter().enumerate() {
            let loosest = loosest(flow, at, bound);
            let levels = if loosest > 0 && is_deep(at) {
                usize::from(loosest.min(bound - 1)) + 1
            } else {
                0
            };
            let take = |sets: &mut Vec<S>, keep: bool| Some(std::mem::take(sets)).filter(|_| keep);
            let children =
                stage.children.iter().map(|link| Link { stage: first + link.stage, ..*link });
            self.stages.push(Stage {
                homes: base.problem.homes(stage.label),
                units: &stage.units,
                children: children.collect(),
                bound,
                loosest,
                levels: self.counts.len()..self.counts.len() + levels,
                from_roots: take(&mut from_roots[at], loosest > 0).unwrap_or_default(),
                from_any: take(&mut from_any[at], levels > 0).unwrap_or_default(),
            });
            self.counts.extend(std::iter::repeat_n(stage.len, levels));
        }
        self.flows.push((flow, bound, first));
    }
}
