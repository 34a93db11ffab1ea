//! The local search: sweeps over the states, each of which takes another promise if that pays.
//!
//! A sweep is cut into rounds. In a round, each server looks at its share of the round's states. It
//! sees its own layer as it changes, and the others as they were when the round began. So the
//! servers work side by side, and the outcome does not depend on the threads.

use hopbound_graph::ServerId;
use hopbound_graph::random::{Random, mix};
use rayon::prelude::*;

use super::layer::{Layer, Shift, State, View};
use super::prices::Shares;
use super::promises::Promises;
use super::space::Space;
use crate::limits::{Merit, Room};
use crate::servers::ServerSet;
use crate::tolls::Tolls;
use crate::warm::{BLOCK, Warmer};

/// Enough that two neighbours seldom change in the same round.
const ROUNDS: usize = 32;
/// With fewer states in a round, handing them to threads costs more than it gains.
const WORTH_THREADS: usize = 512;
/// A change that gains this share of its cost is near to paying.
const NEAR: f32 = 0.6;

/// How one sweep chooses.
#[derive(Clone, Copy)]
pub(super) struct Mood {
    /// The strength of [`Shares`].
    pub(super) sharing: f32,
    /// Prices are misjudged at random, by up to this share of them.
    pub(super) noise: f32,
    /// The sweeps that a state sits out after a turn in which it was far from changing.
    pub(super) rest: u8,
    /// How far a toll moves in a round.
    pub(super) toll_step: f32,
}

/// For each server and round, the states that have a choice.
pub(super) struct Turns {
    states: Vec<Vec<Vec<State>>>,
    /// For each server, those that get no turn and keep their promises.
    idle: Vec<Vec<State>>,
    /// How many get a turn.
    len: usize,
    /// How many there are in all, and the edges that leave them.
    pub(super) size: usize,
    /// Whether a state with a choice can lie below another.
    pub(super) nested: bool,
}

impl Turns {
    pub(super) fn new<S: ServerSet>(
        space: &Space<'_, S>,
        has_turn: impl Fn(State) -> bool,
    ) -> Self {
        let mut states = vec![vec![Vec::new(); ROUNDS]; space.base.problem.servers()];
        let (mut idle, mut len, mut size) = (vec![Vec::new(); states.len()], 0, 0);
        for (at, stage) in (0..).zip(&space.stages) {
            // Neighbouring numbers stay together, so that their lists are read in one stream.
            let run = (stage.homes.len() / (64 * ROUNDS)).max(1) as u32;
            for (vertex, roots) in (0..).zip(&stage.from_roots) {
                let degree = if roots.is_empty() { 0 } else { stage.degree(vertex) };
                if degree == 0 {
                    continue;
                }
                size += 1 + degree;
                let home = usize::from(stage.homes[vertex as usize]);
                if has_turn((at, vertex)) {
                    let round =
                        mix(u64::from(at) << 32 | u64::from(vertex / run)) as usize % ROUNDS;
                    states[home][round].push((at, vertex));
                    len += 1;
                } else {
                    idle[home].push((at, vertex));
                }
            }
        }
        states.iter_mut().flatten().for_each(Vec::shrink_to_fit);
        Self {
            states,
            idle,
            len,
            size,
            nested: space.stages.iter().any(|stage| !stage.levels.is_empty()),
        }
    }
}

/// A promise that a state could make instead.
struct Offer {
    state: State,
    /// The state's position in its round.
    turn: u32,
    promise: u8,
    /// What it is worth on the other servers: the gain of a tighter one, or the cost of a looser one.
    worth: f32,
}
/// A state, with its old promise and its new one.
type Change = (State, [u8; 2]);

pub(super) struct Walk<'s, 'a, S> {
    space: &'s Space<'a, S>,
    turns: &'s Turns,
    limits: Room,
    /// The bytes of each server under the base alone.
    floor: &'s [u64],
    promises: Promises,
    layers: Vec<Layer>,
    /// For each server, round and turn, the sweeps that the state still sits out.
    rests: Vec<Vec<Vec<u8>>>,
    tolls: Tolls,
    random: Random,
    best: Merit,
    /// The way back to the best promises so far.
    since_best: Trail,
}

