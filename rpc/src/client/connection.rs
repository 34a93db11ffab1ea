//! A client's connection to one server. It blocks or not as its socket does.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;

use crate::frame::{self, Inbox};
use crate::message::{Call, Reply, Request, Response};
use crate::tls::{Credentials, Scratch, Session};
use crate::{Cluster, Error, MAX_PAYLOAD, Result, hello};

/// The client outwaits the deadline by this much, to hear which server was to blame.
pub(super) const GRACE: Duration = Duration::from_millis(250);

/// However short the deadline, a handshake gets this long.
const LEAST_REACH: Duration = Duration::from_millis(100);

pub(super) struct Connection {
    pub(super) stream: TcpStream,
    tls: Option<Box<(Session, Scratch)>>,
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

/// A server that is silent before it has been sent anything is unreachable, and not late.
pub(super) fn unanswered(error: io::Error) -> io::Error {
    if is_timeout(&error) { io::Error::other("it does not answer") } else { error }
}

fn failure(server: ServerId, address: &str, error: &io::Error) -> Error {
    if is_timeout(error) {
        Error::Timeout(server)
    } else if error.kind() == ErrorKind::PermissionDenied && error.raw_os_error().is_none() {
        // To try again would not help.
        Error::Refused(format!("server {server} at {address}: {error}"))
    } else {
        Error::unreachable(server, address, error)
    }
}

impl Connection {
    /// Each request will have `timeout` as its deadline. The dial, and each read, give up after `reach`.
    pub(super) fn dial(
        cluster: &Cluster,
        server: ServerId,
        [timeout, reach]: [Duration; 2],
    ) -> Result<Self> {
        let credentials = cluster.credentials(None)?;
        let open = |address: &str| {
            Self::open(server, address, credentials.as_deref(), [timeout, reach])
                .map_err(|error| failure(server, address, &unanswered(error)))
        };
        let address = cluster.find(server)?;
        open(&address).or_else(|error| open(&cluster.moved(server, &address).ok_or(error)?))
    }

