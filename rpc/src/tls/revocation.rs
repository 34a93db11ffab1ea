//! Checks certificates against every revocation list.
//!
//! A verifier of rustls consults only the first list that it has from a certificate's CA. So there
//! is a verifier for each list here, and a certificate must pass them all.

use std::path::Path;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{VerifierBuilderError, WebPkiClientVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

use super::read_pem;

type List = CertificateRevocationListDer<'static>;

/// The lists in a file, which need not exist. A link that leads nowhere is an error.
pub(super) fn read_lists(path: &Path) -> crate::Result<Vec<List>> {
    match path.symlink_metadata() {
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(Vec::new()),
        _ => read_pem(path, "revocation list"),
    }
}

/// Verifies both ends of a connection. Each side has at least one verifier.
#[derive(Debug)]
pub(super) struct Verifier {
    of_clients: Vec<Arc<dyn ClientCertVerifier>>,
    of_servers: Vec<Arc<WebPkiServerVerifier>>,
}

impl Verifier {
    pub(super) fn new(
        roots: RootCertStore,
        lists: Vec<List>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, VerifierBuilderError> {
        let roots = Arc::new(roots);
        let mut verifier = Self { of_clients: Vec::new(), of_servers: Vec::new() };
        for at in 0..lists.len().max(1) {
            let list = || lists.get(at).cloned();
            // A list says nothing of the certificates of another CA.
            let clients =
                WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
            let clients = clients.with_crls(list()).allow_unknown_revocation_status();
            verifier.of_clients.push(clients.build()?);
            let servers =
                WebPkiServerVerifier::builder_with_provider(roots.clone(), provider.clone());
            let servers = servers.with_crls(list()).allow_unknown_revocation_status();
            verifier.of_servers.push(servers.build()?);
        }
        Ok(verifier)
    }
}

impl ClientCertVerifier for Verifier {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        for verifier in &self.of_clients[1..] {
            verifier.verify_client_cert(certificate, intermediates, now)?;
        }
        self.of_clients[0].verify_client_cert(certificate, intermediates, now)
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.of_clients[0].root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.of_clients[0].verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.of_clients[0].verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.of_clients[0].supported_verify_schemes()
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        for verifier in &self.of_servers[1..] {
            verifier.verify_server_cert(certificate, intermediates, name, ocsp_response, now)?;
        }
        self.of_servers[0].verify_server_cert(certificate, intermediates, name, ocsp_response, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.of_servers[0].verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.of_servers[0].verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.of_servers[0].supported_verify_schemes()
    }
}
