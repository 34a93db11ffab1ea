//! Sends a query to its roots' homes, and to other servers for a home that is down.

use std::time::Instant;

use hopbound_graph::{Root, ServerId};

use super::exchange::Exchange;
use super::{Client, merge};
use crate::message::{Mode, Request, Response, Start};
use crate::{Answer, Error, Result};

impl Client {
    pub(super) fn ask(&mut self, name: &str, root: &Root, seed: u64, mode: Mode) -> Result<Answer> {
        let (home, mut start) = self.catalog.route(name, root, seed)?;
        start.mode = mode;
        let (request, timeout) = (&Request::Query(start), self.timeout);
        let Request::Query(start) = request else { unreachable!("it has just been made") };
        let (around, detours) =
            ((&self.cluster, &*self.catalog.sharding, timeout), &mut self.detours);
        let is_suspect = detours.suspects(home, timeout);
        if is_suspect && let Some(mut answers) = detours.take(around, home, start)? {
            return Ok(answers.remove(0).1);
        }
        let mut instead = || {
            detours.note_silence(home);
            let mut answers =
                (!is_suspect).then(|| detours.take(around, home, start).ok())???;
            Some(Response::Answer(answers.remove(0).1))
        };
        let (call, slot) = (
            Exchange { server: home, cluster: &self.cluster, request, timeout },
            self.connections.of(home),
        );
        let began = Instant::now();
        match call.send(slot).and_then(|sent| call.receive_or(sent, slot, &mut instead)) {
            Ok(response) => merge::answer(home, response),
            Err(error) => Ok(self.without(home, start, (error, began))?.remove(0).1),
        }
    }

    /// The answers of others for `start`, if `error` says that its `home` is down.
    #[cold]
    fn without(
        &mut self,
        home: ServerId,
        start: &Start,
        (error, began): (Error, Instant),
    ) -> Result<Vec<(ServerId, Answer)>> {
        let is_down = matches!(error, Error::Unreachable { server, .. } if server == home);
        // The next query need not wait again.
        if error == Error::Timeout(home) || (is_down && began.elapsed() > self.timeout / 4) {
            self.detours.note_silence(home);
        }
        let around = (&self.cluster, &*self.catalog.sharding, self.timeout);
        is_down.then(|| self.detours.take(around, home, start)).transpose()?.flatten().ok_or(error)
    }

    pub(super) fn ask_homes(&mut self, name: &str, roots: &[Root], seed: u64) -> Result<Answer> {
        let (cluster, timeout) = (&self.cluster.clone(), self.timeout);
        let (mut answers, mut requests, mut failure) = (Vec::new(), Vec::new(), None);
        for (home, start) in self.catalog.route_batch(name, roots, seed)? {
            let around = (cluster, &*self.catalog.sharding, timeout);
            match self
                .detours
                .suspects(home, timeout)
                .then(|| self.detours.take(around, home, &start))
            {
                Some(Ok(Some(others))) => answers.extend(others),
                _ => requests.push((home, Request::Query(start))),
            }
        }
        let began = Instant::now();
        let calls = Vec::from_iter(requests.iter().map(|(home, request)| {
            let call = Exchange { server: *home, cluster, request, timeout };
            (call, call.send(self.connections.of(*home)))
        }));
        for (call @ Exchange { server: home, request, .. }, sent) in calls {
            let Request::Query(start) = request else { unreachable!("it has just been made") };
            match sent.and_then(|sent| call.receive(sent, self.connections.of(home))) {
                Ok(response) => answers.push((home, merge::answer(home, response)?)),
                // The other replies are read all the same, to keep their connections.
                Err(busy @ Error::Busy(_)) => failure = Some(busy),
                Err(error) => answers.extend(self.without(home, start, (error, began))?),
            }
        }
        failure.map_or_else(|| merge::merge(self.catalog.query(name)?.batching, answers), Err)
    }
}
