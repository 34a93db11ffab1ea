//! Changing the graph, and waiting for what follows from that.

use hopbound_graph::{Change, Class, random};

use super::{Client, Pending, Writing, Written};
use crate::live::{Errand, Outcome, Round};
use crate::{Error, Result};

pub(super) fn new_session() -> Writing {
    Writing::new(u128::from(random::unique()) << 64 | u128::from(random::unique()))
}

impl Client {
    /// Makes `changes` as if one after another, and returns once the originals durably have them.
    /// Replicas follow a moment later; [`Client::settle`] waits for that.
    ///
    /// After [`Error::Invalid`] nothing has changed. After another error, [`Client::written`] says
    /// how far it came, and [`Client::retry_write`] makes the rest, none of them twice.
    pub fn write(&mut self, changes: &[Change]) -> Result<Written> {
        self.writing.begin(&self.catalog, changes)?;
        self.retry_write()
    }

    /// Goes on with a write that failed in another client, and makes no change twice. `changes`
    /// begin with the first that was not acknowledged; the error is [`Error::Invalid`] if they do not,
    /// and [`Error::Refused`] if the cluster has been resharded since.
    pub fn resume_write(&mut self, pending: Pending, changes: &[Change]) -> Result<Written> {
        self.writing.resume(&self.catalog, pending, changes)?;
        self.retry_write()
    }

    /// What [`Client::resume_write`] needs, if the last write has failed.
    pub fn pending(&self) -> Option<Pending> {
        self.writing.pending()
    }

    /// Goes on with the last write from where it failed.
    pub fn retry_write(&mut self) -> Result<Written> {
        // A forked child has its parent's session, and would number its writes as the parent does.
        if std::mem::replace(&mut self.process, std::process::id()) != self.process {
            self.writing.adopt_session(new_session());
        }
        loop {
            let writes = self.writing.writes(&self.catalog).into_iter();
            let (homes, errands): (Vec<_>, Vec<_>) =
                writes.map(|(home, write)| (home, (home, Errand::Write(write)))).unzip();
            if errands.is_empty() {
                return Ok(self.written());
            }
            let missed = |(home, outcome)| match outcome {
                Some(Outcome::Written { missed }) => Ok(Some(missed)),
                Some(_) => Err(Error::unexpected(home)),
                None => Ok(None),
            };
            let outcomes = homes.into_iter().zip(self.errands(errands)?).map(missed);
            self.writing.hear(&outcomes.collect::<Result<Vec<_>>>()?);
        }
    }

    /// How far the last write has come.
    pub fn written(&self) -> Written {
        self.writing.written()
    }

    /// Returns once every replica has all writes that were acknowledged before, and the repairs
    /// for them are made. It waits for as long as that makes headway. It ends with
    /// [`Client::check_replicas`].
    pub fn settle(&mut self) -> Result<()> {
        self.wait_for_replicas()?;
        self.check_replicas()
    }

    /// The same without that check.
    #[doc(hidden)]
    pub fn wait_for_replicas(&mut self) -> Result<()> {
        while !self.settle_members()? {
            std::thread::sleep(super::errands::PAUSE);
        }
        Ok(())
    }

    /// Says whether that was all, and not cut short by other homes.
    fn settle_members(&mut self) -> Result<bool> {
        let mut marks = Vec::from_iter(self.catalog.sharding.members().map(|server| (server, 0)));
        let (known, mut depth) = (self.catalog.homes_epoch, 0);
        loop {
            let errand = |&(server, since)| (server, Errand::Settle(Round { depth, since }));
            let (outcomes, mut is_over) = (self.errands(marks.iter().map(errand).collect())?, true);
            for (outcome, (server, since)) in outcomes.into_iter().zip(&mut marks) {
                match outcome {
                    Some(Outcome::Settled { homes_epoch, .. }) if homes_epoch > known => {
                        return self.refresh(*server).map(|()| false);
                    }
                    Some(Outcome::Settled { mark, has_more, .. }) => {
                        (*since, is_over) = (mark, is_over && !has_more)
                    }
                    Some(_) => return Err(Error::unexpected(*server)),
                    None => return Ok(false),
                }
            }
            if is_over {
                return Ok(true);
            }
            depth = depth.saturating_add(1);
        }
    }

    /// Gives a label or an edge type a further property, unless it has one of that name.
    pub fn declare(&mut self, class: Class, name: &str) -> Result<()> {
        let (lead, _) = self.ask_lead(&Errand::Declare(class, name.into()))?;
        self.refresh(lead)
    }
}
