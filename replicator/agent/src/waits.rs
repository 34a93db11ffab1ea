//! The errands whose replies wait until peers have applied some of the log.

use std::time::Instant;

use hopbound_graph::ServerId;
use hopbound_rpc::Error;
use hopbound_rpc::live::{Outcome, Round};

use hopbound_store::Edit;

use crate::log::{Barrier, Begun, Log};
use crate::{Decision, Effect, damage};

/// Who waits for a reply.
#[derive(Clone, Copy)]
pub(crate) struct Asker {
    pub(crate) ticket: u64,
    pub(crate) deadline: Instant,
}

pub(crate) enum Until {
    /// This is passed, and then that is the reply.
    Passed(Barrier, Outcome),
    /// This round has begun and ended.
    Settled(Round),
}

struct Wait {
    ticket: u64,
    until: Until,
    /// A little before the errand's deadline.
    due: Instant,
    /// By peer, how far it had come when the wait began.
    starts: Option<Vec<(ServerId, u64)>>,
}

#[derive(Default)]
pub(crate) struct Waits(Vec<Wait>);

impl Waits {
    pub(crate) fn add(&mut self, Asker { ticket, deadline }: Asker, until: Until, now: Instant) {
        let due = now + deadline.saturating_duration_since(now) / 8 * 7;
        self.0.push(Wait { ticket, until, due, starts: None });
    }

    /// Replies to those that are over. One that runs out of time is worth sending again if the
    /// peer that holds it up has made headway, and names that peer if not.
    pub(crate) fn end(
        &mut self,
        edit: &Edit<'_>,
        log: &Log,
        now: Instant,
        decision: &mut Decision,
    ) {
        let (homes_epoch, has_left) =
            (edit.layout().homes_epoch, !edit.layout().sharding.has(edit.server()));
        self.0.retain_mut(|wait| {
            if let Until::Settled(round) = wait.until
                && damage::awaited_home(edit).is_none()
                && let Some(Begun { barrier, mark, has_more }) = log.begin_round(round)
            {
                wait.until =
                    Until::Passed(barrier, Outcome::Settled { mark, has_more, homes_epoch });
            }
            let laggard = match &wait.until {
                Until::Passed(barrier, _) => log.laggards(barrier).next(),
                Until::Settled(_) => log.lapsed().next().or_else(|| damage::awaited_home(edit)),
            };
            let start = |peer| (peer, log.span(peer).start);
            let starts = wait.starts.get_or_insert_with(|| log.servers().map(start).collect());
            let has_moved = |peer| !starts.contains(&start(peer));
            let outcome = match (laggard, &wait.until) {
                // Its peers may no longer listen to it.
                (_, Until::Settled(_) | Until::Passed(_, Outcome::Settled { .. })) if has_left => {
                    Err(Error::Moved(edit.server()))
                }
                (None, Until::Passed(_, outcome)) => Ok(outcome.clone()),
                (Some(peer), _) if now >= wait.due && has_moved(peer) => Err(Error::Busy(peer)),
                (Some(peer), _) if now >= wait.due => Err(Error::Timeout(peer)),
                _ => {
                    decision.wake_by(wait.due);
                    return true;
                }
            };
            decision.effects.push(Effect::Reply(wait.ticket, outcome));
            false
        });
    }
}
