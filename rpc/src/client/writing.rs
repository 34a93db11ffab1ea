//! Which writes to send next, so that each change is made once, also while homes change.
//!
//! A share is sent to the same server until that says it has made it, or that it goes by other
//! homes and so never will. Only then are its changes dealt out anew.

use hopbound_graph::{Change, ServerId};

use super::Pending;
use super::rounds::{Shares, first_round};
use crate::live::Write;
use crate::{Catalog, Error, Result};

/// The most bytes in one change.
const LARGEST: usize = 16 << 20;

/// What has become of the changes of a [`Client::write`](crate::Client::write).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// How many are acknowledged. They are the first ones.
    pub changes: u64,
    /// How many of those found nothing to set or delete, or failed their condition.
    pub missed: u64,
}

/// Shares that have been handed out.
struct Step {
    /// The session and the number by which servers know them.
    name: (u128, u64),
    homes_epoch: u64,
    shares: Shares,
}

/// A round that a server has refused some of.
struct Redo {
    pending: Pending,
    /// What is left of it beside the step.
    changes: Vec<Change>,
    missed: u64,
}

/// The decisions of one writer. It does no I/O: a [`Client`](crate::Client) carries its writes.
pub struct Writing {
    session: u128,
    number: u64,
    /// Those of the last write, until all are acknowledged.
    changes: Vec<Change>,
    written: Written,
    step: Option<Step>,
    redo: Option<Redo>,
}

impl Writing {
    /// `session` tells this writer from all others.
    pub fn new(session: u128) -> Self {
        let (changes, written) = Default::default();
        Self { session, number: 0, changes, written, step: None, redo: None }
    }

    /// Names its further writes as `other` would. One that has been handed out keeps its name.
    pub(super) fn adopt_session(&mut self, other: Self) {
        (self.session, self.number) = (other.session, other.number);
    }

    /// Checks `changes`, and takes them in place of any that are left.
    pub fn begin(&mut self, catalog: &Catalog, changes: &[Change]) -> Result<()> {
        for change in changes {
            change.check(&catalog.schema).map_err(|cause| Error::Invalid(cause.to_string()))?;
            if change.bytes() > LARGEST {
                return Err(Error::Invalid(format!("a change has at most {} MiB", LARGEST >> 20)));
            }
        }
        *self = Self { number: self.number, changes: changes.to_vec(), ..Self::new(self.session) };
        Ok(())
    }

    /// The same for changes that begin with those of another writer's `pending`.
    pub(super) fn resume(
        &mut self,
        catalog: &Catalog,
        pending: Pending,
        changes: &[Change],
    ) -> Result<()> {
        let (name, homes_epoch) = ((pending.session, pending.number), catalog.homes_epoch);
        if pending.homes_epoch != homes_epoch {
            return Err(Error::Refused(format!(
                "the cluster has been resharded since the write failed, so it is not known which of \
                 its next {} changes were made; write the changes that were not acknowledged again",
                pending.count
            )));
        }
        self.begin(catalog, changes)?;
        let (shares, _) = first_round(catalog, &changes[..pending.count.min(changes.len())]);
        if Pending::new(name, homes_epoch, &shares) != pending {
            self.changes.clear();
            return Err(Error::Invalid(
                "these are not the changes of the write that failed".into(),
            ));
        }
        self.step = Some(Step { name, homes_epoch, shares });
        Ok(())
    }

    /// The write for each server, or none at the end. They stay the same until [`Writing::hear`].
    pub fn writes(&mut self, catalog: &Catalog) -> Vec<(ServerId, Write)> {
        if self.changes.is_empty() {
            return Vec::new();
        }
        let step = self.step.get_or_insert_with(|| {
            let shares = match &mut self.redo {
                Some(Redo { changes, .. }) => {
                    let (shares, count) = first_round(catalog, changes);
                    changes.drain(..count);
                    shares
                }
                None => first_round(catalog, &self.changes[self.written.changes as usize..]).0,
            };
            self.number += 1;
            Step { name: (self.session, self.number), homes_epoch: catalog.homes_epoch, shares }
        });
        let Step { name: (session, number), homes_epoch, .. } = *step;
        let write =
            |changes: &Vec<_>| Write { session, number, homes_epoch, changes: changes.clone() };
        step.shares.iter().map(|(&home, own)| (home, write(own))).collect()
    }

    /// Hears, for each of those writes in turn, how many of its changes found nothing, or `None`
    /// if its server goes by other homes.
    pub fn hear(&mut self, outcomes: &[Option<u64>]) {
        let Some(Step { name, homes_epoch, shares }) = self.step.take() else { return };
        let (missed, count) =
            (outcomes.iter().flatten().sum(), shares.values().map(Vec::len).sum::<usize>());
        if self.redo.is_none() && !outcomes.contains(&None) {
            return self.acknowledge(count, missed);
        }
        let pending = Pending::new(name, homes_epoch, &shares);
        let redo = self.redo.get_or_insert(Redo { pending, changes: Vec::new(), missed: 0 });
        let refused = shares.into_values().zip(outcomes).filter(|own| own.1.is_none());
        redo.changes.splice(..0, refused.flat_map(|own| own.0));
        redo.missed += missed;
        if let Some(Redo { pending, missed, .. }) =
            self.redo.take_if(|redo| redo.changes.is_empty())
        {
            self.acknowledge(pending.count, missed);
        }
    }

    fn acknowledge(&mut self, count: usize, missed: u64) {
        self.written.changes += count as u64;
        self.written.missed += missed;
        if self.written.changes == self.changes.len() as u64 {
            self.changes = Vec::new();
        }
    }

    /// How far it has come.
    pub fn written(&self) -> Written {
        self.written
    }

    /// The round that is not acknowledged, if one has been handed out.
    pub(super) fn pending(&self) -> Option<Pending> {
        let of_step = |own: &Step| Pending::new(own.name, own.homes_epoch, &own.shares);
        self.redo.as_ref().map(|redo| redo.pending).or_else(|| self.step.as_ref().map(of_step))
    }
}
