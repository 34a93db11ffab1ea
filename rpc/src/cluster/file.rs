//! The cluster file.

use std::io::Read;
use std::path::{Path, PathBuf};

use hopbound_graph::ServerId;
use serde::Deserialize;

use super::{Addresses, addresses};
use crate::{Error, Result};

pub(super) const VERSION: u32 = 1;
/// A server with no address listens on loopback, at this port plus its id.
const FIRST_PORT: u16 = 7400;
/// Room for the largest cluster many times over.
const MAX_FILE: u64 = 4 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ClusterFile {
    version: Option<u32>,
    pub(super) emulated_delay_micros: Option<u64>,
    pub(super) tls: Option<TlsTable>,
    pub(super) etcd: Option<super::gateway::Table>,
    #[serde(default)]
    server: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TlsTable {
    pub(super) dir: PathBuf,
    pub(super) identity: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    id: ServerId,
    address: Option<String>,
}

impl ClusterFile {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let file: Self = toml::from_str(text).map_err(|error| {
            let line = 1 + text
                .bytes()
                .take(error.span().map_or(0, |span| span.start))
                .filter(|&byte| byte == b'\n')
                .count();
            Error::Invalid(format!("not a cluster file, at line {line}: {}", error.message()))
        })?;
        match file.version {
            None | Some(VERSION) => Ok(file),
            Some(version) => Err(Error::Invalid(format!(
                "it has version {version}, and this Hopbound reads version {VERSION}"
            ))),
        }
    }

    pub(super) fn addresses(&self) -> Result<Addresses> {
        if self.etcd.is_some() && self.server.is_empty() {
            return Ok(Addresses::new());
        }
        addresses(self.server.iter().map(|Entry { id, address }| {
            (*id, address.clone().unwrap_or_else(|| FIRST_PORT.saturating_add(*id).to_string()))
        }))
    }
}

pub(super) fn contents(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|cause| Error::Invalid(cause.to_string()))
}

/// The text of a cluster file, however it was saved. Only its comments and a path can go beyond
/// ASCII, so a wrong guess at a code page does little harm.
pub(super) fn decode(bytes: &[u8]) -> Result<String> {
    let encoding = match bytes {
        _ if bytes.len() as u64 > MAX_FILE => {
            return Err(Error::Invalid(format!(
                "a cluster file is at most {} MiB",
                MAX_FILE >> 20
            )));
        }
        [1..=127, 0, ..] => encoding_rs::UTF_16LE,
        [0, 1..=127, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    Ok(encoding.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Cluster;

    fn parse(text: &str) -> Result<Addresses> {
        ClusterFile::parse(text)?.addresses()
    }

    #[test]
    fn an_address_is_on_loopback_unless_it_says_otherwise() {
        let cluster = parse("[[server]]\nid = 1\n[[server]]\nid = 0\naddress = \"db0:9\"").unwrap();
        assert_eq!(cluster, Cluster::new(["db0:9", "127.0.0.1:7401"]).unwrap().all());
    }

    #[test]
    fn a_file_is_the_same_cluster_however_it_was_saved() {
        let text = "# Zürich\r\n[[server]]\r\nid = 0\r\naddress = \"db0:9\"";
        let marked = format!("\u{feff}{text}");
        for bytes in [
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            encoding_rs::WINDOWS_1252.encode(text).0.into_owned(),
            text.replace('\n', "").into_bytes(),
            marked.into_bytes(),
        ] {
            let cluster = parse(&decode(&bytes).unwrap()).unwrap();
            assert_eq!(cluster, Cluster::new(["db0:9"]).unwrap().all());
        }
    }

    #[test]
    fn a_bad_file_names_its_fault() {
        for (text, expected) in [
            ("", "not 0"),
            ("[[server]]\nid = 1024", "below 1024"),
            ("[[server]]\nid = 0\n[[server]]\nid = 0", "listed twice"),
            ("[[server]]\nid = 0\nadress = \"a:1\"", "line 3: unknown field `adress`"),
            ("[[server]]\nid = 0\naddress = \"db0\"", "not HOST:PORT"),
            ("[tls]\nidentity = \"a\"", "missing field `dir`"),
            ("version = 2", "version 2"),
        ] {
            let message = parse(text).unwrap_err().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }
}
