//! Asks all servers how they are, and says what keeps their replicas from being right.

use std::time::{Duration, Instant};

use hopbound_graph::ServerId;

use super::{Client, errands::PAUSE};
use crate::message::Status;
use crate::{Error, Result};

/// How long each server gets to explain why another has been late.
const GLANCE: Duration = Duration::from_millis(250);

impl Status {
    /// Whether its own plan has it.
    pub fn is_member(&self) -> bool {
        self.members.contains(&self.server)
    }

    /// Fails if this shows a fault.
    pub fn check(&self) -> Result<()> {
        self.replication
            .fault
            .as_ref()
            .map_or(Ok(()), |fault| Err(Error::failed(self.server, fault)))
    }

    /// The same for each server of a [survey](Client::survey).
    #[doc(hidden)]
    pub fn check_all(statuses: &[Self]) -> Result<()> {
        statuses.iter().try_for_each(Self::check)
    }
}

impl Client {
    /// [`Client::status`], which fails if `server` belongs to another cluster.
    pub fn member(&mut self, server: ServerId) -> Result<Status> {
        let status = self.status(server)?;
        (status.origin == self.catalog.origin).then_some(status).ok_or(Error::OtherPlan(server))
    }

    /// How each member is. One that is unreachable is tried again until the client's timeout.
    pub fn survey(&mut self) -> Result<Vec<Status>> {
        let began = Instant::now();
        loop {
            let catalog = self.catalog.clone();
            let statuses = catalog.sharding.members().map(|server| self.member(server));
            match statuses.collect::<Result<Vec<_>>>() {
                Err(Error::Unreachable { .. }) if began.elapsed() < self.timeout => {
                    if !self.catch_up() {
                        std::thread::sleep(PAUSE);
                    }
                }
                Ok(all) => match all.iter().find(|own| own.homes_epoch > catalog.homes_epoch) {
                    Some(newer) => self.refresh(newer.server)?,
                    None => return Ok(all),
                },
                failed => return failed,
            }
        }
    }

    /// Fails as [`Error::Failed`] if a server has a fault, and as [`Error::Refused`] if one has had
    /// no room for a repair of its plan.
    pub fn check_replicas(&mut self) -> Result<()> {
        let statuses = self.survey()?;
        Status::check_all(&statuses)?;
        for Status { server, replication, .. } in statuses {
            if let unmet @ 1.. = replication.unmet_repairs {
                return Err(Error::Refused(format!(
                    "the bounds may not hold: server {server} is at its capacity, and had no room \
                     for {unmet} of the replicas that repairs need; apply a plan with more room or \
                     looser bounds"
                )));
            }
        }
        Ok(())
    }

    /// A fault that some server shows. It makes others wait, and says more than their timeouts.
    pub(super) fn fault(&self) -> Option<Error> {
        let fault = |server| super::status(&self.cluster, server, GLANCE).ok()?.check().err();
        self.catalog.sharding.members().find_map(fault)
    }
}
