//! A worker's connection to one peer, which carries many calls at once.
//!
//! It is dialled before it is needed, so that no query pays for the dialling. While the peer is
//! down it is dialled again now and then, and at once when a call wants it. Each dial looks the
//! address up, so a peer can move.

use std::cell::{Cell, RefCell};
use std::collections::hash_map::Entry;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hopbound_graph::ServerId;
use tokio::net::TcpStream;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout, timeout_at};

use super::outbox::Outbox;
use super::wire::{self, Reader, Writer};
use crate::frame::Inbox;
use crate::message::{Call, Reply, Request, Response};
use crate::{Cluster, Error, MAX_PAYLOAD, Result, hello};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// A link is dialled anew once the peer's host has acknowledged nothing for so long.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A peer that is down and has not been called for so long may have left, and is let be.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60);
/// A peer gets a little less time than is left, so that its own complaint can come back in time
/// and name the server that is really late.
const MOST_HELD_BACK: Duration = Duration::from_millis(20);

/// The links of one thread of `server`.
pub(super) struct Links {
    server: ServerId,
    cluster: Cluster,
    by_peer: RefCell<HashMap<ServerId, Rc<Link>>>,
}

struct Link {
    server: ServerId,
    peer: ServerId,
    cluster: Cluster,
    outbox: Outbox,
    calls: Cell<u64>,
    waiting: RefCell<HashMap<u64, oneshot::Sender<Result<Response>>>>,
    wanted: Notify,
}

/// A call that has been sent. Dropping it gives up on the reply.
pub(super) struct Pending {
    link: Rc<Link>,
    number: u64,
    reply: oneshot::Receiver<Result<Response>>,
}

impl Pending {
    pub(super) async fn wait(mut self, deadline: Instant) -> Result<(ServerId, Response)> {
        match timeout_at(deadline.into(), &mut self.reply).await {
            Ok(Ok(outcome)) => Ok((self.link.peer, outcome?)),
            _ => Err(Error::Timeout(self.link.peer)),
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.link.waiting.borrow_mut().remove(&self.number);
    }
}

impl Links {
    /// Begins to dial the peers that are known now.
    pub(super) fn open(server: ServerId, cluster: Cluster) -> Self {
        let peers = cluster.members().into_iter().filter(|&peer| peer != server);
        let by_peer = peers.map(|peer| (peer, Link::open(server, peer, &cluster))).collect();
        Self { server, cluster, by_peer: RefCell::new(by_peer) }
    }

    /// Sends `request` to `peer`, with `left` until the deadline.
    pub(super) fn call(&self, peer: ServerId, request: Request, left: Duration) -> Result<Pending> {
        match self.by_peer.borrow_mut().entry(peer) {
            Entry::Occupied(link) => link.get().call(request, left),
            Entry::Vacant(_) if peer == self.server => {
                Err(Error::failed(peer, "it has called itself"))
            }
            Entry::Vacant(place) => {
                self.cluster.find(peer).map_err(|cause| unlisted(peer, &cause))?;
                place.insert(Link::open(self.server, peer, &self.cluster)).call(request, left)
            }
        }
    }
}

fn unlisted(server: ServerId, cause: &Error) -> Error {
    Error::Unreachable { server, reason: cause.to_string() }
}

impl Link {
    fn open(server: ServerId, peer: ServerId, cluster: &Cluster) -> Rc<Self> {
        let link = Rc::new(Self {
            server,
            peer,
            cluster: cluster.clone(),
            outbox: Outbox::default(),
            calls: Cell::new(0),
            waiting: RefCell::default(),
            wanted: Notify::new(),
        });
        link.outbox.reset(hello::hello(peer));
        tokio::task::spawn_local(link.clone().maintain());
        link
    }

    fn call(self: &Rc<Self>, request: Request, left: Duration) -> Result<Pending> {
        if self.outbox.backlog() > MAX_PAYLOAD {
            return Err(Error::Busy(self.peer));
        }
        let number = self.calls.replace(self.calls.get() + 1);
        let micros = (left - MOST_HELD_BACK.min(left / 16)).as_micros() as u64;
        self.outbox.push(&Call { number, micros, request })?;
        self.outbox.flush();
        if !self.outbox.is_connected() {
            self.wanted.notify_one();
        }
        let (sender, reply) = oneshot::channel();
        self.waiting.borrow_mut().insert(number, sender);
        Ok(Pending { link: self.clone(), number, reply })
    }

    async fn maintain(self: Rc<Self>) {
        let (mut pause, mut calls, mut called) = (FIRST_PAUSE, 0, Instant::now());
        loop {
            let began = Instant::now();
            let error = self.converse().await;
            self.waiting
                .take()
                .into_values()
                .for_each(|caller| _ = caller.send(Err(error.clone())));
            self.outbox.reset(hello::hello(self.peer));
            pause = if began.elapsed() > LONGEST_PAUSE {
                FIRST_PAUSE
            } else {
                LONGEST_PAUSE.min(2 * pause)
            };
            if calls != self.calls.get() {
                (calls, called) = (self.calls.get(), Instant::now());
            }
            tokio::select! {
                () = sleep(pause), if called.elapsed() < FORGOTTEN_AFTER => {}
                () = self.wanted.notified() => {}
            }
        }
    }

    /// Carries calls for as long as that goes, and says what ended it.
    async fn converse(&self) -> Error {
        let mut address = match self.cluster.find(self.peer) {
            Ok(address) => address,
            Err(cause) => return unlisted(self.peer, &cause),
        };
        let mut stream = self.dial(&address).await;
        if stream.is_err()
            && let Some(new) = self.cluster.moved(self.peer, &address)
        {
            (stream, address) = (self.dial(&new).await, new);
        }
        let Err(cause) = async { self.carry(stream?).await }.await;
        // Something else may answer where the peer was.
        self.cluster.reload();
        Error::unreachable(self.peer, &address, cause)
    }

    async fn dial(&self, address: &str) -> io::Result<(Reader, Writer)> {
        let credentials = self.cluster.credentials(Some(self.server)).map_err(io::Error::other)?;
        let dial = async {
            let (mut stream, mut inbox) = (TcpStream::connect(address).await?, Inbox::default());
            stream.set_nodelay(true)?;
            wire::end_after(&stream, LONGEST_SILENCE)?;
            let mut session = credentials.map(|own| own.dial(self.peer)).transpose()?;
            if let Some(session) = &mut session {
                wire::shake_hands(&mut stream, session, &mut inbox).await?;
            }
            Ok(wire::split(stream, session, inbox))
        };
        timeout(DIAL_TIMEOUT, dial).await?
    }

    async fn carry(&self, (reader, writer): (Reader, Writer)) -> io::Result<Infallible> {
        tokio::select! {
            biased;
            ended = self.receive(reader) => ended,
            ended = self.outbox.drain(writer, LONGEST_SILENCE) => ended,
        }
    }

    async fn receive(&self, mut reader: Reader) -> io::Result<Infallible> {
        loop {
            match reader.inbox.take(hello::LEN) {
                Some(greeting) => break hello::check(greeting, self.peer)?,
                None => reader.fill().await?,
            }
        }
        loop {
            while let Some(Reply { number, outcome }) = reader.inbox.message()? {
                if let Some(caller) = self.waiting.borrow_mut().remove(&number) {
                    _ = caller.send(outcome);
                }
            }
            reader.fill().await?;
        }
    }
}
