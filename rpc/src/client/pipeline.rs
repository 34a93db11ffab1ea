//! A client that does not wait for one answer before it asks again.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound_graph::{Root, ServerId};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::connection::{Connection, GRACE, lost};
use super::merge;
use super::slots::Slots;
use crate::message::{Reply, Request, Start};
use crate::{Answer, Batching, Catalog, Cluster, Error, MAX_PAYLOAD, Result};

/// Tells which query an answer belongs to. Tickets count up from 0.
pub type Ticket = u64;

/// Has any number of queries under way, on the caller's thread and one connection to each server.
///
/// Queries leave and answers arrive while [`Pipeline::receive`] runs. Nothing is tried again, and
/// after [`Error::OtherPlan`] a new pipeline is needed.
pub struct Pipeline {
    cluster: Cluster,
    catalog: Arc<Catalog>,
    timeout: Duration,
    connections: Slots,
    next_ticket: Ticket,
    /// All have the same time, so the first is the first to be late.
    open: BTreeMap<Ticket, Errand>,
    done: VecDeque<(Ticket, Result<Answer>)>,
}

struct Errand {
    batching: Batching,
    sent: Instant,
    awaited: Vec<ServerId>,
    answers: Vec<(ServerId, Answer)>,
}

impl Pipeline {
    pub(super) fn new(cluster: Cluster, catalog: Arc<Catalog>, timeout: Duration) -> Self {
        let connections = Slots::default();
        let (open, done) = Default::default();
        Self { cluster, catalog, timeout, connections, next_ticket: 0, open, done }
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
                && let Some((ticket, late)) = self.open.pop_first()
            {
                return Some((ticket, Err(Error::Timeout(late.awaited[0]))));
            }
            if self.done.is_empty() && Instant::now() >= until {
                return None;
            }
        }
    }

    fn begin(&mut self, name: &str, starts: Vec<(ServerId, Start)>) -> Result<Ticket> {
        let (ticket, batching) = (self.next_ticket, self.catalog.query(name)?.batching);
        let awaited = Vec::from_iter(starts.iter().map(|start| start.0));
        self.next_ticket += 1;
        if awaited.is_empty() {
            self.done.push_back((ticket, merge::merge(batching, Vec::new())));
            return Ok(ticket);
        }
        self.open.insert(
            ticket,
            Errand { batching, sent: Instant::now(), awaited, answers: Vec::new() },
        );
        let mut starts = starts.into_iter();
        if let Err(error) = starts.try_for_each(|(home, start)| self.push(ticket, home, start)) {
            self.open.remove(&ticket);
            self.done.push_back((ticket, Err(error)));
        }
        Ok(ticket)
    }

    fn push(&mut self, ticket: Ticket, home: ServerId, start: Start) -> Result<()> {
        let connection = match self.connections.of(home) {
            Some(connection) => connection,
            slot => {
                let new = Connection::dial(&self.cluster, home, self.timeout)?;
                new.stream
                    .set_nonblocking(true)
                    .map_err(|error| lost(&self.cluster, home, &error))?;
                slot.insert(new)
            }
        };
        if connection.backlog() > MAX_PAYLOAD {
            return Err(Error::Busy(home));
        }
        connection.push(ticket, &Request::Query(start))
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
                self.done.extend(failed.map(|(ticket, _)| (ticket, Err(error.clone()))));
            }
        }
        None
    }

    fn take(&mut self, server: ServerId, Reply { number, outcome }: Reply) {
        // Its batch may have failed at another home, or its time have passed.
        let Some(mut errand) = self.open.remove(&number) else { return };
        let outcome = outcome.and_then(|response| merge::answer(server, response));
        let outcome = outcome.map(|answer| errand.answers.push((server, answer)));
        errand.awaited.retain(|&other| other != server);
        if outcome.is_ok() && !errand.awaited.is_empty() {
            self.open.insert(number, errand);
            return;
        }
        let merged = outcome.and_then(|()| merge::merge(errand.batching, errand.answers));
        self.done.push_back((number, merged));
    }
}
