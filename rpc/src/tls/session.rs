//! The TLS of one connection. It has no socket, so blocking clients and nodes use it alike.

use std::io::{self, BufRead, ErrorKind, Write};

use rustls::{AlertDescription, CertificateError, Connection, Error};

use super::Certificate;
use super::certificate::server_in;
use crate::frame::{Inbox, closed};
use crate::hello;

pub(crate) struct Session {
    tls: Connection,
    /// The first byte that came, which tells a peer without TLS.
    first: Option<u8>,
}

impl Session {
    pub(super) fn new(tls: Connection) -> Self {
        Self { tls, first: None }
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.tls.is_handshaking()
    }

    /// Whether encrypted bytes wait for [`Session::flush`].
    pub(crate) fn has_unsent(&self) -> bool {
        self.tls.wants_write()
    }

    /// Whether the other side speaks Hopbound's protocol without TLS.
    pub(crate) fn met_plain(&self) -> bool {
        self.first == Some(hello::MAGIC[0])
    }

    /// The other side's certificate, which has been verified once the handshake is over.
    pub(crate) fn peer(&self) -> Option<Certificate> {
        Certificate::parse(self.tls.peer_certificates()?.first()?)
    }

    /// Takes bytes that have arrived, and puts all that they carry into `inbox`. So nothing is
    /// left here that a poll of the socket would miss.
    pub(crate) fn open(&mut self, mut sealed: &[u8], inbox: &mut Inbox) -> io::Result<()> {
        self.first.get_or_insert(*sealed.first().ok_or_else(closed)?);
        if self.met_plain() {
            return Err(denied("it runs without TLS, and this cluster file has a [tls] table"));
        }
        while !sealed.is_empty() {
            if self.tls.read_tls(&mut sealed)? == 0 {
                return Err(closed());
            }
            self.tls.process_new_packets().map_err(explain)?;
            let mut reader = self.tls.reader();
            while let Ok(plain @ [_, ..]) = reader.fill_buf() {
                let len = plain.len();
                inbox.extend(plain);
                reader.consume(len);
            }
        }
        Ok(())
    }

    /// Writes what has been encrypted.
    pub(crate) fn flush(&mut self, socket: &mut impl Write) -> io::Result<()> {
        while self.tls.wants_write() {
            match self.tls.write_tls(socket) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Encrypts and writes as much of `plain` as `socket` takes, and says how much that is. The
    /// last of it may be [unsent](Session::has_unsent).
    pub(crate) fn write(&mut self, plain: &[u8], socket: &mut impl Write) -> io::Result<usize> {
        let mut taken = 0;
        loop {
            match self.flush(socket) {
                Err(error) if taken > 0 && error.kind() == ErrorKind::WouldBlock => break,
                flushed => flushed?,
            }
            if taken == plain.len() {
                break;
            }
            match self.tls.writer().write(&plain[taken..])? {
                0 => return Err(ErrorKind::WriteZero.into()),
                count => taken += count,
            }
        }
        Ok(taken)
    }
}

/// Room to read encrypted bytes into. It grows while reads fill it, since rustls by itself would
/// make a system call for each 4 KiB.
#[derive(Default)]
pub(crate) struct Scratch {
    bytes: Vec<u8>,
    last: usize,
}

impl Scratch {
    pub(crate) fn room(&mut self) -> &mut [u8] {
        if self.last == self.bytes.len() {
            self.bytes.resize((2 * self.last).clamp(1 << 10, 64 << 10), 0);
        }
        &mut self.bytes
    }

    pub(crate) fn filled(&mut self, count: usize) -> &[u8] {
        self.last = count;
        &self.bytes[..count]
    }
}

fn denied(message: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, message.into())
}

/// What a failure means to the one who dialled.
fn explain(error: Error) -> io::Error {
    use AlertDescription::*;
    let invalid = |message: String| io::Error::new(ErrorKind::InvalidData, message);
    let ours = |flaw: &str| denied(format!("it refuses our certificate, which {flaw}"));
    match &error {
        Error::InvalidCertificate(CertificateError::NotValidForNameContext {
            presented, ..
        }) => invalid(match presented.iter().find_map(|name| server_in(name)) {
            Some(server) => format!("server {server} answers there"),
            None => "its certificate is not a node's".into(),
        }),
        Error::InvalidCertificate(_) => denied(format!("its certificate {}", flaw(&error))),
        Error::AlertReceived(UnknownCA) => ours("is from another CA than its cluster's"),
        Error::AlertReceived(CertificateExpired) => {
            ours("by its clock is expired or not yet valid")
        }
        Error::AlertReceived(CertificateRevoked) => ours("has been revoked"),
        Error::AlertReceived(BadCertificate | UnsupportedCertificate | CertificateUnknown) => {
            ours("it cannot use")
        }
        _ => invalid(format!("TLS failed: {error}")),
    }
}

/// What is wrong with a certificate, as the rest of a sentence.
pub(super) fn flaw(error: &Error) -> String {
    use CertificateError::*;
    match error {
        Error::InvalidCertificate(Expired | ExpiredContext { .. }) => "has expired".into(),
        Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => {
            "is not valid yet; check the clocks".into()
        }
        Error::InvalidCertificate(UnknownIssuer | BadSignature) => {
            "is from another CA than the one in ca.crt, so it belongs to another cluster".into()
        }
        Error::InvalidCertificate(Revoked) => "has been revoked".into(),
        _ => format!("cannot be used: {error}"),
    }
}
