//! A client that does not wait for one answer before it asks again.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound_graph::{Root, ServerId};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::connection::{Connection, GRACE, lost};
use super::slots::Slots;
use super::{discovery, merge};
use crate::message::{Reply, Request, Start};
use crate::{Answer, Batching, Catalog, Cluster, Error, MAX_PAYLOAD, Result};

/// Tells which query an answer belongs to. Tickets count up from 0.
pub type Ticket = u64;

/// Has any number of queries under way, on the caller's thread and one connection to each server.
///
/// Queries leave and answers arrive while [`Pipeline::receive`] runs. A query follows its root to
/// another home. Nothing else is tried again, not even on a holder of a root whose home is down, and
/// after [`Error::OtherPlan`] a new pipeline is needed.
pub struct Pipeline {
    cluster: Cluster,
    catalog: Arc<Catalog>,
    timeout: Duration,
    connections: Slots,
    next_ticket: Ticket,
    next_number: u64,
    /// By the number of their calls. All have the same time, so the first is the first to be late.
    open: BTreeMap<u64, Errand>,
    done: VecDeque<(Ticket, Result<Answer>)>,
}

struct Errand {
    ticket: Ticket,
    /// Each is a [`Request::Query`].
    requests: Vec<(ServerId, Request)>,
    batching: Batching,
    sent: Instant,
    awaited: Vec<ServerId>,
    answers: Vec<(ServerId, Answer)>,
}

impl Pipeline {
    pub(super) fn new(cluster: Cluster, catalog: Arc<Catalog>, timeout: Duration) -> Self {
        let connections = Slots::default();
        let (open, done) = Default::default();
        Self { cluster, catalog, timeout, connections, next_ticket: 0, next_number: 0, open, done }
    }

    /// Begins what [`crate::Client::query`] does.
    pub fn query(&mut self, name: &str, root: &Root, seed: u64) -> Result<Ticket> {
        self.begin(name, vec![self.catalog.route(name, root, seed)?])
    }

    /// Begins what [`crate::Client::batch`] does.
    pub fn batch(&mut self, name: &str, roots: &[Root], seed: u64) -> Result<Ticket> {
        self.begin(name, self.catalog.route_batch(name, roots, seed)?)
    }

    /// How many tickets have not come back.
    pub fn under_way(&self) -> usize {
        self.open.len() + self.done.len()
    }

    /// Whether an outcome is here, so that [`Pipeline::receive`] will not wait or read.
    pub fn has_outcome(&self) -> bool {
        !self.done.is_empty()
    }

    /// The next outcome, in the order of their arrival, or `None` if none has come by `until`.
    pub fn receive(&mut self, until: Instant) -> Option<(Ticket, Result<Answer>)> {
        loop {
            for server in 0..self.connections.end() {
                self.with(server, Connection::flush);
            }
            if let Some(outcome) = self.done.pop_front() {
                return Some(outcome);
            }
            let (now, patience) = (Instant::now(), self.timeout.saturating_add(GRACE));
            let oldest = self.open.first_key_value().map(|(_, errand)| errand.sent);
            let left = oldest.map_or(Duration::MAX, |sent| patience.saturating_sub(now - sent));
            self.wait(left.min(until.saturating_duration_since(now)));
            if left.is_zero()
                && self.done.is_empty()
                && let Some((_, late)) = self.open.pop_first()
            {
                return Some((late.ticket, Err(Error::Timeout(late.awaited[0]))));
            }
            if self.done.is_empty() && Instant::now() >= until {
                return None;
            }
        }
    }

    fn begin(&mut self, name: &str, starts: Vec<(ServerId, Start)>) -> Result<Ticket> {
        let (ticket, batching) = (self.next_ticket, self.catalog.query(name)?.batching);
        self.next_ticket += 1;
        self.send(ticket, batching, starts);
        Ok(ticket)
    }

