//! One holder's certificate and key, and whom it trusts. Mistakes are found as the files are read,
//! where the message can name the file.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hopbound_graph::ServerId;
use rustls::client::Resumption;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};

use super::certificate::host_name;
use super::revocation::{Verifier, read_lists};
use super::session::flaw;
use super::{CA, Certificate, REVOKED, Session, certificate_file, fault, key_file, read_pem};
use crate::{Result, Role};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// So long before a certificate ends, its node begins to warn.
const NOTICE_DAYS: u32 = 30;

#[derive(Debug)]
pub(crate) struct Credentials {
    dialling: Arc<ClientConfig>,
    answering: Arc<ServerConfig>,
    /// When the certificate ends.
    pub(super) expires: SystemTime,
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
        let verifier = Verifier::new(roots, read_lists(&list_path)?, &provider);
        let verifier = Arc::new(verifier.map_err(|cause| fault(&list_path, cause))?);

        let (path, key_path) = (certificate_file(dir, name), key_file(dir, name));
        let (certificate, chain) = Certificate::read(&path)?;
        if let Err(error) = verifier.verify_client_cert(&chain[0], &chain[1..], UnixTime::now()) {
            return Err(fault(&path, format!("the certificate {}", flaw(&error))));
        }
        if let Some(server) = node.filter(|&server| certificate.role != Role::Node(server)) {
            return Err(fault(&path, format!("the certificate is not that of server {server}")));
        }
        let warnings = warnings(&certificate, &chain, &path, &key_path);
        let keys: Vec<PrivateKeyDer<'_>> = read_pem(&key_path, "key")?;
        let pairs =
            keys.into_iter().map(|key| CertifiedKey::from_der(chain.clone(), key, &provider));
        let own =
            pairs.reduce(Result::or).expect("the file has a key").map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => {
                    fault(&key_path, format!("it is not the key of {}", path.display()))
                }
                _ => fault(&key_path, error),
            })?;
        let own = Arc::new(SingleCertAndKey::from(own));

        let mut dialling = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(own.clone());
        dialling.resumption = Resumption::disabled();
        let mut answering = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(own);
        answering.send_tls13_tickets = 0;
        let expires = certificate.expires;
        Ok((Self { dialling: dialling.into(), answering: answering.into(), expires }, warnings))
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

fn warnings(
    certificate: &Certificate,
    chain: &[CertificateDer<'_>],
    path: &Path,
    key_path: &Path,
) -> Vec<String> {
    let left = certificate.expires.duration_since(SystemTime::now()).unwrap_or_default();
    let ending = (left < DAY * NOTICE_DAYS).then(|| {
        format!("{} expires within {NOTICE_DAYS} days; `hopbound certs` renews it", path.display())
    });
    let is_open = key_path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0);
    let open = is_open.then(|| format!("every user of this host can read {}", key_path.display()));
    let mut later = chain[1..].iter().filter_map(|der| Certificate::parse(der));
    let doubled = later.any(|other| other.name == certificate.name).then(|| {
        format!(
            "{} has several certificates of one holder, and only the first is used",
            path.display()
        )
    });
    [ending, open, doubled].into_iter().flatten().collect()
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

    #[test]
    fn a_renewed_certificate_behind_the_old_one_is_warned_of() {
        let dir = tempfile::tempdir().unwrap();
        let authority = Authority::create(dir.path()).unwrap();
        authority.add_node(0, SystemTime::now() + 100 * DAY).unwrap();
        let path = certificate_file(dir.path(), "node-0");
        let old = std::fs::read(&path).unwrap();
        authority.renew("node-0", SystemTime::now() + 200 * DAY).unwrap();
        std::fs::write(&path, [old, std::fs::read(&path).unwrap()].concat()).unwrap();
        let warnings = Credentials::load(dir.path(), "node-0", Some(0)).unwrap().1;
        assert!(warnings.concat().ends_with("only the first is used"), "{warnings:?}");
    }
}
