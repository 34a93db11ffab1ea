//! Sends whole parts at a limited rate: for a new plan, or to a peer whose log was trimmed.

use std::num::NonZero;
use std::time::{Duration, Instant};

use hopbound_graph::{PartKey, ServerId};
use hopbound_store::Result;

use crate::log::Lapse;
use crate::replicas;
use crate::work::Work;

/// How often work in the background goes on.
pub(crate) const TICK: Duration = Duration::from_millis(20);
/// The least that a part or a vertex counts for, since each costs a read and a write.
pub(crate) const LEAST_BYTES: usize = 1024;
/// What a part counts for that is only looked up in a bitmap.
pub(crate) const SKIPPED_BYTES: usize = 8;
/// Nothing is copied to a peer that has more than this to apply.
const WINDOW: u64 = 4 << 20;
/// The most bytes in one step, whatever the rate, so that writes get their turn.
const LONGEST_STEP: f64 = (8 << 20) as f64;

/// Hands out bytes at a rate.
#[derive(Default)]
pub(crate) struct Pace {
    /// Below zero after a large part.
    credit: f64,
    filled: Option<Instant>,
}

impl Pace {
    /// Adds what has been earned, if a tick has passed.
    pub(crate) fn fill(&mut self, rate: NonZero<u64>, now: Instant) {
        let passed = self.filled.map_or(TICK, |filled| now.saturating_duration_since(filled));
        if passed >= TICK {
            let earned = |span: Duration| span.as_secs_f64() * rate.get() as f64;
            self.credit = (self.credit + earned(passed)).min(earned(2 * TICK)).min(LONGEST_STEP);
            self.filled = Some(now);
        }
    }

    pub(crate) fn allows(&self) -> bool {
        self.credit > 0.0
    }

    pub(crate) fn spend(&mut self, bytes: usize) {
        self.credit -= bytes as f64;
    }
}

/// Whether `peer` keeps up well enough to be sent more. Vital notes must leave room in the log.
pub(crate) fn has_room(work: &Work<'_, '_>, peer: ServerId, log_bytes: u64) -> bool {
    let share = log_bytes / 2 / work.post.log.servers().len() as u64;
    work.post.log.backlog(peer) <= WINDOW.min(share)
}

/// Goes on through the next few of this server's originals that `peer` holds in `epochs`, after
/// `last`. `send` returns the bytes of each, unless it had no need to read them. Returns how many it
/// went through, and `None` at the end.
pub(crate) fn copy_next(
    work: &mut Work<'_, '_>,
    pace: &mut Pace,
    (peer, last, epochs): (ServerId, &mut Option<PartKey>, &[u64]),
    send: impl Fn(&mut Work<'_, '_>, &PartKey) -> Result<Option<usize>>,
) -> Result<Option<u64>> {
    const FEW: usize = 16;
    let mut keys = Vec::new();
    for &epoch in epochs {
        let own = (peer == work.post.server).then(|| work.edit.held(epoch)).flatten();
        let lent = own.as_deref().or(work.edit.lent(epoch, peer));
        keys.extend(lent.into_iter().flat_map(|lent| lent.after(last.clone()).take(FEW)));
    }
    keys.sort_unstable();
    keys.dedup();
    let mut count = None;
    for key in keys.into_iter().take(FEW) {
        let sent = if work.is_own(&key) { send(work, &key)? } else { None };
        pace.spend(sent.map_or(SKIPPED_BYTES, |bytes| bytes.max(LEAST_BYTES)));
        (*last, count) = (Some(key), Some(count.unwrap_or(0) + 1));
        if !pace.allows() {
            break;
        }
    }
    Ok(count)
}

/// Sends their replicas afresh to the peers that have come back. Says whether there is more to do.
pub(crate) fn refresh(work: &mut Work<'_, '_>, pace: &mut Pace, log_bytes: u64) -> Result<bool> {
    let (epochs, mut has_more) = (Vec::from_iter(work.tracks.epochs()), false);
    for peer in Vec::from_iter(work.post.log.lapsed()) {
        while let Lapse::Refreshing(mut last) = work.post.log.lapse(peer).clone() {
            if !pace.allows() || !has_room(work, peer, log_bytes) {
                has_more = true;
                break;
            }
            let copied = copy_next(work, pace, (peer, &mut last, &epochs), |work, key| {
                replicas::send_copy(work, peer, key).map(Some)
            })?;
            work.post.log.set_lapse(peer, copied.map_or(Lapse::None, |_| Lapse::Refreshing(last)));
        }
    }
    Ok(has_more)
}
