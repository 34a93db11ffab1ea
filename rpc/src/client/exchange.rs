//! One request and its reply, on a connection that blocks.

use std::io;
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;

use super::connection::{Connection, GRACE, is_timeout, lost, unanswered};
use crate::message::{Request, Response};
use crate::{Cluster, Result};

/// A request in two halves. Between them its connection is out of its slot, so one that fails, or
/// whose reply is never read, is dropped.
#[derive(Clone, Copy)]
pub(super) struct Exchange<'a> {
    pub(super) server: ServerId,
    pub(super) cluster: &'a Cluster,
    pub(super) request: &'a Request,
    pub(super) timeout: Duration,
}

pub(super) struct Sent {
    connection: io::Result<Connection>,
    was_open: bool,
    at: Instant,
}

/// A read of `connection` gives up after `span`.
fn limit(connection: &Connection, span: Duration) -> io::Result<()> {
    connection.stream.set_read_timeout(Some(span.max(Duration::from_millis(1))))
}

impl Exchange<'_> {
    /// Makes the request on the connection in `slot`, or on a new one.
    pub(super) fn call(self, slot: &mut Option<Connection>) -> Result<Response> {
        self.receive(self.send(slot)?, slot)
    }

    pub(super) fn send(self, slot: &mut Option<Connection>) -> Result<Sent> {
        self.send_within(slot, self.timeout / 2)
    }

    fn send_within(self, slot: &mut Option<Connection>, reach: Duration) -> Result<Sent> {
        let was_open = slot.is_some();
        let dial = || Connection::dial(self.cluster, self.server, [self.timeout, reach]);
        let mut connection = slot.take().map_or_else(dial, Ok)?;
        connection.push(connection.next_number(), self.request)?;
        let flushed =
            connection.flush().map_err(|error| if was_open { error } else { unanswered(error) });
        Ok(Sent { connection: flushed.map(|()| connection), was_open, at: Instant::now() })
    }

    pub(super) fn receive(self, sent: Sent, slot: &mut Option<Connection>) -> Result<Response> {
        self.receive_or(sent, slot, &mut || None)
    }

    /// The same, unless the server is silent for half the time and `instead` then has a response.
    pub(super) fn receive_or(
        self,
        Sent { connection, was_open, at }: Sent,
        slot: &mut Option<Connection>,
        instead: &mut dyn FnMut() -> Option<Response>,
    ) -> Result<Response> {
        let wait = |mut open: Connection| {
            let outcome = match open.outcome(at) {
                Err(error) if is_timeout(&error) => {
                    if let Some(response) = instead() {
                        return Ok(Ok(response));
                    }
                    limit(&open, self.timeout.saturating_add(GRACE).saturating_sub(at.elapsed()))?;
                    let outcome = open.outcome(at)?;
                    limit(&open, self.timeout / 2).map(|()| outcome)?
                }
                outcome => outcome?,
            };
            *slot = Some(open);
            Ok(outcome)
        };
        match connection.and_then(wait) {
            Ok(outcome) => outcome,
            // The server may have been started again since the last request.
            Err(error) if was_open && !is_timeout(&error) => {
                self.receive_or(self.send(slot)?, slot, instead)
            }
            Err(error) => Err(lost(self.cluster, self.server, &error)),
        }
    }

    /// Leaves a connection in `slot` if the server answers within `patience`.
    pub(super) fn greet(self, slot: &mut Option<Connection>, patience: Duration) {
        let answered = |Sent { connection, at, .. }| {
            let mut open = connection.ok()?;
            open.outcome(at).ok()?.ok()?;
            limit(&open, self.timeout / 2).ok().map(|()| open)
        };
        *slot = self.send_within(slot, patience).ok().and_then(answered);
    }
}
