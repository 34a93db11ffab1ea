//! What one server must hold under the current promises, as counts that follow each change.
//!
//! The promises of a server's own states are all that decide what is copied to it below the roots'
//! children. So servers can change their own at the same time, each in its own layer.
//!
//! A promise of p *binds* the levels from p up. For each level, a layer counts the links by which
//! such promises come to a state. For each unit of each vertex, it counts the states and links that
//! want it. Counts around a cycle keep each other up, so they can err, but only on the safe side.

use std::ops::Range;

use hopbound_graph::ServerId;

use super::counts::{Counts, FOR_GOOD};
use super::prices::Shares;
use super::promises::Promises;
use super::space::{Space, Stage};
use crate::servers::ServerSet;
use crate::warm::touch;

/// A stage in the row, and a vertex.
pub(super) type State = (u32, u32);

/// A trial gives up after so many edges, and so many more for each edge of its own state. That
/// keeps a sweep linear in the edges.
const TRIAL_EDGES: (usize, usize) = (512, 16);

/// What a layer reads but does not own.
#[derive(Clone, Copy)]
pub(super) struct View<'s, 'a, S> {
    pub(super) space: &'s Space<'a, S>,
    pub(super) promises: &'s Promises,
    pub(super) shares: &'s Shares,
}

/// A state's promise begins or ends to bind some levels.
#[derive(Clone)]
pub(super) struct Shift {
    pub(super) state: State,
    pub(super) levels: Range<u8>,
    pub(super) binds: bool,
}

impl Shift {
    pub(super) fn new(state: State, from: u8, to: u8) -> Self {
        Self { state, levels: from.min(to)..from.max(to), binds: to < from }
    }

    /// What it adds to a count. With that many others, a count turns on or off.
    #[inline]
    fn step(&self) -> (i32, u16) {
        if self.binds { (1, 0) } else { (-1, 1) }
    }
}

/// A shift that is tried and then taken back.
#[derive(Default)]
struct Trial {
    price: f32,
    /// The counts that changed, their vertices, and what they were.
    undo: Vec<(usize, u32, u16)>,
}

pub(super) struct Layer {
    pub(super) server: ServerId,
    /// The bytes that it holds beyond the base.
    pub(super) bytes: u64,
    /// Those of them that an earlier plan does not have here.
    pub(super) to_copy: u64,
    counts: Vec<Counts>,
    open: Vec<State>,
    trial: Trial,
}

impl Layer {
    /// The layer of `server`, whose states with a choice are `own`.
    pub(super) fn new<S: ServerSet>(
        view: View<'_, '_, S>,
        server: ServerId,
        own: impl Iterator<Item = State>,
    ) -> Self {
        let View { space, promises, .. } = view;
        let (holders, servers) = (&space.base.holders, space.base.problem.servers());
        let counts = space.counts.iter().enumerate();
        let counts = counts
            .map(|(at, &len)| Counts::new(len, if at < holders.len() { len / servers } else { 0 }));
        let mut layer = Self {
            server,
            bytes: 0,
            to_copy: 0,
            counts: counts.collect(),
            open: Vec::new(),
            trial: Trial::default(),
        };
        for (counts, holders) in layer.counts.iter_mut().zip(holders) {
            let held = (0..).zip(holders).filter(|(_, holders)| holders.contains(server));
            held.for_each(|(vertex, _)| counts.set(vertex, FOR_GOOD));
        }
        for (stage, promises) in space.stages.iter().zip(promises) {
            for ((vertex, roots), &promise) in (0..).zip(&stage.from_roots).zip(promises) {
                if promise == stage.bound && roots.contains(server) {
                    layer.want(space, stage, vertex, 1);
                }
            }
        }
        for state @ (at, vertex) in own {
            let loosest = space.stages[at as usize].loosest;
            layer.shift(view, &Shift::new(state, loosest, promises[at as usize][vertex as usize]));
        }
        layer
    }

