//! Mutual TLS 1.3, with the certificates of one folder. `docs/access.md` is the manual.
//!
//! A certificate names a server's number and not its address, so a server can move. Sessions are
//! never resumed, so each connection shows a certificate that is good at that moment.

mod authority;
mod certificate;
mod credentials;
mod pem;
mod revocation;
mod session;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use hopbound_graph::ServerId;
use parking_lot::Mutex;

use crate::{Error, Result};
pub use authority::Authority;
pub use certificate::Certificate;
pub(crate) use credentials::Credentials;
pub(crate) use pem::read_pem;
pub(crate) use session::{Scratch, Session};

/// Names a client's certificate, and overrides the cluster file.
const IDENTITY_VARIABLE: &str = "HOPBOUND_IDENTITY";
/// A new connection has the files read again if they were last read longer ago than this.
const FRESH_FOR: Duration = Duration::from_secs(1);
/// The name of the CA's own certificate and key.
const CA: &str = "ca";
const REVOKED: &str = "revoked.crl";

#[derive(Debug, Clone)]
struct Loaded {
    credentials: Arc<Credentials>,
    /// When the files were last looked at.
    at: Instant,
    /// What was amiss then, which is logged only once.
    warnings: Vec<String>,
    /// Whether they were no good, so that the credentials are from earlier ones.
    has_reload_failed: bool,
}

/// How a node's certificates are.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
#[doc(hidden)]
pub struct TlsStatus {
    /// When the certificate that it shows ends.
    pub expires: SystemTime,
    /// Whether its files are no good, so that it goes by earlier ones.
    pub has_reload_failed: bool,
}

/// A folder of certificates, and what has been read from it.
#[derive(Debug)]
pub(crate) struct Tls {
    pub(crate) dir: PathBuf,
    /// The client that the cluster file names.
    pub(crate) identity: Option<String>,
    /// The client that the program names.
    chosen: Option<String>,
    /// By node, and `None` for the client.
    loaded: Mutex<BTreeMap<Option<ServerId>, Loaded>>,
}

impl Tls {
    pub(crate) fn new(dir: &Path, identity: Option<String>) -> Self {
        let dir = std::path::absolute(dir).unwrap_or_else(|_| dir.into());
        Self { dir, identity, chosen: None, loaded: Mutex::default() }
    }

    pub(crate) fn choosing(&self, name: &str) -> Self {
        Self { chosen: Some(name.into()), ..Self::new(&self.dir, self.identity.clone()) }
    }

    /// Those of `node`, or of the client. Once they have been read, files that are no good are
    /// passed over, since they may be half copied.
    pub(crate) fn credentials(&self, node: Option<ServerId>) -> Result<Arc<Credentials>> {
        let old = self.loaded.lock().get(&node).cloned();
        if let Some(old) = old.as_ref().filter(|old| old.at.elapsed() < FRESH_FOR) {
            return Ok(old.credentials.clone());
        }
        let outcome = self.load(node);
        let has_reload_failed = outcome.is_err();
        let (credentials, warnings) = match (outcome, &old) {
            (Ok((new, warnings)), _) => (Arc::new(new), warnings),
            (Err(error), Some(old)) => {
                (old.credentials.clone(), vec![format!("{error}; the earlier files stay in use")])
            }
            (Err(error), None) => return Err(error),
        };
        let known = old.map(|old| old.warnings).unwrap_or_default();
        for warning in warnings.iter().filter(|warning| !known.contains(warning)) {
            tracing::warn!(server = node, warning, "certificates need attention");
        }
        let loaded = Loaded {
            credentials: credentials.clone(),
            at: Instant::now(),
            warnings,
            has_reload_failed,
        };
        self.loaded.lock().insert(node, loaded);
        Ok(credentials)
    }

    /// Looks at the files of `node` as a new connection would.
    pub(crate) fn status(&self, node: ServerId) -> Option<TlsStatus> {
        let expires = self.credentials(Some(node)).ok()?.expires;
        let has_reload_failed = self.loaded.lock().get(&Some(node))?.has_reload_failed;
        Some(TlsStatus { expires, has_reload_failed })
    }

    fn load(&self, node: Option<ServerId>) -> Result<(Credentials, Vec<String>)> {
        let name = node.map_or_else(|| self.client(), |server| Ok(node_name(server)))?;
        Credentials::load(&self.dir, &name, node)
    }

    fn client(&self) -> Result<String> {
        let variable = || std::env::var(IDENTITY_VARIABLE).ok().filter(|name| !name.is_empty());
        if let Some(name) = self.chosen.clone().or_else(variable).or_else(|| self.identity.clone())
        {
            return Ok(name);
        }
        let mut clients = names(&self.dir, "key")?;
        clients.retain(|name| node_in(name).is_none());
        match &clients[..] {
            [only] => Ok(only.clone()),
            [] => Err(fault(&self.dir, "it has no client's key; `hopbound certs` makes them")),
            _ => Err(Error::Invalid(format!(
                "say which certificate to use: set {IDENTITY_VARIABLE}, or `identity` in the \
                 cluster file's [tls] table, to one of {}",
                clients.join(", ")
            ))),
        }
    }
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is small and builds anywhere"
)]
pub(crate) fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

fn node_name(server: ServerId) -> String {
    format!("node-{server}")
}

fn node_in(name: &str) -> Option<ServerId> {
    name.strip_prefix("node-")?.parse().ok()
}

fn certificate_file(dir: &Path, name: &str) -> PathBuf {
    dir.join(format!("{name}.crt"))
}

fn key_file(dir: &Path, name: &str) -> PathBuf {
    dir.join(format!("{name}.key"))
}

/// The holders that have a file with `extension` in `dir`, in order.
fn names(dir: &Path, extension: &str) -> Result<Vec<String>> {
    let files = dir.read_dir().map_err(|cause| fault(dir, cause))?.flatten();
    let name = |file: std::fs::DirEntry| {
        Some(file.file_name().to_str()?.strip_suffix(extension)?.strip_suffix('.')?.to_owned())
    };
    let mut names = Vec::from_iter(files.filter_map(name).filter(|name| name != CA));
    names.sort_by_key(|name| (node_in(name), name.clone()));
    Ok(names)
}

fn fault(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("{}: {cause}", path.display()))
}
