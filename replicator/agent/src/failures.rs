//! What an agent remembers of its failed steps, so that one cause does not fail every step.
//!
//! A step is all or nothing, so a write that meets a damaged part fails the others in its step too.
//! For a while after that the agent is *careful*: it reads what a write needs before it makes any of
//! it, and blames a failure on the note that it was applying. A note that keeps failing is skipped.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;

/// How long it stays careful, which doubles the reads of each write.
pub(crate) const CAREFUL_FOR: Duration = Duration::from_secs(60);
/// A note is pulled and tried so often, since the cause may lie on the wire or pass by itself.
pub(crate) const ATTEMPTS: u8 = 3;

/// Names a note in a peer's log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NoteId {
    pub(crate) sender: ServerId,
    /// The record with which its run ends.
    pub(crate) record: u64,
    /// Its position in that run, or `None` for the run as a whole while that is decoded.
    pub(crate) position: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Failures {
    /// The note under way.
    pub(crate) applying: Option<NoteId>,
    counts: BTreeMap<NoteId, u8>,
    step_began: Option<Instant>,
    careful_until: Option<Instant>,
}

impl Failures {
    pub(crate) fn begin_step(&mut self, now: Instant) {
        self.step_began = Some(now);
        if self.careful_until.take_if(|until| *until <= now).is_some() {
            self.counts.clear();
        }
    }

    /// Hears that the last step has failed.
    pub(crate) fn record(&mut self) {
        self.careful_until = self.step_began.map(|began| began + CAREFUL_FOR);
        if let Some(note) = self.applying.take() {
            *self.counts.entry(note).or_default() += 1;
        }
    }

    pub(crate) fn is_recent(&self) -> bool {
        self.careful_until.is_some()
    }

    /// Notes that `note` is under way, unless it has failed too often to be tried again.
    pub(crate) fn attempt(&mut self, note: NoteId) -> bool {
        let is_tried = self.counts.get(&note).is_none_or(|&count| count < ATTEMPTS);
        self.applying = is_tried.then_some(note);
        is_tried
    }
}
