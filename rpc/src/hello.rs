//! The first bytes in each direction of a connection. Their layout never changes.
//!
//! A dialler need not wait for the answer before it sends requests, so the handshake costs no
//! round trip. With TLS they are the first bytes inside it.

use std::io;

use hopbound_graph::ServerId;

pub(crate) const MAGIC: &[u8; 8] = b"HOPBOUND";
/// A node that will not talk says why by one of these in its place.
const NEEDS_TLS: &[u8; 8] = b"HOPB-TLS";
const FULL: &[u8; 8] = b"HOPBFULL";
const VERSION: u16 = 1;
pub(crate) const LEN: usize = 12;

/// The hello of one who dials `server`, and of `server` itself.
pub(crate) fn hello(server: ServerId) -> Vec<u8> {
    beginning(MAGIC, server)
}

/// What `server` says to one who comes without TLS.
pub(crate) fn needs_tls(server: ServerId) -> Vec<u8> {
    beginning(NEEDS_TLS, server)
}

/// What `server` says to one who has too many connections.
pub(crate) fn full(server: ServerId) -> Vec<u8> {
    beginning(FULL, server)
}

fn beginning(magic: &[u8; 8], server: ServerId) -> Vec<u8> {
    [magic, &VERSION.to_le_bytes()[..], &server.to_le_bytes()].concat()
}

/// Checks that the other side speaks our protocol, and means the same `server`.
pub(crate) fn check(hello: &[u8], server: ServerId) -> io::Result<()> {
    let number = |at: usize| u16::from_le_bytes([hello[at], hello[at + 1]]);
    if hello.starts_with(NEEDS_TLS) {
        let fault = "it requires TLS, and this cluster file has no [tls] table";
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, fault));
    }
    let fault = if hello.starts_with(FULL) {
        "it takes no more connections with this certificate".into()
    } else if !hello.starts_with(MAGIC) {
        "what answers there is not a Hopbound node".into()
    } else if number(8) != VERSION {
        format!(
            "it speaks protocol version {}, and this Hopbound speaks version {VERSION}",
            number(8)
        )
    } else if number(10) != server {
        format!("server {} answers there", number(10))
    } else {
        return Ok(());
    };
    Err(io::Error::new(io::ErrorKind::InvalidData, fault))
}