    /// How many want a state here if it makes `promise`.
    #[inline]
    fn wanters<S: ServerSet>(&self, stage: &Stage<'_, S>, vertex: u32, promise: u8) -> i32 {
        let bound =
            stage.counts_of(stage.level_of(promise)).map_or(0, |at| self.counts[at].get(vertex));
        let by_root =
            promise == stage.bound && stage.from_roots[vertex as usize].contains(self.server);
        i32::from(bound) + i32::from(by_root)
    }

    /// What it would cost here if another server's state changed its promise.
    #[inline]
    pub(super) fn price_of_promise<S: ServerSet>(
        &self,
        view: View<'_, '_, S>,
        (at, vertex): State,
        [from, to]: [u8; 2],
    ) -> f32 {
        let stage = &view.space.stages[at as usize];
        let change = self.wanters(stage, vertex, to) - self.wanters(stage, vertex, from);
        let price = |&unit: &usize| match self.counts[unit].get(vertex) {
            FOR_GOOD => 0.0,
            count => {
                view.space.weight(unit, self.server)(vertex) * view.shares.of_change(count, change)
            }
        };
        stage.units.iter().map(price).sum()
    }

    /// Takes note that another server's state has changed its promise.
    pub(super) fn note_promise<S: ServerSet>(
        &mut self,
        space: &Space<'_, S>,
        (at, vertex): State,
        [from, to]: [u8; 2],
    ) {
        let stage = &space.stages[at as usize];
        let change = self.wanters(stage, vertex, to) - self.wanters(stage, vertex, from);
        self.want(space, stage, vertex, change);
    }

    #[inline]
    fn want<S: ServerSet>(
        &mut self,
        space: &Space<'_, S>,
        stage: &Stage<'_, S>,
        vertex: u32,
        change: i32,
    ) {
        for &unit in stage.units {
            let sign = match self.counts[unit].add(vertex, change) {
                (0, 1..) => 1,
                (1.., 0) => -1,
                _ => continue,
            };
            let bytes = sign * space.base.problem.units[unit].bytes[vertex as usize].cast_signed();
            self.bytes = self.bytes.strict_add_signed(bytes);
            let held = space.in_place.get(unit);
            if held.is_some_and(|held| !held[vertex as usize].contains(self.server)) {
                self.to_copy = self.to_copy.strict_add_signed(bytes);
            }
        }
    }

    /// Fetches what a shift reads of `vertices` at the stage `at`.
    pub(super) fn touch<S: ServerSet>(&self, view: View<'_, '_, S>, at: usize, vertices: &[u32]) {
        let stage = &view.space.stages[at];
        for &unit in stage.units {
            self.counts[unit].touch(vertices);
            touch(&view.space.weights[unit], vertices);
            view.space.in_place.get(unit).into_iter().for_each(|held| touch(held, vertices));
        }
        if stage.loosest > 0 {
            touch(&view.promises[at], vertices);
        }
    }

    /// What a shift that binds costs, or one that frees saves. Above `worth` it may be too low.
    pub(super) fn price<S: ServerSet>(
        &mut self,
        view: View<'_, '_, S>,
        shift: &Shift,
        worth: f32,
    ) -> f32 {
        let (price, goes_deeper) = self.glance(view, shift, worth);
        if price > worth || !goes_deeper {
            return price;
        }
        let degree = view.space.stages[shift.state.0 as usize].degree(shift.state.1);
        let mut edges = TRIAL_EDGES.0 + TRIAL_EDGES.1 * degree;
        self.trial.price = 0.0;
        let is_whole = shift
            .levels
            .clone()
            .all(|level| self.spread::<S, true>(view, shift, level, worth, &mut edges));
        for (at, vertex, count) in self.trial.undo.drain(..).rev() {
            self.counts[at].set(vertex, count);
        }
        // What was not seen to its end is not known to be cheap.
        if shift.binds && !is_whole { self.trial.price.max(worth) } else { self.trial.price }
    }

