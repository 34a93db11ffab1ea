//! What a certificate says of its holder, and how it says so.

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hopbound_graph::ServerId;
use rustls::pki_types::CertificateDer;
use x509_parser::extensions::GeneralName;

use super::{fault, node_in, node_name, read_pem};
use crate::{Result, Right, Role};

/// A node's alternative name is a host in this domain, which nobody ever looks up.
const DOMAIN: &str = ".hopbound.invalid";
/// A client has an alternative name for each right, which is a URI that begins so.
const SCHEME: &str = "hopbound:";

/// What a certificate says.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Certificate {
    /// Its common name.
    pub name: String,
    /// What its holder may do.
    pub role: Role,
    /// When it ends.
    pub expires: SystemTime,
}

impl Certificate {
    pub(super) fn parse(der: &[u8]) -> Option<Self> {
        let (_, parsed) = x509_parser::parse_x509_certificate(der).ok()?;
        let (mut node, mut rights) = (None, Vec::new());
        let names = parsed.subject_alternative_name().ok()?;
        for name in names.iter().flat_map(|names| &names.value.general_names) {
            match name {
                GeneralName::DNSName(host) => {
                    node = node.or(host.strip_suffix(DOMAIN).and_then(node_in));
                }
                GeneralName::URI(uri) => {
                    rights.extend(Right::ALL.into_iter().find(|&right| right_uri(right) == *uri));
                }
                _ => {}
            }
        }
        let name = parsed.subject().iter_common_name().find_map(|name| name.as_str().ok());
        let seconds = parsed.validity().not_after.timestamp().try_into().unwrap_or(0);
        Some(Self {
            name: name.unwrap_or_default().into(),
            role: node.map_or(Role::Client(rights), Role::Node),
            expires: UNIX_EPOCH + Duration::from_secs(seconds),
        })
    }

    /// The first certificate of a file, and all of them as they are encoded.
    pub(super) fn read(path: &Path) -> Result<(Self, Vec<CertificateDer<'static>>)> {
        let chain: Vec<CertificateDer<'_>> = read_pem(path, "certificate")?;
        let first = Self::parse(&chain[0]).ok_or_else(|| fault(path, "it is damaged"))?;
        Ok((first, chain))
    }
}

pub(super) fn host_name(server: ServerId) -> String {
    node_name(server) + DOMAIN
}

/// The server whose [`host_name`] is quoted in `text`.
pub(super) fn server_in(text: &str) -> Option<ServerId> {
    text.split('"').find_map(|host| node_in(host.strip_suffix(DOMAIN)?))
}

pub(super) fn right_uri(right: Right) -> String {
    format!("{SCHEME}{right}")
}
