//! Calls to etcd, through the JSON gateway of its version 3 API.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

use crate::tls::read_pem;
use crate::{Error, Result};

/// The `[etcd]` table of a cluster file.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    pub(super) endpoints: Vec<String>,
    #[serde(default = "default_prefix")]
    pub(super) prefix: String,
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
}

fn default_prefix() -> String {
    "/hopbound".into()
}

#[derive(Debug)]
pub(super) struct Gateway {
    /// With absolute paths.
    pub(super) table: Table,
    agent: ureq::Agent,
    /// The endpoint that last answered.
    favourite: AtomicUsize,
}

fn invalid(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("{}: {cause}", path.display()))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|cause| invalid(path, cause))
}

fn certificates(path: &Path) -> Result<Vec<Certificate<'static>>> {
    let found: Vec<CertificateDer<'_>> = read_pem(path, "certificate")?;
    Ok(found.iter().map(|der| Certificate::from_der(der).to_owned()).collect())
}

impl Table {
    fn tls(&self) -> Result<TlsConfig> {
        let fail = |message: &str| Err(Error::Invalid(format!("[etcd] {message}")));
        let has = |scheme| self.endpoints.iter().filter(|own| own.starts_with(scheme)).count();
        if self.endpoints.is_empty() || has("http://") + has("https://") < self.endpoints.len() {
            return fail("needs endpoints such as \"http://10.0.0.9:2379\"");
        } else if has("https://") > 0 && self.ca.is_none() {
            return fail("needs a `ca` for its https endpoints");
        }
        let own = match (&self.cert, &self.key) {
            (Some(cert), Some(path)) => {
                let key =
                    PrivateKey::from_pem(&read(path)?).map_err(|cause| invalid(path, cause))?;
                Some(ClientCert::new_with_certs(&certificates(cert)?, key))
            }
            (None, None) => None,
            _ => return fail("needs both `cert` and `key`, or neither"),
        };
        let roots = self.ca.as_deref().map(certificates).transpose()?.unwrap_or_default();
        let provider = Arc::new(crate::tls::provider());
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider);
        Ok(tls.root_certs(RootCerts::new_with_certs(&roots)).client_cert(own).build())
    }
}

impl Gateway {
    /// The table's paths are relative to `dir`.
    pub(super) fn new(mut table: Table, dir: &Path) -> Result<Self> {
        for path in [&mut table.ca, &mut table.cert, &mut table.key].into_iter().flatten() {
            *path = dir.join(&*path);
        }
        let config = ureq::Agent::config_builder().proxy(None).max_redirects(0);
        // No connection is kept, so none is shared by a process that forks.
        let config =
            config.http_status_as_error(false).max_idle_connections(0).tls_config(table.tls()?);
        Ok(Self { table, agent: config.build().into(), favourite: 0.into() })
    }

    /// The key `name` under the cluster's prefix, as the gateway takes it.
    pub(super) fn key(&self, name: &str) -> String {
        encode(&format!("{}/{name}", self.table.prefix.trim_end_matches('/')))
    }

    /// Asks the endpoints in turn, each for `patience`, until one has an answer.
    pub(super) fn call(&self, route: &str, request: &Value, patience: Duration) -> Result<Value> {
        let (endpoints, first, mut causes) =
            (&self.table.endpoints, self.favourite.load(Relaxed), Vec::new());
        for at in (0..endpoints.len()).map(|turn| (first + turn) % endpoints.len()) {
            match self.ask(&endpoints[at], route, request, patience) {
                Ok(reply) => {
                    self.favourite.store(at, Relaxed);
                    return Ok(reply);
                }
                Err(cause) => causes.push(format!("{}: {cause}", endpoints[at])),
            }
        }
        Err(Error::Refused(format!("etcd does not answer ({})", causes.join("; "))))
    }

    fn ask(
        &self,
        endpoint: &str,
        route: &str,
        request: &Value,
        patience: Duration,
    ) -> Result<Value, String> {
        let post = self.agent.post(format!("{}/v3/{route}", endpoint.trim_end_matches('/')));
        let sent = post.config().timeout_global(Some(patience)).build().send(request.to_string());
        let text = sent
            .and_then(|mut reply| reply.body_mut().read_to_string())
            .map_err(|cause| cause.to_string())?;
        let mut reply: Value = serde_json::from_str(&text).unwrap_or_default();
        // The replies of streams are wrapped.
        if reply.get("result").is_some() {
            reply = reply["result"].take();
        }
        match (reply.get("header"), reply["message"].as_str()) {
            (Some(_), _) => Ok(reply),
            (None, message) => {
                Err(message.unwrap_or("what answers there is not etcd 3.4 or later").into())
            }
        }
    }
}

pub(super) fn encode(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

/// The keys and the values in the reply to a range.
pub(super) fn entries(reply: &Value) -> impl Iterator<Item = [String; 2]> + '_ {
    let text = |field: &Value| {
        let bytes = BASE64_STANDARD.decode(field.as_str().unwrap_or("")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    };
    let entries = reply["kvs"].as_array().into_iter().flatten();
    entries.map(move |entry| [text(&entry["key"]), text(&entry["value"])])
}
