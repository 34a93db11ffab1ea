//! Sends work to the homes of its vertices, side by side.

use foldhash::HashMap;
use hopbound_graph::{PartKey, Vertex};

use super::Client;
use super::exchange::Exchange;
use crate::message::{Request, Response};
use crate::shipment::{Leg, Outputs, Shipment, Task, Work};
use crate::{Error, Result};

/// What has come of a host's query.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shipped {
    /// All that its executor has replied, on any server, in no order.
    pub replies: Vec<Vec<u8>>,
    /// The most hops that it made in sequence, from its root's home on.
    pub hops: u32,
}

impl From<Outputs> for Shipped {
    fn from(Outputs { replies, hops, .. }: Outputs) -> Self {
        Self { replies: replies.into_iter().map(|reply| reply.into_vec()).collect(), hops }
    }
}

impl Client {
    /// Has the executor of the home of `root` run with `state`, and waits for all that follows from
    /// that. It counts as the query called `name` if the plan has one, in the metrics and for the bound.
    pub fn ship(&mut self, name: &str, root: &Vertex, state: &[u8]) -> Result<Shipped> {
        let task = Task { vertex: root.clone(), state: state.to_vec() };
        self.perform(name, &Work::Host(vec![task])).map(Shipped::from)
    }

    /// Fetches parts from their homes, in one round trip. Each is `None` if there is no such vertex.
    ///
    /// A query that fetches its parts has no bound: it takes a round trip for each step at which it
    /// lacks one. Only a query that is [shipped](Client::ship) has.
    pub fn fetch(&mut self, keys: &[PartKey]) -> Result<Vec<Option<Vec<u8>>>> {
        let work = Work::Read(keys.iter().map(|key| (key.clone(), None)).collect());
        let found = self.perform("", &work)?.parts.into_iter();
        let found = HashMap::from_iter(found.map(|found| (found.key, found.bytes)));
        Ok(keys.iter().map(|key| found.get(key).cloned().flatten()).collect())
    }

    /// Has any work done. It counts as the query called `name`, if the plan has one.
    #[doc(hidden)]
    pub fn perform(&mut self, name: &str, work: &Work) -> Result<Outputs> {
        self.rerouted(|client| client.hand_out(name, work))
    }

    fn hand_out(&mut self, name: &str, work: &Work) -> Result<Outputs> {
        let (cluster, timeout, catalog) = (&self.cluster, self.timeout, &*self.catalog);
        let (origin, leg) = (catalog.origin, Leg::First(catalog.homes_epoch));
        let request = |(home, work)| {
            (home, Request::Ship(Shipment { origin, leg, query: name.into(), work }))
        };
        let requests = Vec::from_iter(work.split(&catalog.sharding).into_iter().map(request));
        let calls = Vec::from_iter(requests.iter().map(|(home, request)| {
            let call = Exchange { server: *home, cluster, request, timeout };
            (call, call.send(self.connections.of(*home)))
        }));
        let (mut all, mut failure) = (Outputs::default(), None);
        for (call, sent) in calls {
            match sent.and_then(|sent| call.receive(sent, self.connections.of(call.server))) {
                Ok(Response::Outputs(outputs)) => all.add(outputs, 0),
                // The other replies are read all the same, to keep their connections.
                other => failure = failure.or(other.err()).or(Some(Error::unexpected(call.server))),
            }
        }
        match failure {
            Some(Error::Unreachable { server, .. })
                if requests.iter().any(|own| own.0 == server) && self.has_left(server) =>
            {
                self.hand_out(name, work)
            }
            Some(error) => Err(error),
            None => Ok(all),
        }
    }
}
