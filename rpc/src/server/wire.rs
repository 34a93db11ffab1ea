//! A node's end of a connection, with or without TLS.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::rc::Rc;
use std::time::Duration;

use rustix::net::sockopt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

use crate::frame::Inbox;
use crate::tls::{Scratch, Session};

/// The most bytes that are read of a handshake. Ours take 1 KiB, and long RSA chains fit too.
const MAX_HANDSHAKE: u64 = 8 << 10;

type Shared = Option<Rc<RefCell<Session>>>;

pub(super) struct Reader {
    socket: OwnedReadHalf,
    session: Shared,
    scratch: Scratch,
    pub(super) inbox: Inbox,
}

pub(super) struct Writer {
    socket: OwnedWriteHalf,
    session: Shared,
}

/// `inbox` has what has been read so far.
pub(super) fn split(stream: TcpStream, session: Option<Session>, inbox: Inbox) -> (Reader, Writer) {
    let ((socket, out), session) = (stream.into_split(), session.map(RefCell::new).map(Rc::new));
    let reader = Reader { socket, session: session.clone(), scratch: Scratch::default(), inbox };
    (reader, Writer { socket: out, session })
}

impl Reader {
    /// Reads once. Nothing is lost if this is cancelled.
    pub(super) async fn fill(&mut self) -> io::Result<()> {
        let Some(session) = &self.session else {
            let count = self.socket.read(self.inbox.room()).await?;
            return self.inbox.filled(count);
        };
        let count = self.socket.read(self.scratch.room()).await?;
        session.borrow_mut().open(self.scratch.filled(count), &mut self.inbox)
    }
}

impl Writer {
    /// Takes what it can of `bytes` without waiting.
    pub(super) fn try_write(&self, bytes: &[u8]) -> io::Result<usize> {
        match &self.session {
            None => self.socket.try_write(bytes),
            Some(session) => session.borrow_mut().write(bytes, &mut Eager(&self.socket)),
        }
    }

    /// Whether it has taken bytes that need a further [`Writer::try_write`] to leave.
    pub(super) fn has_unsent(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.borrow().has_unsent())
    }

    pub(super) async fn writable(&self) -> io::Result<()> {
        self.socket.writable().await
    }
}

struct Eager<'a>(&'a OwnedWriteHalf);

impl io::Write for Eager<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(bytes)
    }

    fn write_vectored(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.try_write_vectored(pieces)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Completes the handshake. What follows it at once goes into `inbox`.
pub(super) async fn shake_hands(
    stream: &mut TcpStream,
    session: &mut Session,
    inbox: &mut Inbox,
) -> io::Result<()> {
    let (mut stream, mut sealed) = (stream.take(MAX_HANDSHAKE), [0; 1024]);
    loop {
        send(stream.get_mut(), session, &[]).await?;
        if !session.is_handshaking() {
            return Ok(());
        }
        if stream.limit() == 0 {
            return Err(io::Error::other("its TLS handshake is too long"));
        }
        let count = stream.read(&mut sealed).await?;
        session.open(&sealed[..count], inbox)?;
    }
}

/// Sends what `session` has to say, and then `plain`.
pub(super) async fn send(
    stream: &mut TcpStream,
    session: &mut Session,
    plain: &[u8],
) -> io::Result<()> {
    let mut sealed = Vec::new();
    session.write(plain, &mut sealed)?;
    stream.write_all(&sealed).await
}

/// Has the kernel end the connection once the other host has acknowledged nothing for `silence`.
/// Otherwise an idle one would stay for ever, and a busy one retry ever more rarely for minutes.
pub(super) fn end_after(stream: &TcpStream, silence: Duration) -> io::Result<()> {
    const PROBES: u32 = 4;
    let pause = (silence / (PROBES + 1)).clamp(Duration::from_secs(1), Duration::from_secs(3600));
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, pause)?;
    sockopt::set_tcp_keepintvl(stream, pause)?;
    sockopt::set_tcp_keepcnt(stream, PROBES)?;
    #[cfg(target_os = "linux")]
    sockopt::set_tcp_user_timeout(stream, (pause * (PROBES + 1)).as_millis() as u32)?;
    Ok(())
}
