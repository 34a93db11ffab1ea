//! A client's connection to one server. It blocks or not as its socket does.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;

use crate::frame::{self, Inbox};
use crate::message::{Call, Reply, Request, Response};
use crate::{Cluster, Error, Result, hello};

/// The client outwaits the deadline by this much, to hear which server was to blame.
pub(super) const GRACE: Duration = Duration::from_millis(250);

pub(super) struct Connection {
    pub(super) stream: TcpStream,
    inbox: Inbox,
    outgoing: Vec<u8>,
    /// The server whose hello is still to come.
    awaited: Option<ServerId>,
    /// The number of the last call.
    last: u64,
    timeout: Duration,
}

pub(super) fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

/// What it means that the connection to `server` failed.
pub(super) fn lost(cluster: &Cluster, server: ServerId, error: &io::Error) -> Error {
    let address = cluster.address(server).unwrap_or_default();
    // Something else may answer where the server was.
    cluster.reload();
    failure(server, &address, error)
}

fn failure(server: ServerId, address: &str, error: &io::Error) -> Error {
    if is_timeout(error) {
        Error::Timeout(server)
    } else {
        Error::unreachable(server, address, error)
    }
}

impl Connection {
    /// Each request will have `timeout` as its deadline.
    pub(super) fn dial(cluster: &Cluster, server: ServerId, timeout: Duration) -> Result<Self> {
        let open = |address: &str| {
            Self::open(server, address, timeout).map_err(|error| failure(server, address, &error))
        };
        let address = cluster.find(server)?;
        open(&address).or_else(|error| open(&cluster.moved(server, &address).ok_or(error)?))
    }

    fn open(server: ServerId, address: &str, timeout: Duration) -> io::Result<Self> {
        let patience = timeout.saturating_add(GRACE);
        let mut stream = Err(io::Error::other("the name has no address"));
        for address in address.to_socket_addrs()? {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&address, patience));
        }
        let stream = stream?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(patience))?;
        stream.set_write_timeout(Some(patience))?;
        let (inbox, outgoing) = (Inbox::default(), hello::hello(server));
        Ok(Self { stream, inbox, outgoing, awaited: Some(server), last: 0, timeout })
    }

    /// Queues a request, to leave with the next [`Connection::flush`].
    pub(super) fn push(&mut self, number: u64, request: &Request) -> Result<()> {
        let micros = self.timeout.as_micros().try_into().unwrap_or(u64::MAX);
        self.last = number;
        frame::write(&Call { number, micros, request }, &mut self.outgoing)
    }

    pub(super) fn next_number(&self) -> u64 {
        self.last + 1
    }

    /// How many bytes wait to leave.
    pub(super) fn backlog(&self) -> usize {
        self.outgoing.len()
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        while !self.outgoing.is_empty() {
            match self.stream.write(&self.outgoing) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                written => drop(self.outgoing.drain(..written?)),
            }
        }
        Ok(())
    }

    /// Reads once.
    pub(super) fn fill(&mut self) -> io::Result<()> {
        match self.stream.read(self.inbox.room()) {
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(()),
            read => self.inbox.filled(read?),
        }
    }

    /// The next reply among what has been read.
    pub(super) fn reply(&mut self) -> io::Result<Option<Reply>> {
        if let Some(server) = self.awaited {
            let Some(greeting) = self.inbox.take(hello::LEN) else { return Ok(None) };
            hello::check(greeting, server)?;
            self.awaited = None;
        }
        self.inbox.message()
    }

    /// Waits for the reply to the one call that is under way, which was `sent` then.
    pub(super) fn outcome(&mut self, sent: Instant) -> io::Result<Result<Response>> {
        loop {
            self.fill()?;
            match self.reply()? {
                Some(reply) if reply.number == self.last => return Ok(reply.outcome),
                Some(_) => return Err(io::Error::other("it replied to another request")),
                None if sent.elapsed() > self.timeout.saturating_add(GRACE) => {
                    return Err(ErrorKind::TimedOut.into());
                }
                None => {}
            }
        }
    }
}
