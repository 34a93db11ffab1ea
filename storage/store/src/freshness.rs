//! How far each home's changes are known to have reached this server.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hopbound_graph::{MAX_SERVERS, ServerId};

/// For each home, the latest moment of which all its changes are in the replicas here.
///
/// The moments are on this server's clock, so clocks need not agree. If nobody reports any more,
/// the replicas just grow stale.
pub struct Freshness {
    opened: Instant,
    /// In microseconds since then, and 0 until the home has been heard from.
    moments: Vec<AtomicU64>,
    /// In microseconds, and 0 for none.
    limit: AtomicU64,
    /// In microseconds since the opening, and 0 unless a simulation has set the clock.
    simulated_uptime: AtomicU64,
}

fn micros(span: Duration) -> u64 {
    span.as_micros().try_into().unwrap_or(u64::MAX).max(1)
}

impl Freshness {
    pub(crate) fn new() -> Self {
        let moments = (0..MAX_SERVERS).map(|_| AtomicU64::new(0)).collect();
        Self {
            opened: Instant::now(),
            moments,
            limit: AtomicU64::new(0),
            simulated_uptime: AtomicU64::new(0),
        }
    }

    /// When the store was opened.
    #[doc(hidden)]
    pub fn opened(&self) -> Instant {
        self.opened
    }

    /// Stops the clock at `uptime` after the opening, for a simulation that has a clock of its own.
    #[doc(hidden)]
    pub fn set_uptime(&self, uptime: Duration) {
        self.simulated_uptime.store(micros(uptime), Relaxed);
    }

    fn uptime(&self) -> Duration {
        match self.simulated_uptime.load(Relaxed) {
            0 => self.opened.elapsed(),
            micros => Duration::from_micros(micros),
        }
    }

    /// From now on, a replica that may be staler than `limit` counts as not held.
    pub fn set_limit(&self, limit: Option<Duration>) {
        self.limit.store(limit.map_or(0, micros), Relaxed);
    }

    /// Notes that the replicas have all that `home` had changed by `moment`.
    pub fn report(&self, home: ServerId, moment: Instant) {
        let moment = micros(moment.saturating_duration_since(self.opened));
        self.moments[usize::from(home)].fetch_max(moment, Relaxed);
    }

    /// The most by which the replicas of `home` can be behind, or `None` if that is not known.
    pub fn staleness(&self, home: ServerId) -> Option<Duration> {
        let moment = Some(self.moments[usize::from(home)].load(Relaxed)).filter(|&at| at > 0)?;
        Some(self.uptime().saturating_sub(Duration::from_micros(moment)))
    }

    /// The earliest moment that is fresh enough now, and 0 if any is.
    #[inline]
    pub(crate) fn horizon(&self) -> u64 {
        match self.limit.load(Relaxed) {
            0 => 0,
            limit => micros(self.uptime()).saturating_sub(limit).max(1),
        }
    }

    #[inline]
    pub(crate) fn is_within(&self, home: ServerId, horizon: u64) -> bool {
        horizon == 0 || self.moments[usize::from(home)].load(Relaxed) >= horizon
    }
}
