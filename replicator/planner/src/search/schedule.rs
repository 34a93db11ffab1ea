//! How the search spends its time: which attempts it makes, and how each cools.

use super::walk::{Mood, Turns};

/// Up to so many states and edges in a sweep, thoroughness costs a second or two.
const MODEST: usize = 1 << 22;
/// A problem gets as many attempts as fit into this size, up to `MOST_ATTEMPTS` for a unit of effort.
const SMALL: usize = 1 << 20;
const MOST_ATTEMPTS: usize = 4;
/// The [`Mood::noise`] of an attempt's first sweep.
const NOISE: f32 = 0.3;
const TOLL_STEP: f32 = 0.01;

/// The promises that an attempt starts from. Graphs differ in which end suits them.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Start {
    /// Hop first.
    Eager,
    /// Copy first.
    Thrifty,
    /// The best so far.
    Best,
}

pub(super) struct Attempt {
    pub(super) number: usize,
    pub(super) start: Start,
    /// How many sweeps it takes to cool.
    pub(super) sweeps: usize,
    /// The most sweeps after those, once it is within the limits.
    pub(super) settling: usize,
    sharing: f32,
    rest: u8,
    /// The sweeps that can be made before the yardstick is known.
    pub(super) opening: usize,
}

impl Attempt {
    /// Only goes downhill.
    pub(super) const POLISH: Self = Self {
        number: 0,
        start: Start::Best,
        sweeps: 0,
        settling: 3,
        sharing: 0.0,
        rest: 0,
        opening: 0,
    };

    /// The first starts from [`Start::Eager`].
    pub(super) fn all(turns: &Turns, effort: u16) -> Vec<Self> {
        use Start::{Best, Eager, Thrifty};
        const CYCLE: [(Start, f32); 8] = [
            (Eager, 1.0),
            (Thrifty, 1.0),
            (Eager, 3.0),
            (Best, 0.3),
            (Thrifty, 3.0),
            (Best, 0.1),
            (Eager, 0.5),
            (Best, 1.0),
        ];

        let size = turns.size;
        let each = (SMALL / size.max(1)).clamp(1, MOST_ATTEMPTS);
        let each = if turns.nested && size <= 2 * MODEST { each.max(2) } else { each };
        let attempt = |number: usize| {
            let (start, sharing) = CYCLE[number % CYCLE.len()];
            let (sweeps, settling, rest) = if size <= MODEST { (20, 4, 0) } else { (10, 2, 3) };
            let sweeps = sweeps * (1 + (number / each).min(3));
            let opening = if rest == 0 { 0 } else { sweeps / 2 };
            Self { number, start, sweeps, settling, sharing, rest, opening }
        };
        (0..each * usize::from(effort)).map(attempt).collect()
    }

    /// Those that go on from an earlier plan: one for each unit of effort, and at least a polish.
    pub(super) fn resuming(turns: &Turns, effort: u16) -> Vec<Self> {
        let attempts = Self::all(turns, effort).into_iter().take(effort.into());
        let attempts = attempts.map(|own| Self { start: Start::Best, opening: 0, ..own });
        attempts.chain((effort == 0).then_some(Self::POLISH)).collect()
    }

    pub(super) fn mood(&self, sweep: usize) -> Mood {
        let left = 1.0 - sweep as f32 / self.sweeps as f32;
        Mood {
            sharing: self.sharing * left,
            noise: NOISE * left,
            rest: self.rest,
            toll_step: TOLL_STEP,
        }
    }

    /// True prices. Tolls move ever faster until the limits have been kept, and slowly from then on.
    pub(super) fn last_mood(&self, sweep: usize, has_fitted: bool) -> Mood {
        let rest = if has_fitted { self.rest } else { 0 };
        let toll_step = TOLL_STEP * if has_fitted { 0.5 } else { (sweep + 1) as f32 };
        Mood { sharing: 0.0, noise: 0.0, rest, toll_step }
    }
}
