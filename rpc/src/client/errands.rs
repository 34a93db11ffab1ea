//! Calls to replicators, which are tried again while a server is away.

use std::time::{Duration, Instant};

use hopbound_graph::ServerId;

use super::Client;
use super::exchange::Exchange;
use crate::live::{Errand, Outcome};
use crate::message::{Request, Response};
use crate::{Error, Result};

pub(super) const PAUSE: Duration = Duration::from_millis(50);

impl Client {
    /// Sends `errand` to the replicator of `server`. That is tried again for as long as the server
    /// is busy, and until the client's timeout while it is unreachable. After [`Error::Moved`] the
    /// client has the new homes.
    #[doc(hidden)]
    pub fn errand(&mut self, server: ServerId, errand: Errand) -> Result<Outcome> {
        self.errands(vec![(server, errand)])?.pop().flatten().ok_or(Error::Moved(server))
    }

    /// The same for the [lead](crate::Catalog::lead), whichever that is by now.
    #[doc(hidden)]
    pub fn ask_lead(&mut self, errand: &Errand) -> Result<(ServerId, Outcome)> {
        let began = Instant::now();
        loop {
            let lead = self.catalog.lead();
            match self.errand(lead, errand.clone()) {
                Err(Error::Moved(_)) if began.elapsed() < self.timeout => std::thread::sleep(PAUSE),
                outcome => return Ok((lead, outcome?)),
            }
        }
    }

    /// The same for several servers side by side. The outcomes are in the same order, with `None`
    /// for a server that goes by other homes, or has left and been stopped.
    #[doc(hidden)]
    pub fn errands(&mut self, errands: Vec<(ServerId, Errand)>) -> Result<Vec<Option<Outcome>>> {
        let members = Vec::from_iter(self.catalog.sharding.members());
        let origin = self.catalog.origin;
        let request = |(server, errand)| (server, Request::Live(origin, errand));
        let requests = Vec::from_iter(errands.into_iter().map(request));
        let (mut outcomes, mut heard) = (vec![None; requests.len()], Instant::now());
        let cluster = &self.cluster.clone();
        loop {
            let mut calls = Vec::new();
            for ((server, request), outcome) in requests.iter().zip(&mut outcomes) {
                if outcome.is_none() {
                    let call =
                        Exchange { server: *server, cluster, request, timeout: self.timeout };
                    let sent = call.send(self.connections.of(*server));
                    calls.push((call, sent, outcome));
                }
            }
            let mut failure = None;
            for (call, sent, outcome) in calls {
                let slot = self.connections.of(call.server);
                match sent.and_then(|sent| call.receive(sent, slot)) {
                    Ok(Response::Live(reply)) => *outcome = Some(Some(reply)),
                    Err(Error::Moved(_)) => {
                        self.refresh(call.server)?;
                        *outcome = Some(None);
                    }
                    Err(Error::Unreachable { server, .. } | Error::Timeout(server))
                        if server == call.server
                            && members.contains(&server)
                            && self.has_left(server) =>
                    {
                        *outcome = Some(None)
                    }
                    Ok(_) => return Err(Error::unexpected(call.server)),
                    Err(Error::Busy(_)) => {}
                    Err(error @ Error::Unreachable { .. }) => failure = Some(error),
                    Err(late @ Error::Timeout(_)) => return Err(self.fault().unwrap_or(late)),
                    Err(error) => return Err(error),
                }
            }
            match failure {
                None if outcomes.iter().all(Option::is_some) => {
                    return Ok(outcomes.into_iter().flatten().collect());
                }
                None => heard = Instant::now(),
                Some(error) if heard.elapsed() > self.timeout => return Err(error),
                Some(_) => {}
            }
            std::thread::sleep(PAUSE);
        }
    }

    pub(super) fn has_left(&mut self, server: ServerId) -> bool {
        self.catch_up();
        !self.catalog.sharding.has(server)
    }
}
