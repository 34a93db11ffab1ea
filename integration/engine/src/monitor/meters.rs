//! Counts requests. Each thread has a shard, whose lock nobody else takes but to read it.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use foldhash::HashMap;
use hopbound_rpc::message::Start;
use hopbound_rpc::{Cluster, Error, Result};
use parking_lot::{Mutex, MutexGuard};
use thread_local::ThreadLocal;

use super::exposition::Histogram;
use crate::Engine;
use crate::run::Lookups;

const MICRO: u64 = 1000;
const MILLI: u64 = 1000 * MICRO;
/// The buckets' bounds in nanoseconds, from a cached read to a client's usual patience.
#[rustfmt::skip]
pub(super) const NANOS: [u64; 20] = [
    5 * MICRO, 10 * MICRO, 25 * MICRO, 50 * MICRO, 100 * MICRO, 250 * MICRO, 500 * MICRO,
    MILLI, 2500 * MICRO, 5 * MILLI, 10 * MILLI, 25 * MILLI, 50 * MILLI, 100 * MILLI, 250 * MILLI,
    500 * MILLI, 1000 * MILLI, 2500 * MILLI, 5000 * MILLI, 10_000 * MILLI,
];
pub(super) const HOPS: [u64; 8] = [0, 1, 2, 3, 4, 5, 6, 8];

/// Why a query failed, sorted by who must act.
#[derive(Clone, Copy)]
enum Reason {
    Invalid,
    TooLarge,
    Timeout,
    Peer,
    Fault,
    Other,
}

/// The name of each [`Reason`].
pub(super) const REASONS: [&str; 6] = ["invalid", "too_large", "timeout", "peer", "fault", "other"];

impl From<&Error> for Reason {
    fn from(error: &Error) -> Self {
        match error {
            Error::Invalid(_) => Self::Invalid,
            Error::TooLarge | Error::TooMuch => Self::TooLarge,
            Error::Timeout(_) => Self::Timeout,
            Error::Unreachable { .. } => Self::Peer,
            Error::Failed { .. } => Self::Fault,
            _ => Self::Other,
        }
    }
}

/// What has been counted of one query.
#[derive(Default)]
pub(super) struct Counts {
    pub(super) nanos: Histogram<{ NANOS.len() }>,
    pub(super) hops: Histogram<{ HOPS.len() }>,
    pub(super) roots: u64,
    pub(super) violations: u64,
    pub(super) failures: [u64; REASONS.len()],
}

impl Counts {
    fn add(&mut self, other: &Self) {
        self.nanos.add(&other.nanos);
        self.hops.add(&other.hops);
        self.roots += other.roots;
        self.violations += other.violations;
        self.failures.iter_mut().zip(other.failures).for_each(|(own, more)| *own += more);
    }
}

/// What has gone wrong with one query, and has yet to be logged.
#[derive(Default)]
pub(super) struct Incidents {
    pub(super) violations: u64,
    /// The most that any of those made.
    pub(super) hops: u32,
    pub(super) failures: u64,
    /// Why one of those failed.
    pub(super) error: String,
}

#[derive(Default)]
struct Meter {
    name: String,
    counts: Counts,
    incidents: Incidents,
}

/// What is counted whatever the plan.
#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) roots: u64,
    pub(crate) violations: u64,
    pub(crate) refused: u64,
    pub(super) lookups: Lookups,
}

#[derive(Default)]
struct Shard {
    totals: Totals,
    /// By signature. `None` stands for all that the plan does not have, since a client can make up
    /// any number of those.
    queries: HashMap<Option<u64>, Meter>,
}

impl Shard {
    #[inline]
    fn meter(&mut self, engine: &Engine, signature: u64) -> &mut Meter {
        if self.queries.contains_key(&Some(signature)) {
            return self.queries.get_mut(&Some(signature)).expect("it is there");
        }
        self.add_meter(engine, signature)
    }

    /// A shard grows only here, so this is where it forgets the queries of earlier plans.
    #[cold]
    fn add_meter(&mut self, engine: &Engine, signature: u64) -> &mut Meter {
        let catalog = engine.catalog();
        let queries = catalog.as_ref().map_or(&[][..], |catalog| &catalog.queries);
        let find = |signature| queries.iter().find(|query| query.signature == signature);
        let Some(query) = find(signature) else { return self.queries.entry(None).or_default() };
        self.queries.retain(|known, _| known.is_none_or(|known| find(known).is_some()));
        let meter = Meter { name: query.name.clone(), ..Meter::default() };
        self.queries.entry(Some(signature)).or_insert(meter)
    }
}

/// Keeps neighbouring shards out of each other's cache lines.
#[derive(Default)]
#[repr(align(128))]
struct Padded(Mutex<Shard>);

pub(crate) struct Meters {
    pub(super) started: SystemTime,
    /// The cluster whose certificates are reported on.
    pub(super) cluster: Mutex<Option<Cluster>>,
    shards: ThreadLocal<Padded>,
}

