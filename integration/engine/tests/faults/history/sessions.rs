//! What each server has promised to remember of its writers.

use std::collections::{BTreeMap, BTreeSet};

use hopbound_graph::ServerId;
use hopbound_rpc::live::Write;

use super::WriteId;

/// What a home must do with a write that it does not refuse.
pub(super) enum Verdict {
    /// Make it.
    New,
    /// Leave it: it has been made, or a later write of its session has.
    Repeat,
    /// Either, since too many others have written since its session did.
    Forgotten,
}

#[derive(Clone)]
struct Session {
    /// The number of its last write.
    number: u64,
    /// The sessions that have written since.
    later_writers: BTreeSet<u128>,
}

/// The sessions of one server.
#[derive(Clone, Default)]
pub(super) struct ServerSessions(BTreeMap<u128, Session>);

pub(super) struct Sessions {
    /// A server remembers at least so many writers.
    remembered: usize,
    pub(super) by_server: BTreeMap<ServerId, ServerSessions>,
    /// The writes that came again when they may have been forgotten, and so may be made twice.
    pub(super) forgotten: BTreeSet<WriteId>,
    /// Whether a write came again that a server had to remember from the generation before.
    pub(super) has_repeat_after_rollover: bool,
}

impl Sessions {
    pub(super) fn new(remembered: u64) -> Self {
        Self {
            remembered: remembered as usize,
            by_server: BTreeMap::new(),
            forgotten: BTreeSet::new(),
            has_repeat_after_rollover: false,
        }
    }

    /// Each server remembers the last write of at least its last so many writers.
    pub(super) fn verdict(&mut self, id: WriteId) -> Verdict {
        let sessions = &self.by_server.entry(id.home).or_default().0;
        match sessions.get(&id.session).filter(|session| id.number <= session.number) {
            None => Verdict::New,
            Some(session) if session.later_writers.len() < self.remembered => {
                // So many writers in a row span two generations, unless they happen to be one.
                self.has_repeat_after_rollover |= session.later_writers.len() + 1
                    == self.remembered
                    && sessions.len() > self.remembered;
                Verdict::Repeat
            }
            Some(_) => {
                self.forgotten.insert(id);
                Verdict::Forgotten
            }
        }
    }

    /// The verdict on a write that `home` has taken, which counts among its writers from now on.
    pub(super) fn judge(&mut self, home: ServerId, write: &Write) -> Verdict {
        let verdict = self.verdict(WriteId::new(home, write));
        let sessions = &mut self.by_server.entry(home).or_default().0;
        if !matches!(verdict, Verdict::Repeat) {
            for (_, other) in sessions.iter_mut().filter(|(id, _)| **id != write.session) {
                other.later_writers.insert(write.session);
            }
        }
        if matches!(verdict, Verdict::New) {
            let session = Session { number: write.number, later_writers: BTreeSet::new() };
            sessions.insert(write.session, session);
        }
        verdict
    }
}