    fn open(
        server: ServerId,
        address: &str,
        credentials: Option<&Credentials>,
        [timeout, reach]: [Duration; 2],
    ) -> io::Result<Self> {
        let (patience, reach) = (timeout.saturating_add(GRACE), reach.max(LEAST_REACH));
        let mut stream = Err(io::Error::other("the name has no address"));
        for address in address.to_socket_addrs()? {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&address, reach));
        }
        let stream = stream?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(reach))?;
        stream.set_write_timeout(Some(patience))?;
        let (inbox, outgoing) = (Inbox::default(), hello::hello(server));
        let session = credentials.map(|credentials| credentials.dial(server)).transpose()?;
        let tls = session.map(|session| Box::new((session, Scratch::default())));
        Ok(Self { stream, tls, inbox, outgoing, awaited: Some(server), last: 0, timeout })
    }

    /// Queues a request, to leave with the next [`Connection::flush`].
    pub(super) fn push(&mut self, number: u64, request: &Request) -> Result<()> {
        if let Some(server) = self.awaited.filter(|_| self.outgoing.len() > MAX_PAYLOAD) {
            return Err(Error::Busy(server));
        }
        let micros = self.timeout.as_micros().try_into().unwrap_or(u64::MAX);
        self.last = number;
        frame::write(&Call { number, micros, request }, &mut self.outgoing)
    }

    pub(super) fn next_number(&self) -> u64 {
        self.last + 1
    }

    /// How many bytes wait for the socket to take them.
    pub(super) fn backlog(&self) -> usize {
        let Some((session, _)) = self.tls.as_deref() else { return self.outgoing.len() };
        // Until the handshake is over, requests wait for the server and not for the socket.
        let ready = if session.is_handshaking() { 0 } else { self.outgoing.len() };
        ready + usize::from(session.has_unsent())
    }

    /// Sends what is queued, after the handshake if that is still to be done.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        while let Some((session, _)) = self.tls.as_deref_mut() {
            if !session.is_handshaking() {
                let taken = session.write(&self.outgoing, &mut self.stream)?;
                self.outgoing.drain(..taken);
                return match session.has_unsent() {
                    true => Err(ErrorKind::WouldBlock.into()),
                    false => Ok(()),
                };
            }
            session.flush(&mut self.stream)?;
            self.fill()?;
        }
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
        let filled = match self.tls.as_deref_mut() {
            None => self.stream.read(self.inbox.room()).and_then(|count| self.inbox.filled(count)),
            Some((session, scratch)) => self
                .stream
                .read(scratch.room())
                .and_then(|count| session.open(scratch.filled(count), &mut self.inbox)),
        };
        match filled {
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(()),
            filled => filled,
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::SystemTime;

    use rustix::event::{PollFd, PollFlags, Timespec, poll};

    use super::*;
    use crate::live::Errand;
    use crate::{Authority, Right, Server, ServerOptions, Service, Turn, listen};

    struct Echo;

    fn page(bytes: Vec<u8>) -> Response {
        Response::Page { bytes, more: false, checksum: 0 }
    }

    impl Service for Echo {
        type Waiting = ();

        fn begin(&self, request: Request, _: Instant) -> Result<Turn<()>> {
            let Request::Live(_, Errand::Graph(bytes)) = request else { unreachable!() };
            Ok(Turn::Reply(page(bytes)))
        }

        fn finish(&self, (): (), _: Vec<(ServerId, Response)>, _: Instant) -> Result<Response> {
            unreachable!()
        }
    }

    #[test]
    fn tls_works_on_a_socket_that_blocks_and_on_one_that_is_polled() {
        let (dir, listener) = (tempfile::tempdir().unwrap(), listen("0").unwrap());
        let (authority, patience) =
            (Authority::create(dir.path()).unwrap(), Duration::from_secs(60));
        authority.add_node(0, SystemTime::now() + 10 * patience).unwrap();
        authority.add_client("own", &[Right::Read], SystemTime::now() + 10 * patience).unwrap();
        let cluster = Cluster::new([listener.local_addr().unwrap()]).unwrap();
        let cluster = cluster.with_tls(dir.path()).with_identity("own");
        let _server =
            Server::start(Arc::new(Echo), 0, &cluster, listener, ServerOptions::default()).unwrap();
        let sent = [12 << 20, 0, 16_384, 3, 9 << 20, 70_000, 1].map(|len| vec![len as u8; len]);
        let request = |bytes: &Vec<u8>| Request::Live(0, Errand::Graph(bytes.clone()));

        let mut blocking = Connection::dial(&cluster, 0, [patience; 2]).unwrap();
        for bytes in &sent {
            blocking.push(blocking.next_number(), &request(bytes)).unwrap();
            blocking.flush().unwrap();
            assert!(blocking.outcome(Instant::now()).unwrap() == Ok(page(bytes.clone())));
        }

        let (mut polled, mut replies) =
            (Connection::dial(&cluster, 0, [patience; 2]).unwrap(), Vec::new());
        polled.stream.set_nonblocking(true).unwrap();
        sent.iter().for_each(|bytes| polled.push(0, &request(bytes)).unwrap());
        let go_on =
            |done: io::Result<()>| assert!(done.err().is_none_or(|error| is_timeout(&error)));
        while replies.len() < sent.len() {
            go_on(polled.flush());
            let out = if polled.backlog() > 0 { PollFlags::OUT } else { PollFlags::empty() };
            let mut socket = [PollFd::new(&polled.stream, PollFlags::IN | out)];
            assert_eq!(poll(&mut socket, Timespec::try_from(patience).ok().as_ref()), Ok(1));
            go_on(polled.fill());
            replies
                .extend(std::iter::from_fn(|| polled.reply().unwrap()).map(|reply| reply.outcome));
        }
        assert!(replies == sent.map(|bytes| Ok(page(bytes))));
    }
}