impl Meters {
    pub(crate) fn new() -> Self {
        Self { started: SystemTime::now(), cluster: Mutex::default(), shards: ThreadLocal::new() }
    }

    #[inline]
    fn own(&self) -> MutexGuard<'_, Shard> {
        self.shards.get_or_default().0.lock()
    }

    fn all(&self) -> impl Iterator<Item = MutexGuard<'_, Shard>> {
        self.shards.iter().map(|shard| shard.0.lock())
    }

    #[inline]
    pub(crate) fn looked_up(&self, lookups: Lookups) {
        self.own().totals.lookups += lookups;
    }

    pub(crate) fn refused(&self) {
        self.own().totals.refused += 1;
    }

    pub(crate) fn totals(&self) -> Totals {
        self.all().fold(Totals::default(), |mut sum, shard| {
            sum.roots += shard.totals.roots;
            sum.violations += shard.totals.violations;
            sum.refused += shard.totals.refused;
            sum.lookups += shard.totals.lookups;
            sum
        })
    }

    /// Those of the query with this signature, or of all that the plan does not have.
    pub(super) fn counts(&self, signature: Option<u64>) -> Counts {
        self.all().fold(Counts::default(), |mut sum, shard| {
            shard.queries.get(&signature).into_iter().for_each(|meter| sum.add(&meter.counts));
            sum
        })
    }

    /// What has gone wrong since the last call, by the query's name.
    pub(super) fn take_incidents(&self) -> HashMap<String, Incidents> {
        let mut all = HashMap::<String, Incidents>::default();
        for mut shard in self.all() {
            for Meter { name, incidents, .. } in shard.queries.values_mut() {
                let Incidents { violations, hops, failures, error } = std::mem::take(incidents);
                if violations + failures > 0 {
                    let sum = all.entry(name.clone()).or_default();
                    (sum.violations, sum.hops) = (sum.violations + violations, sum.hops.max(hops));
                    if failures > 0 {
                        (sum.failures, sum.error) = (sum.failures + failures, error);
                    }
                }
            }
        }
        all
    }
}

/// A query that has begun at its roots' home.
#[derive(Clone, Copy)]
pub(crate) struct Attempt {
    signature: u64,
    roots: u64,
    began: Instant,
}

impl Attempt {
    #[inline]
    pub(crate) fn new(start: &Start) -> Self {
        Self { signature: start.query, roots: start.roots.len() as u64, began: Instant::now() }
    }

    /// The same for a shipment that counts as the query with this signature.
    pub(crate) fn shipped(signature: u64) -> Self {
        Self { signature, roots: 1, began: Instant::now() }
    }

    #[inline]
    pub(crate) fn answered(self, engine: &Engine, hops: u32, is_over_bound: bool) {
        let nanos = self.began.elapsed().as_nanos() as u64;
        let mut shard = engine.meters.own();
        shard.totals.roots += self.roots;
        shard.totals.violations += u64::from(is_over_bound);
        let Meter { counts, incidents, .. } = shard.meter(engine, self.signature);
        counts.nanos.observe(&NANOS, nanos);
        counts.hops.observe(&HOPS, hops.into());
        counts.roots += self.roots;
        if is_over_bound {
            counts.violations += 1;
            incidents.violations += 1;
            incidents.hops = incidents.hops.max(hops);
        }
    }

    /// Does some of the query's `work`, and counts its failure.
    #[inline]
    pub(crate) fn run<T>(self, engine: &Engine, work: impl FnOnce() -> Result<T>) -> Result<T> {
        work().inspect_err(|error| match error {
            // The client goes on to another server.
            Error::Moved(_) | Error::NotHeld(_) => {}
            _ => self.count_failure(engine, error.into(), error),
        })
    }

    #[cold]
    fn count_failure(self, engine: &Engine, reason: Reason, error: impl ToString) {
        let mut shard = engine.meters.own();
        let Meter { counts, incidents, .. } = shard.meter(engine, self.signature);
        counts.failures[reason as usize] += 1;
        if incidents.failures == 0 {
            incidents.error = error.to_string();
        }
        incidents.failures += 1;
    }
}

/// An attempt that waits for peers. If one of them fails, the server just drops what waits, so
/// that is what counts the failure.
pub(crate) struct Underway {
    attempt: Attempt,
    /// Until it is resumed.
    engine: Option<Arc<Engine>>,
}

impl Underway {
    pub(crate) fn new(attempt: Attempt, engine: Arc<Engine>) -> Self {
        Self { attempt, engine: Some(engine) }
    }

    pub(crate) fn resume(mut self) -> Attempt {
        self.engine = None;
        self.attempt
    }
}

impl Drop for Underway {
    fn drop(&mut self) {
        if let Some(engine) = &self.engine {
            let error = "a peer that it needs failed, was busy, or did not answer in time";
            self.attempt.count_failure(engine, Reason::Peer, error);
        }
    }
}