/// The changes since some moment or, once those take more room, the promises of that moment.
enum Trail {
    Changes(Vec<Change>),
    Copy(Promises),
}

impl<'s, 'a, S: ServerSet> Walk<'s, 'a, S> {
    pub(super) fn new(
        (space, turns): (&'s Space<'a, S>, &'s Turns),
        (limits, floor): (&Room, &'s [u64]),
        promises: Promises,
        random: Random,
    ) -> Self {
        let view = View { space, promises: &promises, shares: &Shares::new(0.0) };
        let layers = turns.states.par_iter().with_max_len(1).enumerate();
        let layers = layers.map(|(server, own)| {
            Layer::new(
                view,
                server as ServerId,
                own.iter().flatten().chain(&turns.idle[server]).copied(),
            )
        });
        let (layers, tolls) = (layers.collect(), Tolls(vec![1.0; floor.len()]));
        let rests = turns
            .states
            .iter()
            .map(|own| own.iter().map(|round| vec![0; round.len()]).collect())
            .collect();
        let since_best = Trail::Changes(Vec::new());
        let mut walk = Self {
            space,
            turns,
            limits: limits.clone(),
            floor,
            promises,
            layers,
            rests,
            tolls,
            random,
            best: Merit::default(),
            since_best,
        };
        walk.aim(limits);
        walk
    }

    /// Steers for `limits` from now on, and forgets what was best by any others.
    pub(super) fn aim(&mut self, limits: &Room) {
        self.limits = limits.clone();
        self.best = self.merit(&self.totals());
        self.since_best = Trail::Changes(Vec::new());
    }

    /// The best promises that the walk has come by.
    pub(super) fn finish(self) -> Promises {
        match self.since_best {
            Trail::Copy(best) => best,
            Trail::Changes(changes) => undone(self.promises, &changes),
        }
    }

    /// Whether the promises of the moment keep the limits.
    pub(super) fn fits(&self) -> bool {
        self.limits.merit(&self.totals()).fits()
    }

    fn merit(&self, totals: &[u64]) -> Merit {
        self.limits.merit(totals).copying(self.layers.iter().map(|layer| layer.to_copy).sum())
    }

    pub(super) fn totals(&self) -> Vec<u64> {
        self.layers.iter().zip(self.floor).map(|(layer, floor)| floor + layer.bytes).collect()
    }

    /// Gives every state a turn, and returns how many changed.
    pub(super) fn sweep(&mut self, mood: Mood) -> usize {
        let (shares, mut rounds) =
            (Shares::new(mood.sharing), std::array::from_fn::<_, ROUNDS, _>(|round| round));
        self.random.shuffle(&mut rounds);
        let mut changed = 0;
        for round in rounds {
            let changes = self.round(round, &shares, mood);
            changed += changes.len();
            let totals = self.totals();
            self.tolls.adjust(&self.limits, &totals, mood.toll_step);
            self.remember(self.merit(&totals), changes);
        }
        changed
    }

    fn remember(&mut self, merit: Merit, changes: Vec<Change>) {
        if merit < self.best {
            (self.best, self.since_best) = (merit, Trail::Changes(Vec::new()));
        } else if let Trail::Changes(trail) = &mut self.since_best {
            trail.extend(changes);
            if trail.len() * size_of::<Change>() > self.turns.len {
                self.since_best = Trail::Copy(undone(self.promises.clone(), trail));
            }
        }
    }

    fn round(&mut self, round: usize, shares: &Shares, mood: Mood) -> Vec<Change> {
        let (space, seed) = (self.space, self.random.bits());
        let view = View { space, promises: &self.promises, shares };
        let together = if self.turns.len / ROUNDS < WORTH_THREADS { self.layers.len() } else { 1 };

        let servers = self.turns.states.par_iter().zip(&mut self.rests);
        let offers = servers.with_min_len(together).with_max_len(1).map(|(own, rests)| {
            let mut offers = Vec::new();
            for ((turn, &state), rest) in (0..).zip(&own[round]).zip(&mut rests[round]) {
                if (1..=mood.rest).contains(rest) {
                    *rest -= 1;
                } else {
                    *rest = mood.rest;
                    offer(view, &self.layers, &self.tolls, (turn, state), &mut offers);
                }
            }
            offers
        });
        let offers: Vec<_> = offers.collect();

        let layers =
            self.layers.par_iter_mut().zip(&offers).zip(&mut self.rests).zip(&self.tolls.0);
        let changes = layers.with_min_len(together).with_max_len(1).flat_map_iter(
            |(((layer, offers), rests), &toll)| {
                let random = Random::new(&[seed, layer.server.into()]);
                choose(view, layer, (offers, &mut rests[round]), toll, mood, random)
            },
        );
        let changes: Vec<_> = changes.collect();

        let askers: Vec<S> = changes
            .iter()
            .map(|((at, vertex), _)| space.stages[*at as usize].askers(*vertex))
            .collect();
        let together = if changes.len() < WORTH_THREADS { self.layers.len() } else { 1 };
        self.layers.par_iter_mut().with_min_len(together).for_each(|layer| {
            for (&(state, promises), askers) in changes.iter().zip(&askers) {
                if askers.contains(layer.server) {
                    layer.note_promise(space, state, promises);
                }
            }
        });
        changes
            .iter()
            .for_each(|&((at, vertex), [_, to])| self.promises[at as usize][vertex as usize] = to);
        changes
    }
}

fn undone(mut promises: Promises, changes: &[Change]) -> Promises {
    for &((at, vertex), [from, _]) in changes.iter().rev() {
        promises[at as usize][vertex as usize] = from;
    }
    promises
}

/// Offers the nearest tighter promise that gains anything, and the loosest that costs no more than
/// the next.
#[inline]
fn offer<S: ServerSet>(
    view: View<'_, '_, S>,
    layers: &[Layer],
    tolls: &Tolls,
    (turn, state): (u32, State),
    offers: &mut Vec<Offer>,
) {
    let (stage, from) =
        (&view.space.stages[state.0 as usize], view.promises[state.0 as usize][state.1 as usize]);
    let askers = stage.askers(state.1);
    let cost = |to: u8| -> f32 {
        let on = |server: usize| {
            tolls.0[server] * layers[server].price_of_promise(view, state, [from, to])
        };
        askers.iter().map(usize::from).map(on).sum()
    };
    let tighter =
        (0..from).rev().map(|promise| Offer { state, turn, promise, worth: -cost(promise) });
    offers.extend({ tighter }.find(|offer| offer.worth > 0.0));
    if from < stage.loosest {
        let next = cost(from + 1);
        let to = (from + 1..stage.loosest).find(|&to| cost(to + 1) > next).unwrap_or(stage.loosest);
        offers.push(Offer { state, turn, promise: to, worth: next });
    }
}

/// Takes the offers that pay, at most one for each state. A state that comes near does not rest.
fn choose<S: ServerSet>(
    view: View<'_, '_, S>,
    layer: &mut Layer,
    (offers, rests): (&[Offer], &mut [u8]),
    toll: f32,
    mood: Mood,
    mut random: Random,
) -> Vec<Change> {
    let (mut changes, mut warmer) = (Vec::<Change>::new(), Warmer::default());
    for block in offers.chunks(BLOCK) {
        let states = block.iter().map(|&Offer { state: (at, vertex), .. }| {
            (&view.space.stages[at as usize].children[..], vertex)
        });
        warmer.below(states, |at, vertices| layer.touch(view, at, vertices));
        for &Offer { state, turn, promise, worth } in block {
            if changes.last().is_some_and(|last| last.0 == state) {
                continue;
            }
            let from = view.promises[state.0 as usize][state.1 as usize];
            let (shift, luck) =
                (Shift::new(state, from, promise), 1.0 + mood.noise * random.unit() as f32);
            let worth = if random.bits() & 1 == 0 { worth * luck } else { worth / luck } / toll;
            let price = layer.price(view, &shift, worth);
            let (gain, cost) = if shift.binds { (worth, price) } else { (price, worth) };
            if gain > cost * NEAR {
                rests[turn as usize] = 0;
            }
            if gain > cost {
                layer.shift(view, &shift);
                changes.push((state, [from, promise]));
            }
        }
    }
    changes
}
