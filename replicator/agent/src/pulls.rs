//! Answers the peers that pull their logs. A pull waits here until there is something to say.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;
use hopbound_rpc::Error;
use hopbound_rpc::live::{Feed, Identity, Outcome, Pull};
use hopbound_store::Edit;

use crate::log::{Lapse, Log};
use crate::{Decision, Effect, ties};

/// A peer that has not pulled for so long counts as away.
const SILENCE: Duration = Duration::from_secs(5);

struct Parked {
    ticket: u64,
    pull: Pull,
    since: Instant,
    generation: Option<u64>,
}

pub(crate) struct Pulls {
    own: Identity,
    parked: Vec<Parked>,
    /// By peer, when it last pulled, or was first missed.
    heard: BTreeMap<ServerId, Instant>,
}

impl Pulls {
    pub(crate) fn new(own: Identity) -> Self {
        Self { own, parked: Vec::new(), heard: BTreeMap::new() }
    }

    /// From now on it answers as this store.
    pub(crate) fn renew(&mut self, own: Identity) {
        self.own = own;
    }

    fn is_away(&mut self, peer: ServerId, now: Instant) -> bool {
        now > *self.heard.entry(peer).or_insert(now) + SILENCE
    }

    /// What `server` says to a write that it cannot take while it waits for `peers`: the first of
    /// them that is away, and the `reason`, or else that it is busy.
    pub(crate) fn blame(
        &mut self,
        server: ServerId,
        mut peers: impl Iterator<Item = ServerId>,
        (reason, now): (&str, Instant),
    ) -> Error {
        let away = peers.find(|&peer| self.is_away(peer, now));
        away.map_or(Error::Busy(server), |peer| Error::Unreachable {
            server: peer,
            reason: reason.into(),
        })
    }

    /// Takes a pull, unless it is answered at once. `is_pulled` says that this server pulls from that
    /// peer too. `is_unchecked` says that this store is from a backup whose homes the peer has yet to see.
    pub(crate) fn take(
        &mut self,
        edit: &mut Edit<'_>,
        log: &mut Log,
        (ticket, pull): (u64, Pull),
        (is_pulled, is_unchecked): (bool, bool),
        now: Instant,
    ) -> Option<hopbound_rpc::Result<Outcome>> {
        let (server, Pull { peer, applied, from, .. }) = (edit.server(), pull);
        let refuse = |error| Some(Err(error));
        if peer == server || applied > from {
            return refuse(Error::Invalid("the pull makes no sense".into()));
        }
        if !log.has(peer) {
            return refuse(Error::Moved(server));
        }
        if pull.restored_homes.is_some_and(|homes| homes != edit.layout().homes_epoch) {
            return refuse(Error::Refused(format!(
                "the backup of server {peer} has other homes than server {server}: the cluster was \
                 resharded in between; restore it with --cluster, from the backups of all servers"
            )));
        }
        // An answer would displace the server's last store, which may be the only one that can serve.
        if is_unchecked {
            return refuse(Error::Busy(server));
        }
        // One that has left can have been enlisted again before the other has let it go.
        let are_members = [server, peer].into_iter().all(|own| edit.layout().sharding.has(own));
        let outdated = |older, other, has_lost_notes| match are_members {
            true => refuse(Error::Outdated { older, other, has_lost_notes }),
            false => refuse(Error::Moved(server)),
        };
        // A pull can come late, from a store that a further restore has replaced since. The replies to
        // our own pulls come one after another, so they tell which store is the newer.
        if is_pulled && ties::displaces(edit, log, peer, pull.own) {
            return refuse(Error::Busy(server));
        }
        if !ties::meet(edit, log, peer, pull.own) {
            return outdated(peer, server, false);
        }
        let (span, is_other) = (log.span(peer), from > 0 && pull.stamp != self.own.stamp);
        if is_other && self.own.is_restored {
            let feed =
                Feed { own: self.own, records: Vec::new(), next: 0, complete_after_micros: None };
            return Some(Ok(Outcome::Feed(feed)));
        } else if is_other || from > span.end {
            return outdated(server, peer, !is_other);
        } else if applied < span.start {
            return outdated(peer, server, false);
        } else if applied > span.start {
            log.tie_mut(peer).pin(pull.own);
        }
        log.release(edit, peer, applied);
        if *log.lapse(peer) == Lapse::Away {
            log.set_lapse(peer, Lapse::Refreshing(None));
        }
        self.heard.insert(peer, now);
        self.parked.push(Parked { ticket, pull, since: now, generation: log.generation(peer) });
        None
    }

    /// Answers those that have records to get, or have waited for long enough.
    pub(crate) fn answer(
        &mut self,
        edit: &Edit<'_>,
        log: &Log,
        now: Instant,
        decision: &mut Decision,
    ) {
        /// Whatever a pull asks for.
        const LONGEST: Duration = Duration::from_secs(60);
        for parked @ Parked { ticket, pull, since, generation } in std::mem::take(&mut self.parked)
        {
            if log.generation(pull.peer) != generation {
                decision.effects.push(Effect::Reply(ticket, Err(Error::Moved(edit.server()))));
                continue;
            }
            let (end, patience) =
                (log.span(pull.peer).end, Duration::from_micros(pull.patience_micros));
            let due = since + patience.min(LONGEST);
            if pull.from == end && now < due {
                decision.wake_by(due);
                self.parked.push(parked);
                continue;
            }
            let (records, next) = log.read(edit, pull.peer, pull.from);
            let is_complete = next == end && *log.lapse(pull.peer) == Lapse::None;
            let complete_after_micros = is_complete.then(|| (now - since).as_micros() as u64);
            let feed = Feed { own: self.own, records, next, complete_after_micros };
            decision.effects.push(Effect::Reply(ticket, Ok(Outcome::Feed(feed))));
        }
    }
}
