//! Takes the errands that change the graph or its schema: checks each, and makes it once.

use std::collections::BTreeSet;

use hopbound_graph::{Class, ServerId};
use hopbound_rpc::Error;
use hopbound_rpc::live::{Outcome, Write};
use hopbound_store::{Edit, Result};

use crate::log::Log;
use crate::note::Note;
use crate::originals::{self, Writer};
use crate::sessions::{Receipt, Sessions};
use crate::waits::{Asker, Until};
use crate::work::Work;

/// An errand of this step. Its notes have no numbers until the step ends.
enum Taken {
    Made { session: u128, number: u64, missed: u64, far_homes: BTreeSet<ServerId> },
    MadeBefore(Receipt),
    Declared,
}

pub(crate) struct Writes {
    sessions: Sessions,
    taken: Vec<(Asker, Taken)>,
}

impl Writes {
    pub(crate) fn open(edit: &Edit<'_>, sessions_per_generation: u64) -> Result<Self> {
        Ok(Self { sessions: Sessions::open(edit, sessions_per_generation)?, taken: Vec::new() })
    }

    /// Makes all of a write, or says why it makes none. `clog` is why it takes no new one now.
    pub(crate) fn write(
        &mut self,
        work: &mut Work<'_, '_>,
        asker: Asker,
        Write { session, number, homes_epoch, changes }: Write,
        clog: Option<Error>,
    ) -> Result<Option<Error>> {
        let (server, schema) = (work.post.server, &work.edit.layout().schema);
        let is_own =
            |taken: &Taken| matches!(taken, Taken::Made { session: own, .. } if *own == session);
        if session != 0 && self.taken.iter().any(|(_, taken)| is_own(taken)) {
            return Ok(Some(Error::Busy(server)));
        }
        let last = match self.sessions.last(work.edit, session) {
            Err(cause) if work.is_careful => return Ok(Some(Error::failed(server, cause))),
            last => last?,
        };
        match last {
            Some(last) if last.number == number => {
                self.taken.push((asker, Taken::MadeBefore(last)));
                return Ok(None);
            }
            Some(last) if last.number > number => {
                return Ok(Some(Error::Refused("a later write has overtaken this one".into())));
            }
            _ if homes_epoch < work.edit.layout().homes_epoch => {
                return Ok(Some(Error::Moved(server)));
            }
            _ if clog.is_some() => return Ok(clog),
            _ if homes_epoch > work.edit.layout().homes_epoch => {
                let reason = "the cluster has been restored to older homes; connect again";
                return Ok(Some(Error::Refused(reason.into())));
            }
            _ => {}
        }
        for change in &changes {
            if let Err(cause) = change.check(schema) {
                return Ok(Some(Error::Invalid(cause.to_string())));
            }
            if work.home(change.subject.owner(schema).0) != server {
                return Ok(Some(Error::Invalid(format!("a change is not for server {server}"))));
            }
            if work.is_careful
                && let Err(cause) = originals::read_ahead(work, change)
            {
                return Ok(Some(Error::failed(server, cause)));
            }
        }
        let (mut writer, mut missed) = (Writer::new(work), 0);
        for change in &changes {
            missed += u64::from(!writer.make(change)?);
        }
        self.taken
            .push((asker, Taken::Made { session, number, missed, far_homes: writer.far_homes }));
        Ok(None)
    }

    /// Gives `class` a further property on every server, or says why not.
    pub(crate) fn declare(
        &mut self,
        work: &mut Work<'_, '_>,
        asker: Asker,
        class: Class,
        name: &str,
    ) -> Option<Error> {
        let schema = match work.edit.layout().schema.with_property(class, name) {
            Ok(schema) => schema,
            Err(cause) => return Some(Error::Invalid(cause.to_string())),
        };
        work.edit.widen(&schema);
        work.post
            .peers()
            .for_each(|peer| work.post.send(peer, Note::Schema(schema.clone().into())));
        self.taken.push((asker, Taken::Declared));
        None
    }

    /// Says what each errand of this step must wait for, once its notes have been sealed.
    pub(crate) fn finish(&mut self, edit: &mut Edit<'_>, log: &Log) -> Result<Vec<(Asker, Until)>> {
        let written =
            |Receipt { barrier, missed, .. }| Until::Passed(barrier, Outcome::Written { missed });
        let mut waits = Vec::new();
        for (asker, taken) in self.taken.drain(..) {
            let until = match taken {
                Taken::Made { session, number, missed, far_homes } => {
                    let receipt = Receipt { number, missed, barrier: log.barrier(far_homes) };
                    if session != 0 {
                        self.sessions.record(edit, session, &receipt)?;
                    }
                    written(receipt)
                }
                Taken::MadeBefore(receipt) => written(receipt),
                Taken::Declared => Until::Passed(log.barrier(log.servers()), Outcome::Done),
            };
            waits.push((asker, until));
        }
        Ok(waits)
    }
}