    fn send(&mut self, ticket: Ticket, batching: Batching, starts: Vec<(ServerId, Start)>) {
        if starts.is_empty() {
            return self.done.push_back((ticket, merge::merge(batching, Vec::new())));
        }
        let requests =
            Vec::from_iter(starts.into_iter().map(|(home, start)| (home, Request::Query(start))));
        self.next_number += 1;
        if let Err(error) =
            requests.iter().try_for_each(|(home, request)| self.push(*home, request))
        {
            return self.done.push_back((ticket, Err(error)));
        }
        let (awaited, sent) = (requests.iter().map(|own| own.0).collect(), Instant::now());
        let errand = Errand { ticket, requests, batching, sent, awaited, answers: Vec::new() };
        self.open.insert(self.next_number, errand);
    }

    /// The requests of an errand by the homes of `server`, if those are newer than its own.
    #[cold]
    fn redirect(
        &mut self,
        server: ServerId,
        requests: Vec<(ServerId, Request)>,
    ) -> Option<Vec<(ServerId, Start)>> {
        let start = |(home, request)| {
            if let Request::Query(start) = request { Some((home, start)) } else { None }
        };
        let starts = Vec::from_iter(requests.into_iter().filter_map(start));
        let routed = starts.first()?.1.homes_epoch;
        if self.catalog.homes_epoch == routed {
            let catalog = discovery::fetch(&self.cluster, server, self.timeout).ok();
            self.catalog = Arc::new(catalog.filter(|new| new.homes_epoch > routed)?);
        }
        self.catalog.reroute(&starts)
    }

    fn push(&mut self, home: ServerId, request: &Request) -> Result<()> {
        let connection = match self.connections.of(home) {
            Some(connection) => connection,
            slot => {
                let new = Connection::dial(&self.cluster, home, [self.timeout; 2])?;
                new.stream
                    .set_nonblocking(true)
                    .map_err(|error| lost(&self.cluster, home, &error))?;
                slot.insert(new)
            }
        };
        if connection.backlog() > MAX_PAYLOAD {
            return Err(Error::Busy(home));
        }
        connection.push(self.next_number, request)
    }

    /// Waits until a connection can go on, and takes the replies that have come.
    fn wait(&mut self, longest: Duration) {
        let open = self.connections.open();
        let mut sockets = Vec::from_iter(open.clone().map(|(_, connection)| {
            let out = if connection.backlog() > 0 { PollFlags::OUT } else { PollFlags::empty() };
            PollFd::new(&connection.stream, PollFlags::IN | out)
        }));
        // After a failure, such as a signal, no socket counts as ready, and the caller comes again.
        _ = poll(&mut sockets, Timespec::try_from(longest).ok().as_ref());
        let ready = open.zip(&sockets).filter(|(_, socket)| !socket.revents().is_empty());
        for server in Vec::<ServerId>::from_iter(ready.map(|((server, _), _)| server)) {
            self.with(server, Connection::fill);
            while let Some(Some(reply)) = self.with(server, Connection::reply) {
                self.take(server, reply);
            }
        }
    }

    /// Works on the connection to `server`. If that fails, so does all that waits for the server.
    fn with<T>(
        &mut self,
        server: ServerId,
        work: fn(&mut Connection) -> io::Result<T>,
    ) -> Option<T> {
        let slot = self.connections.of(server);
        match work(slot.as_mut()?) {
            Ok(outcome) => return Some(outcome),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => {
                *slot = None;
                let error = lost(&self.cluster, server, &error);
                let failed = self.open.extract_if(.., |_, errand| errand.awaited.contains(&server));
                self.done.extend(failed.map(|(_, errand)| (errand.ticket, Err(error.clone()))));
            }
        }
        None
    }

    fn take(&mut self, server: ServerId, Reply { number, outcome }: Reply) {
        // Its batch may have failed at another home, or its time have passed.
        let Some(mut errand) = self.open.remove(&number) else { return };
        if matches!(outcome, Err(Error::Moved(_)))
            && let Some(starts) = self.redirect(server, std::mem::take(&mut errand.requests))
        {
            return self.send(errand.ticket, errand.batching, starts);
        }
        let outcome = outcome.and_then(|response| merge::answer(server, response));
        let outcome = outcome.map(|answer| errand.answers.push((server, answer)));
        errand.awaited.retain(|&other| other != server);
        if outcome.is_ok() && !errand.awaited.is_empty() {
            self.open.insert(number, errand);
            return;
        }
        let merged = outcome.and_then(|()| merge::merge(errand.batching, errand.answers));
        self.done.push_back((errand.ticket, merged));
    }
}
