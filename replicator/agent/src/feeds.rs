//! Pulls the log that each home keeps for this server, with one pull under way at all times.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;
use hopbound_rpc::Error;
use hopbound_rpc::live::{Feed, Identity, Pull};
use hopbound_store::Edit;

use crate::log::Log;
use crate::{Decision, Effect, damage, ties};

/// How long an idle home keeps a pull, in a small cluster. Staleness is known no better than this.
const HEARTBEAT: Duration = Duration::from_millis(250);
const PAUSE: Duration = Duration::from_millis(100);

enum Line {
    /// The last pull was answered.
    Ready,
    /// There has been none, or it failed and the next is due then.
    Resting(Option<Instant>),
    /// Since then.
    Pulling(Instant),
    /// It is not asked again, since a log that has lost records would seem whole once it has grown.
    Closed,
}

struct Source {
    /// That of the channel.
    generation: Option<u64>,
    line: Line,
    /// Why it has not handed out its log since it last did.
    refusal: Option<Error>,
    /// Whether it has answered a pull, and has had nothing against this store's homes.
    has_same_homes: bool,
    stamp: u64,
    from: u64,
    /// The records before that one which are not applied, and of which the last continues.
    fragments: Vec<u8>,
}

pub(crate) struct Feeds {
    own: Identity,
    sources: BTreeMap<ServerId, Source>,
    max_staleness: Option<Duration>,
}

impl Source {
    fn new(log: &Log, home: ServerId) -> Self {
        let (tie, generation, line) = (log.tie(home), log.generation(home), Line::Resting(None));
        Self {
            generation,
            line,
            refusal: None,
            has_same_homes: false,
            stamp: tie.stamp.unwrap_or(0),
            from: tie.applied,
            fragments: Vec::new(),
        }
    }
}

impl Feeds {
    pub(crate) fn new(own: Identity, max_staleness: Option<Duration>) -> Self {
        Self { own, sources: BTreeMap::new(), max_staleness }
    }

    /// From now on it pulls as this store.
    pub(crate) fn renew(&mut self, own: Identity) {
        self.own = own;
    }

    /// Why a home will not hand out its log, if one will not. A server that `joins` must.
    pub(crate) fn fault(&self, joins: impl Fn(ServerId) -> bool) -> Option<String> {
        self.sources.iter().find_map(|(&home, source)| match source.refusal.as_ref()? {
            Error::Moved(_) => joins(home).then(|| {
                format!("server {home} has lost its part in the move; cancel that, and apply again")
            }),
            other => Some(other.to_string()),
        })
    }

    /// Why `server` must not serve, if a peer knows of a newer store of it.
    pub(crate) fn outdated(&self, server: ServerId) -> Option<Error> {
        let mut refusals = self.sources.values().filter_map(|source| source.refusal.as_ref());
        refusals
            .find(|own| matches!(own, Error::Outdated { older, .. } if *older == server))
            .cloned()
    }

    /// Whether it goes on pulling from `home`.
    pub(crate) fn pulls_from(&self, home: ServerId) -> bool {
        self.sources.get(&home).is_none_or(|source| !matches!(source.line, Line::Closed))
    }

    /// Whether `home` has seen that this store has the same homes as its own.
    pub(crate) fn has_same_homes(&self, home: ServerId) -> bool {
        self.sources.get(&home).is_some_and(|source| source.has_same_homes)
    }

    /// Whether the outcome of the pull from `home` is still of use.
    pub(crate) fn is_current(&self, log: &Log, home: ServerId) -> bool {
        self.sources.get(&home).is_some_and(|source| source.generation == log.generation(home))
    }

    /// Takes the outcome of the pull from `home`, and returns the runs of notes that this edit must
    /// apply, each with the number of its last record.
    pub(crate) fn take(
        &mut self,
        (edit, log): (&mut Edit<'_>, &mut Log),
        (home, outcome): (ServerId, hopbound_rpc::Result<Feed>),
        now: Instant,
        decision: &mut Decision,
    ) -> Vec<(u64, Vec<u8>)> {
        let (mut runs, is_current) = (Vec::new(), self.is_current(log, home));
        let Some(source) = self.sources.get_mut(&home) else { return runs };
        let Line::Pulling(sent) = source.line else { return runs };
        source.line = Line::Resting(Some(now + PAUSE));
        source.has_same_homes |=
            matches!(outcome, Ok(_) | Err(Error::Busy(_) | Error::Outdated { .. }));
        let feed = match outcome {
            Ok(feed) if is_current && ties::meet(edit, log, home, feed.own) => feed,
            Err(refusal @ (Error::Refused(_) | Error::Outdated { .. } | Error::Moved(_)))
                if is_current =>
            {
                if let Error::Outdated { has_lost_notes: true, .. } = refusal {
                    source.line = Line::Closed;
                }
                source.refusal = Some(refusal);
                return runs;
            }
            _ => return runs,
        };
        if source.generation != log.generation(home)
            || (source.from > 0 && feed.own.stamp != source.stamp)
        {
            *source = Source::new(log, home);
            return runs;
        }
        source.refusal = None;
        let mut applied = log.tie(home).applied;
        for record in feed.records {
            source.fragments.extend(record.bytes);
            if !record.continues {
                runs.push((record.number, std::mem::take(&mut source.fragments)));
                applied = record.number + 1;
            }
        }
        if source.fragments.is_empty() {
            applied = feed.next;
        }
        if applied != log.tie(home).applied {
            let tie = log.tie_mut(home);
            tie.pin(feed.own);
            (tie.applied, decision.must_sync) = (applied, true);
        }
        (source.stamp, source.from, source.line) = (feed.own.stamp, feed.next, Line::Ready);
        if let Some(waited) = feed.complete_after_micros.map(Duration::from_micros) {
            decision.effects.push(Effect::Fresh(home, sent + waited.min(now - sent)));
        }
        runs
    }

    /// Pulls from each home that has no pull, which also tells it what has been applied.
    pub(crate) fn pull(
        &mut self,
        edit: &Edit<'_>,
        log: &Log,
        now: Instant,
        decision: &mut Decision,
    ) -> hopbound_store::Result<()> {
        self.sources.retain(|&home, source| {
            let is_current = source.generation == log.generation(home);
            source.refusal.take_if(|_| !is_current);
            is_current || matches!(source.line, Line::Pulling(_))
        });
        // A server's heartbeats are the same in number however large its cluster is.
        let patience = HEARTBEAT * (log.servers().len() as u32 / 16).max(1);
        let patience = self.max_staleness.map_or(patience, |limit| patience.min(limit / 3));
        let restored_homes = damage::is_from_backup(edit)?.then_some(edit.layout().homes_epoch);
        for home in log.servers().filter(|&home| home != edit.server()) {
            let Source { line, stamp, from, .. } =
                self.sources.entry(home).or_insert_with(|| Source::new(log, home));
            match *line {
                Line::Pulling(_) | Line::Closed => {}
                Line::Resting(Some(until)) if now < until => decision.wake_by(until),
                Line::Ready | Line::Resting(_) => {
                    // After a rest it returns at once, so that the replicas soon count as fresh.
                    let waits = matches!(line, Line::Ready);
                    let pull = Pull {
                        peer: edit.server(),
                        own: self.own,
                        restored_homes,
                        stamp: *stamp,
                        applied: log.tie(home).applied,
                        from: *from,
                        patience_micros: if waits {
                            patience.as_micros().max(1000) as u64
                        } else {
                            0
                        },
                    };
                    decision.effects.push(Effect::Pull(home, pull));
                    *line = Line::Pulling(now);
                }
            }
        }
        Ok(())
    }
}
