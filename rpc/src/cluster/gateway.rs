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
        let (endpoints, first) = (&self.table.endpoints, self.favourite.load(Relaxed));
        let (mut causes, mut summary) = (Vec::new(), "etcd does not answer");
        for at in (0..endpoints.len()).map(|turn| (first + turn) % endpoints.len()) {
            let endpoint = endpoints[at].trim_end_matches('/');
            let cause = match self.post(endpoint, route, request, patience) {
                Ok(text) if let Some(reply) = accepted(&text) => {
                    self.favourite.store(at, Relaxed);
                    return Ok(reply);
                }
                Ok(text) => {
                    summary = "etcd cannot be used";
                    explain_refusal(&text, || self.version(endpoint, patience))
                }
                Err(cause) => cause.to_string(),
            };
            causes.push(format!("{endpoint}: {cause}"));
        }
        Err(Error::Refused(format!("{summary} ({})", causes.join("; "))))
    }

    fn post(
        &self,
        endpoint: &str,
        route: &str,
        request: &Value,
        patience: Duration,
    ) -> Result<String, ureq::Error> {
        let post = self.agent.post(format!("{endpoint}/v3/{route}"));
        let sent = post.config().timeout_global(Some(patience)).build().send(request.to_string());
        sent?.body_mut().read_to_string()
    }

    /// Any etcd tells its version, with or without its gateway, and to anyone.
    fn version(&self, endpoint: &str, patience: Duration) -> Option<String> {
        let get = self.agent.get(format!("{endpoint}/version"));
        let mut reply = get.config().timeout_global(Some(patience)).build().call().ok()?;
        let reply: Value = serde_json::from_str(&reply.body_mut().read_to_string().ok()?).ok()?;
        reply["etcdserver"].as_str().map(str::to_owned)
    }
}

/// The reply in `text`, if etcd has done what it was asked.
fn accepted(text: &str) -> Option<Value> {
    let mut reply: Value = serde_json::from_str(text).ok()?;
    // The replies of streams are wrapped.
    if reply.get("result").is_some() {
        reply = reply["result"].take();
    }
    reply.get("header").is_some().then_some(reply)
}

/// Why an endpoint has answered with `text`. `version` asks it which etcd it is.
fn explain_refusal(text: &str, version: impl FnOnce() -> Option<String>) -> String {
    /// What etcd says to a caller with no user, and to one that shows a certificate instead.
    const AUTHENTICATION: [&str; 2] = ["user name is empty", "CommonName of client"];

    if AUTHENTICATION.iter().any(|words| text.contains(words)) {
        return "it has authentication on, and Hopbound does not log in as a user; run `etcdctl \
                auth disable`, and guard it with client certificates"
            .into();
    }
    let reply: Value = serde_json::from_str(text).unwrap_or_default();
    if let Some(message) = reply["message"].as_str() {
        return message.into();
    }
    let Some(version) = version() else { return "what answers there is not etcd".into() };
    let numbers = version.split('.').map_while(|number| number.parse::<u32>().ok());
    if numbers.lt([3, 4]) {
        format!("it is etcd {version}, and Hopbound needs 3.4 or later")
    } else if text.starts_with("404") {
        format!("etcd {version} has its JSON gateway off; start it with --enable-grpc-gateway=true")
    } else {
        let start = String::from_iter(text.trim().chars().take(200));
        format!("etcd {version} answers {start:?}")
    }
}

pub(super) fn encode(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

/// A key in etcd.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) key: String,
    pub(super) value: String,
    /// etcd's revision when the key was last written.
    pub(super) revision: u64,
}

/// The gateway writes numbers of 64 bits as text, and leaves out those that are 0.
pub(super) fn number(field: &Value) -> u64 {
    field.as_str().and_then(|digits| digits.parse().ok()).unwrap_or(0)
}

/// The entries in the reply to a range.
pub(super) fn entries(reply: &Value) -> impl Iterator<Item = Entry> + '_ {
    let text = |field: &Value| {
        let bytes = BASE64_STANDARD.decode(field.as_str().unwrap_or("")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    };
    reply["kvs"].as_array().into_iter().flatten().map(move |entry| Entry {
        key: text(&entry["key"]),
        value: text(&entry["value"]),
        revision: number(&entry["mod_revision"]),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_etcd_is_told_from_one_without_its_gateway_and_from_another_server() {
        for (version, cause) in [
            (Some("3.3.27"), "needs 3.4 or later"),
            (Some("3.10.0"), "gateway off"),
            (None, "is not etcd"),
        ] {
            let said = explain_refusal("404 page not found", || version.map(str::to_owned));
            assert!(said.contains(cause), "{said}");
        }
    }
}
