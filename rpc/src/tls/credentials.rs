//! One holder's certificate and key, and whom it trusts. Mistakes are found as the files are read,
//! where the message can name the file.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hopbound_graph::ServerId;
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::pki_types::{PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};

use super::certificate::{host_name, read_pem};
use super::session::flaw;
use super::{CA, Certificate, REVOKED, Session, certificate_file, fault, key_file};
use crate::{Result, Role};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// So long before a certificate ends, its node begins to warn.
const NOTICE_DAYS: u32 = 30;

#[derive(Debug)]
pub(crate) struct Credentials {
    dialling: Arc<ClientConfig>,
    answering: Arc<ServerConfig>,
}

impl Credentials {
    /// Reads the files of `name`, which must be those of `node` if there is one. With them
    /// comes what an operator should see to, though it works for now.
    pub(super) fn load(
        dir: &Path,
        name: &str,
        node: Option<ServerId>,
    ) -> Result<(Self, Vec<String>)> {
        let provider = Arc::new(super::provider());
        let (ca_path, list_path) = (certificate_file(dir, CA), dir.join(REVOKED));
        let mut roots = RootCertStore::empty();
        for root in read_pem(&ca_path, "CA's certificate")? {
            roots.add(root).map_err(|cause| fault(&ca_path, cause))?;
        }
        let lists = match list_path.try_exists() {
            Ok(false) => Vec::new(),
            _ => read_pem(&list_path, "revocation list")?,
        };
        // While one CA replaces another, only one of them may have a list.
        let roots = Arc::new(roots);
        let diallers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let diallers = diallers.with_crls(lists.clone()).allow_unknown_revocation_status().build();
        let diallers = diallers.map_err(|cause| fault(&list_path, cause))?;
        let nodes = WebPkiServerVerifier::builder_with_provider(roots, provider.clone());
        let nodes = nodes.with_crls(lists).allow_unknown_revocation_status().build();
        let nodes = nodes.map_err(|cause| fault(&list_path, cause))?;

        let (path, key_path) = (certificate_file(dir, name), key_file(dir, name));
        let (certificate, chain) = Certificate::read(&path)?;
        if let Err(error) = diallers.verify_client_cert(&chain[0], &chain[1..], UnixTime::now()) {
            return Err(fault(&path, format!("the certificate {}", flaw(&error))));
        }
        if let Some(server) = node.filter(|&server| certificate.role != Role::Node(server)) {
            return Err(fault(&path, format!("the certificate is not that of server {server}")));
        }
        let key: PrivateKeyDer<'_> = read_pem(&key_path, "key")?.remove(0);
        let own = CertifiedKey::from_der(chain, key, &provider).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                fault(&key_path, format!("it is not the key of {}", path.display()))
            }
            _ => fault(&key_path, error),
        })?;
        let own = Arc::new(SingleCertAndKey::from(own));

        let mut dialling = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_webpki_verifier(nodes)
            .with_client_cert_resolver(own.clone());
        dialling.resumption = Resumption::disabled();
        let mut answering = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_client_cert_verifier(diallers)
            .with_cert_resolver(own);
        answering.send_tls13_tickets = 0;
        let warnings = warnings(&certificate, &path, &key_path);
        Ok((Self { dialling: dialling.into(), answering: answering.into() }, warnings))
    }

    /// A session that only `server` can answer.
    pub(crate) fn dial(&self, server: ServerId) -> io::Result<Session> {
        let name = ServerName::try_from(host_name(server)).map_err(io::Error::other)?;
        let connection = ClientConnection::new(self.dialling.clone(), name);
        Ok(Session::new(connection.map_err(io::Error::other)?.into()))
    }

    pub(crate) fn answer(&self) -> io::Result<Session> {
        let connection = ServerConnection::new(self.answering.clone());
        Ok(Session::new(connection.map_err(io::Error::other)?.into()))
    }
}

fn warnings(certificate: &Certificate, path: &Path, key_path: &Path) -> Vec<String> {
    let left = certificate.expires.duration_since(SystemTime::now()).unwrap_or_default();
    let ending = (left < DAY * NOTICE_DAYS).then(|| {
        format!("{} expires within {NOTICE_DAYS} days; `hopbound certs` renews it", path.display())
    });
    let is_open = key_path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0);
    let open = is_open.then(|| format!("every user of this host can read {}", key_path.display()));
    ending.into_iter().chain(open).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Authority;

    #[test]
    fn a_near_end_and_an_open_key_are_warned_of() {
        let dir = tempfile::tempdir().unwrap();
        let warnings = || Credentials::load(dir.path(), "node-0", Some(0)).unwrap().1;
        let authority = Authority::create(dir.path()).unwrap();
        authority.add_node(0, SystemTime::now() + 100 * DAY).unwrap();
        assert_eq!(warnings(), [""; 0]);

        let key = key_file(dir.path(), "node-0");
        std::fs::set_permissions(key, PermissionsExt::from_mode(0o644)).unwrap();
        authority.renew("node-0", SystemTime::now() + DAY).unwrap();
        let [ending, open] = &warnings()[..] else { panic!("{:?}", warnings()) };
        assert!(ending.contains("expires within") && open.contains("every user"));
    }
}