    /// The price of a shift at the state's children, which stops short once it is above `worth`,
    /// and whether the shift goes on below them. Nearly all the search's time is spent here.
    #[inline]
    fn glance<S: ServerSet>(
        &self,
        view: View<'_, '_, S>,
        shift: &Shift,
        worth: f32,
    ) -> (f32, bool) {
        let (View { space, promises, shares }, (at, vertex)) = (view, shift.state);
        let (stage, turning) = (&space.stages[at as usize], shift.step().1);
        let (mut price, mut goes_deeper) = (0.0, false);
        for level in shift.levels.clone() {
            if stage.counts_of(level).is_some_and(|at| self.counts[at].get(vertex) != turning) {
                continue;
            }
            for link in
                stage.children.iter().filter(|link| level <= space.stages[link.stage].loosest)
            {
                let (child, ends) = (&space.stages[link.stage], link.ends(&vertex));
                for &unit in child.units {
                    let (counts, weight) = (&self.counts[unit], space.weight(unit, self.server));
                    let share = |end: u32, count: u16| weight(end) * shares.beside(count - turning);
                    let is_needed =
                        |end: &&u32| child.level_of(promises[link.stage][**end as usize]) == level;
                    for ends in ends.chunks(64) {
                        price += match counts {
                            Counts::Dense(counts) if child.loosest == 0 => ends
                                .iter()
                                .map(|&end| share(end, counts[end as usize]))
                                .sum::<f32>(),
                            _ => {
                                let ends =
                                    ends.iter().filter(|end| child.loosest == 0 || is_needed(end));
                                ends.map(|&end| share(end, counts.get(end))).sum()
                            }
                        };
                        if price > worth {
                            return (price, false);
                        }
                    }
                }
                if let Some(at) = child.counts_of(level).filter(|_| !goes_deeper) {
                    goes_deeper = ends.iter().any(|&end| self.counts[at].get(end) == turning);
                }
            }
        }
        (price, goes_deeper)
    }

    /// Carries out a shift of one of this server's states.
    pub(super) fn shift<S: ServerSet>(&mut self, view: View<'_, '_, S>, shift: &Shift) {
        for level in shift.levels.clone() {
            self.spread::<S, false>(view, shift, level, f32::INFINITY, &mut 0);
        }
    }

    /// Passes a shift down, as far as it turns counts on or off. A trial stops, and says so, when
    /// it is above `worth` or out of `edges`.
    fn spread<S: ServerSet, const TRIAL: bool>(
        &mut self,
        view: View<'_, '_, S>,
        shift: &Shift,
        level: u8,
        worth: f32,
        edges: &mut usize,
    ) -> bool {
        let (View { space, promises, shares }, (change, turning)) = (view, shift.step());
        self.open.clear();
        match space.stages[shift.state.0 as usize].counts_of(level) {
            Some(at) if self.count::<TRIAL>(at, shift.state.1, change) != turning => {}
            _ => self.open.push(shift.state),
        }
        while let Some((at, vertex)) = self.open.pop() {
            let links = space.stages[at as usize].children.iter();
            for link in links.filter(|link| level <= space.stages[link.stage].loosest) {
                let (child, ends) = (&space.stages[link.stage], link.ends(&vertex));
                if TRIAL && (self.trial.price > worth || ends.len() > *edges) {
                    return false;
                }
                *edges = edges.saturating_sub(ends.len());
                let (promises, bound) = (&promises[link.stage], child.counts_of(level));
                for &end in ends {
                    if bound.is_some_and(|at| self.count::<TRIAL>(at, end, change) == turning) {
                        self.open.push((link.stage as u32, end));
                    }
                    if child.loosest > 0 && child.level_of(promises[end as usize]) != level {
                        continue;
                    }
                    if !TRIAL {
                        self.want(space, child, end, change);
                        continue;
                    }
                    for &unit in child.units {
                        let others = self.count::<TRIAL>(unit, end, change) - turning;
                        self.trial.price +=
                            space.weight(unit, self.server)(end) * shares.beside(others);
                    }
                }
            }
        }
        true
    }

    /// Changes a count, and returns what it was.
    #[inline]
    fn count<const TRIAL: bool>(&mut self, at: usize, vertex: u32, change: i32) -> u16 {
        let (before, after) = self.counts[at].add(vertex, change);
        if TRIAL && before != after {
            self.trial.undo.push((at, vertex, before));
        }
        before
    }
}
