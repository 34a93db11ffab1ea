//! Changing the graph, and waiting for what follows from that.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};

use hopbound_graph::{Change, Class};

use super::rounds::Shares;
use super::{Client, Pending, Rounds};
use crate::live::{Errand, Outcome, Round, Write};
use crate::{Error, Result};

/// The most bytes in one change.
const LARGEST: usize = 16 << 20;

/// What has become of the changes of a [`Client::write`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// How many are acknowledged. They are the first ones.
    pub changes: u64,
    /// How many of those found nothing to set or delete.
    pub missed: u64,
}

/// What lets a server tell a write that is sent again from a new one.
pub(super) struct Session {
    id: u128,
    /// That of the first of `rounds`.
    number: u64,
    /// Those of the last write that are not acknowledged.
    rounds: VecDeque<Shares>,
    /// What the first of them was sent as, if another client has sent it.
    adopted: Option<Pending>,
    written: Written,
}

impl Session {
    pub(super) fn new() -> Self {
        let [high, low] = [0, 1].map(|half| u128::from(RandomState::new().hash_one(half)));
        Self {
            id: high << 64 | low,
            number: 0,
            rounds: VecDeque::new(),
            adopted: None,
            written: Written::default(),
        }
    }

    /// The session and the number by which servers know the first round.
    fn name(&self) -> (u128, u64) {
        self.adopted.map_or((self.id, self.number), |other| (other.session, other.number))
    }

    fn begin(&mut self, rounds: VecDeque<Shares>, adopted: Option<Pending>) {
        (self.rounds, self.adopted) = (rounds, adopted);
        (self.number, self.written) = (self.number + 1, Written::default());
    }
}

impl Client {
    /// Makes `changes` as if one after another, and returns once the originals durably have them.
    /// Replicas follow a moment later; [`Client::settle`] waits for that.
    ///
    /// After [`Error::Invalid`] nothing has changed. After another error, [`Client::written`] says
    /// how far it came, and [`Client::retry_write`] makes the rest, none of them twice.
    pub fn write(&mut self, changes: &[Change]) -> Result<Written> {
        let rounds = self.rounds(changes)?;
        self.session.begin(rounds, None);
        self.retry_write()
    }

    /// Goes on with a write that failed in another client, and makes no change twice. `changes`
    /// begin with the first that was not acknowledged; the error is [`Error::Invalid`] if they do not.
    pub fn resume_write(&mut self, pending: Pending, changes: &[Change]) -> Result<Written> {
        let (sent, rest) = changes.split_at(pending.count.min(changes.len()));
        let (mut rounds, name) = (self.rounds(sent)?, (pending.session, pending.number));
        if !rounds.iter().map(|round| Pending::new(name, round)).eq([pending]) {
            return Err(Error::Invalid(
                "these are not the changes of the write that failed".into(),
            ));
        }
        rounds.extend(self.rounds(rest)?);
        self.session.begin(rounds, Some(pending));
        self.retry_write()
    }

    /// What [`Client::resume_write`] needs, if the last write has failed.
    pub fn pending(&self) -> Option<Pending> {
        self.session.rounds.front().map(|round| Pending::new(self.session.name(), round))
    }

    fn rounds(&self, changes: &[Change]) -> Result<VecDeque<Shares>> {
        let schema = &self.catalog.schema;
        for change in changes {
            change.check(schema).map_err(|cause| Error::Invalid(cause.to_string()))?;
            if change.bytes() > LARGEST {
                return Err(Error::Invalid(format!("a change has at most {} MiB", LARGEST >> 20)));
            }
        }
        Ok(Rounds::new(schema, &self.catalog.sharding, changes).collect())
    }

    /// Goes on with the last write from where it failed.
    pub fn retry_write(&mut self) -> Result<Written> {
        while let Some(round) = self.session.rounds.front() {
            let (session, number) = self.session.name();
            let count: usize = round.values().map(Vec::len).sum();
            let homes = Vec::from_iter(round.keys().copied());
            let errand = |(&home, changes): (_, &Vec<_>)| {
                (home, Errand::Write(Write { session, number, changes: changes.clone() }))
            };
            let outcomes = self.errands(round.iter().map(errand).collect())?;
            for (home, outcome) in homes.into_iter().zip(outcomes) {
                let Outcome::Written { missed } = outcome else {
                    return Err(Error::unexpected(home));
                };
                self.session.written.missed += missed;
            }
            self.session.written.changes += count as u64;
            self.session.rounds.pop_front();
            (self.session.number, self.session.adopted) = (self.session.number + 1, None);
        }
        Ok(self.session.written)
    }

    /// How far the last write has come.
    pub fn written(&self) -> Written {
        self.session.written
    }

    /// Returns once every replica has all writes that were acknowledged before, and the repairs
    /// for them are made. It waits for as long as that makes headway. It ends with
    /// [`Client::check_replicas`].
    pub fn settle(&mut self) -> Result<()> {
        let (mut marks, mut depth) = (vec![0; self.catalog.sharding.servers().into()], 0);
        loop {
            let errand = |(server, &since)| (server, Errand::Settle(Round { depth, since }));
            let mut is_over = true;
            let outcomes = self.errands((0..).zip(&marks).map(errand).collect())?;
            for ((server, outcome), since) in (0..).zip(outcomes).zip(&mut marks) {
                let Outcome::Settled { mark, has_more } = outcome else {
                    return Err(Error::unexpected(server));
                };
                (*since, is_over) = (mark, is_over && !has_more);
            }
            if is_over {
                return self.check_replicas();
            }
            depth = depth.saturating_add(1);
        }
    }

    /// Gives a label or an edge type a further property, unless it has one of that name.
    pub fn declare(&mut self, class: Class, name: &str) -> Result<()> {
        self.errand(0, Errand::Declare(class, name.into()))?;
        self.refresh(0)
    }
}
