//! Lets connections in. Handshakes and hellos happen on this one thread, so strangers take no
//! worker's time, and at most one core.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc::UnboundedSender;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{sleep, timeout};

use super::account::Account;
use super::{ServerOptions, accept, wire};
use crate::frame::Inbox;
use crate::tls::Session;
use crate::{Certificate, Cluster, hello};

/// The most connections that have not yet said who they are.
const MAX_STRANGERS: usize = 1024;
/// The most connections of one certificate.
const MAX_CONNECTIONS: usize = 4096;
/// At most one refusal in so long is logged, so that strangers cannot fill the disk.
const LOG_PAUSE: Duration = Duration::from_secs(10);

/// Who is at the other end of a connection.
pub(super) struct Guest {
    /// `None` without TLS, where anybody may ask anything.
    pub(super) certificate: Option<Certificate>,
    pub(super) account: Arc<Account>,
    /// Counts the connection for as long as it lasts.
    seat: Arc<()>,
}

/// A connection that has been let in.
pub(super) struct Arrival {
    pub(super) stream: std::net::TcpStream,
    pub(super) session: Option<Session>,
    pub(super) inbox: Inbox,
    pub(super) guest: Guest,
}

/// A holder's account, and what each of its connections has a clone of.
type Entry = (Arc<Account>, Arc<()>);

struct Gate {
    server: ServerId,
    cluster: Cluster,
    options: ServerOptions,
    workers: Vec<UnboundedSender<Arrival>>,
    turn: Cell<usize>,
    logged: Cell<Option<Instant>>,
    /// By the names that the CA has signed, so it is no longer than the CA's own list.
    accounts: RefCell<HashMap<String, Entry>>,
}

/// Deals the connections of `listener` out to `workers`, for ever.
pub(super) async fn run(
    listener: TcpListener,
    server: ServerId,
    cluster: Cluster,
    options: ServerOptions,
    workers: Vec<UnboundedSender<Arrival>>,
) -> io::Result<()> {
    let (turn, logged, accounts) = Default::default();
    let gate = Rc::new(Gate { server, cluster, options, workers, turn, logged, accounts });
    let mut strangers = VecDeque::new();
    let take = async |stream| {
        make_room(&mut strangers, options.crowded_patience()).await;
        let admitted = timeout(options.patience, gate.clone().admit(stream));
        strangers.push_back((Instant::now(), spawn_local(async { _ = admitted.await })));
    };
    accept(listener, take).await
}

/// The oldest stranger gives way, so that silent ones cannot lock the door. It first gets `least`,
/// so that a crowd of honest ones waits in the kernel's queue instead.
async fn make_room(strangers: &mut VecDeque<(Instant, JoinHandle<()>)>, least: Duration) {
    while strangers.len() >= MAX_STRANGERS {
        strangers.retain(|(_, task)| !task.is_finished());
        if strangers.len() < MAX_STRANGERS {
            break;
        }
        match strangers.pop_front_if(|(came, _)| came.elapsed() >= least) {
            Some((_, task)) => task.abort(),
            None => sleep(Duration::from_millis(2)).await,
        }
    }
}

impl Gate {
    async fn admit(self: Rc<Self>, mut stream: TcpStream) -> io::Result<()> {
        wire::end_after(&stream, self.options.reply_patience())?;
        let credentials = self.cluster.credentials(Some(self.server)).map_err(io::Error::other)?;
        let mut session = credentials.map(|credentials| credentials.answer()).transpose()?;
        let mut inbox = Inbox::default();
        let greeted = match &mut session {
            None => self.greet(&mut stream).await,
            Some(session) => self.greet_securely(&mut stream, session, &mut inbox).await,
        };
        let Ok(guest) = greeted.inspect_err(|cause| self.log(&stream, cause)) else {
            return see_off(stream).await;
        };
        let turn = self.turn.replace((self.turn.get() + 1) % self.workers.len());
        _ = self.workers[turn].send(Arrival { stream: stream.into_std()?, session, inbox, guest });
        Ok(())
    }

    fn log(&self, stream: &TcpStream, cause: &io::Error) {
        // One who only knocks is a health check.
        let has_left = matches!(
            cause.kind(),
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe
        );
        if !has_left && self.logged.get().is_none_or(|last| last.elapsed() > LOG_PAUSE) {
            self.logged.set(Some(Instant::now()));
            let from = stream.peer_addr().ok().map(|address| address.to_string());
            tracing::warn!(server = self.server, from, %cause, "connection refused");
        }
    }

    async fn greet(&self, stream: &mut TcpStream) -> io::Result<Guest> {
        stream.write_all(&hello::hello(self.server)).await?;
        let mut greeting = [0; hello::LEN];
        stream.read_exact(&mut greeting).await?;
        hello::check(&greeting, self.server)?;
        Ok(self.seat(None))
    }

    async fn greet_securely(
        &self,
        stream: &mut TcpStream,
        session: &mut Session,
        inbox: &mut Inbox,
    ) -> io::Result<Guest> {
        if let Err(error) = wire::shake_hands(stream, session, inbox).await {
            match session.met_plain() {
                true => stream.write_all(&hello::needs_tls(self.server)).await?,
                false => wire::send(stream, session, &[]).await?,
            }
            return Err(error);
        }
        let guest = self.seat(Some(session.peer().ok_or(ErrorKind::InvalidData)?));
        if Arc::strong_count(&guest.seat) > 1 + MAX_CONNECTIONS {
            wire::send(stream, session, &hello::full(self.server)).await?;
            return Err(io::Error::other("its certificate has too many connections"));
        }
        wire::send(stream, session, &hello::hello(self.server)).await?;
        let mut sealed = [0; 1024];
        loop {
            if let Some(greeting) = inbox.take(hello::LEN) {
                return hello::check(greeting, self.server).map(|()| guest);
            }
            let count = stream.read(&mut sealed).await?;
            session.open(&sealed[..count], inbox)?;
        }
    }

    fn seat(&self, certificate: Option<Certificate>) -> Guest {
        let name = certificate.as_ref().map(|own| own.name.clone()).unwrap_or_default();
        let new = || (Arc::new(Account::new()), Arc::new(()));
        let (account, seat) = self.accounts.borrow_mut().entry(name).or_insert_with(new).clone();
        Guest { certificate, account, seat }
    }
}

/// Closing with bytes unread would reset the connection, and could take our last words with it,
/// from which the other side learns what is wrong.
async fn see_off(mut stream: TcpStream) -> io::Result<()> {
    stream.shutdown().await?;
    while stream.read(&mut [0; 1024]).await? > 0 {}
    Ok(())
}
