//! Asks all servers how they are, and says what keeps their replicas from being right.

use std::time::{Duration, Instant};

use hopbound_graph::ServerId;

use super::{Client, errands::PAUSE};
use crate::message::Status;
use crate::{Error, Result};

/// How long each server gets to explain why another has been late.
const GLANCE: Duration = Duration::from_millis(250);

impl Status {
    /// Fails if this, which is the status of `server`, shows a fault.
    pub fn check(&self, server: ServerId) -> Result<()> {
        self.replication.fault.as_ref().map_or(Ok(()), |fault| Err(Error::failed(server, fault)))
    }

    /// The same for each server of a [survey](Client::survey).
    pub fn check_all(statuses: &[Self]) -> Result<()> {
        (0..).zip(statuses).try_for_each(|(server, status)| status.check(server))
    }
}

impl Client {
    /// [`Client::status`], which fails if `server` belongs to another cluster.
    pub fn member(&mut self, server: ServerId) -> Result<Status> {
        let status = self.status(server)?;
        (status.origin == self.catalog.origin).then_some(status).ok_or(Error::OtherPlan(server))
    }

    /// How each server is. One that is unreachable is tried again until the client's timeout.
    pub fn survey(&mut self) -> Result<Vec<Status>> {
        let (servers, began) = (0..self.catalog.sharding.servers(), Instant::now());
        let ask = |server| loop {
            match self.member(server) {
                Err(Error::Unreachable { .. }) if began.elapsed() < self.timeout => {
                    std::thread::sleep(PAUSE)
                }
                outcome => return outcome,
            }
        };
        servers.map(ask).collect()
    }

    /// Fails as [`Error::Failed`] if a server has a fault, and as [`Error::Refused`] if one has had
    /// no room for a repair of its plan.
    pub fn check_replicas(&mut self) -> Result<()> {
        let statuses = self.survey()?;
        Status::check_all(&statuses)?;
        for (server, status) in statuses.iter().enumerate() {
            if let unmet @ 1.. = status.replication.unmet_repairs {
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
        let fault = |server| super::status(&self.cluster, server, GLANCE).ok()?.check(server).err();
        self.catalog.sharding.members().find_map(fault)
    }
}
