//! A small CA in a folder, which issues, renews and revokes a cluster's certificates.

use std::collections::BTreeSet;
use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use hopbound_graph::{ServerId, write_whole};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose, PublicKeyData,
    RevokedCertParams, SanType,
};
use x509_parser::prelude::{FromDer, ParsedExtension, SubjectPublicKeyInfo, X509Certificate};

use super::certificate::{host_name, right_uri};
use super::pem::encode_pem;
use super::revocation::read_lists;
use super::{CA, Certificate, REVOKED, certificate_file, fault, key_file, names, node_name};
use crate::{Error, Result, Right, Role};

/// Has a line for each certificate ever issued, so that renewed ones can be revoked too.
const ISSUED: &str = "issued.txt";
const CA_LIFE: Duration = Duration::from_secs(20 * 365 * 24 * 3600);
/// Certificates begin this long ago, for hosts whose clocks are behind.
const SKEW: Duration = Duration::from_secs(3600);
/// X.509's limit for a common name.
const LONGEST_NAME: usize = 64;
const PUBLIC: u32 = 0o644;
const SECRET: u32 = 0o600;

/// A folder with a CA's certificate and key. A holder `NAME` has `NAME.crt` and `NAME.key` there.
pub struct Authority {
    dir: PathBuf,
    issuer: Issuer<'static, KeyPair>,
    /// How its certificate identifies its key.
    key_id: Vec<u8>,
}

impl Authority {
    /// Whether `dir` has a CA, or a part of one.
    pub fn is_at(dir: &Path) -> bool {
        certificate_file(dir, CA).exists() || key_file(dir, CA).exists()
    }

    /// Makes a new CA in `dir`, which must have none.
    pub fn create(dir: &Path) -> Result<Self> {
        if Self::is_at(dir) {
            return Err(fault(dir, "it has a CA already"));
        }
        // A name of its own lets a stranger's certificate be told from a forged one.
        let name = format!("Hopbound CA {:08x}", serial()? as u32);
        let mut params = params(&name, SystemTime::now() + CA_LIFE);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = KeyPair::generate().map_err(failed)?;
        let certificate = params.self_signed(&key).map_err(failed)?;
        save(&key_file(dir, CA), &key.serialize_pem(), SECRET)?;
        save(&certificate_file(dir, CA), &certificate.pem(), PUBLIC)?;
        Self::open(dir)
    }

    /// The CA in `dir`.
    pub fn open(dir: &Path) -> Result<Self> {
        let (path, key_path) = (certificate_file(dir, CA), key_file(dir, CA));
        let (roots, key) = (Certificate::read(&path)?.1, read_key(&key_path)?);
        let own = roots.iter().find_map(|root| {
            let (_, parsed) = x509_parser::parse_x509_certificate(root).ok()?;
            let key_id =
                parsed.iter_extensions().find_map(|field| match field.parsed_extension() {
                    ParsedExtension::SubjectKeyIdentifier(id) => Some(id.0.to_vec()),
                    _ => None,
                });
            (parsed.public_key().raw == key.subject_public_key_info()).then_some((root, key_id))
        });
        let (root, key_id) = own
            .ok_or_else(|| fault(&key_path, format!("it is not the key of {}", path.display())))?;
        let issuer = Issuer::from_ca_cert_der(root, key).map_err(|cause| fault(&path, cause))?;
        Ok(Self { dir: dir.into(), issuer, key_id: key_id.unwrap_or_default() })
    }

    /// The holders' certificates in `dir`. This needs no key.
    pub fn list(dir: &Path) -> Result<Vec<Certificate>> {
        let read = |name: &String| Ok(Certificate::read(&certificate_file(dir, name))?.0);
        names(dir, "crt")?.iter().map(read).collect()
    }

    /// Makes a key and a certificate for `server`, unless it has them. Says whether it did.
    pub fn add_node(&self, server: ServerId, expires: SystemTime) -> Result<bool> {
        self.add(&node_name(server), &Role::Node(server), expires)
    }

    /// The same for a client. One that is there with other rights is an error.
    pub fn add_client(&self, name: &str, rights: &[Right], expires: SystemTime) -> Result<bool> {
        let is_fit = |letter: char| letter.is_ascii_alphanumeric() || "-_.@".contains(letter);
        if !name.starts_with(|first: char| first.is_ascii_alphanumeric())
            || name.len() > LONGEST_NAME
            || !name.chars().all(is_fit)
        {
            return Err(Error::Invalid(format!(
                "a client's name has up to {LONGEST_NAME} letters, digits and - _ . @, and begins \
                 with a letter or a digit, unlike {name:?}"
            )));
        }
        if name.eq_ignore_ascii_case(CA) || name.to_ascii_lowercase().starts_with("node-") {
            return Err(Error::Invalid(format!("the name {name:?} is kept for the CA or a node")));
        }
        let rights = Right::ALL.into_iter().filter(|right| rights.contains(right));
        self.add(name, &Role::Client(rights.collect()), expires)
    }

    fn add(&self, name: &str, role: &Role, expires: SystemTime) -> Result<bool> {
        let path = certificate_file(&self.dir, name);
        if path.exists() {
            let is_alike = Certificate::read(&path)?.0.role == *role;
            let other = || fault(&path, "it is there with other rights; revoke it first");
            return is_alike.then_some(false).ok_or_else(other);
        }
        let key = KeyPair::generate().map_err(failed)?;
        save(&key_file(&self.dir, name), &key.serialize_pem(), SECRET)?;
        self.sign(name, role, &key, expires).map(|()| true)
    }

    /// Replaces the certificate of `name` by one that ends at another time. The key stays, so only
    /// one file changes, and it is no secret.
    pub fn renew(&self, name: &str, expires: SystemTime) -> Result<()> {
        let path = certificate_file(&self.dir, name);
        let (old, chain) = Certificate::read(&path)?;
        let serials = self.serials(name)?;
        // Or a file that was put there would be signed with whatever rights it claims.
        let is_own = |old: &X509Certificate<'_>| {
            self.is_signer(|key| old.verify_signature(Some(key)).is_ok())
                && serials.last().is_some_and(|last| last.to_be_bytes() == old.raw_serial())
        };
        let key = x509_parser::parse_x509_certificate(&chain[0])
            .ok()
            .filter(|(_, old)| is_own(old))
            .and_then(|(_, old)| rcgen::SubjectPublicKeyInfo::from_der(old.public_key().raw).ok());
        let key = key.ok_or_else(|| {
            fault(&path, "it is not the last that this CA issued under that name")
        })?;
        self.sign(name, &old.role, &key, expires)
    }

    /// Whether a signature `verifies` under this CA's key.
    fn is_signer(&self, verifies: impl FnOnce(&SubjectPublicKeyInfo<'_>) -> bool) -> bool {
        let own = self.issuer.key().subject_public_key_info();
        SubjectPublicKeyInfo::from_der(&own).is_ok_and(|(_, key)| verifies(&key))
    }

    fn sign(
        &self,
        name: &str,
        role: &Role,
        key: &impl PublicKeyData,
        expires: SystemTime,
    ) -> Result<()> {
        let (mut params, serial) = (params(name, expires), serial()?);
        params.serial_number = Some(serial.to_be_bytes().to_vec().into());
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        let names: Result<_, _> = match role {
            Role::Node(server) => {
                params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
                host_name(*server).try_into().map(|host| vec![SanType::DnsName(host)])
            }
            Role::Client(rights) => {
                rights.iter().map(|&right| right_uri(right).try_into().map(SanType::URI)).collect()
            }
        };
        params.subject_alt_names = names.map_err(failed)?;
        let certificate = params.signed_by(key, &self.issuer).map_err(failed)?;

        let path = self.dir.join(ISSUED);
        let noted =
            OpenOptions::new().append(true).create(true).open(&path).and_then(|mut file| {
                file.write_all(format!("{serial:032x} {name}\n").as_bytes())?;
                file.sync_all()
            });
        noted.map_err(|cause| fault(&path, cause))?;
        save(&certificate_file(&self.dir, name), &certificate.pem(), PUBLIC)
    }

    /// Adds every certificate that `name` has had to the revocation list, and removes its files.
    /// Several lists of this CA become one, and those of other CAs stay as they are.
    pub fn revoke(&self, name: &str) -> Result<()> {
        let (path, now) = (self.dir.join(REVOKED), SystemTime::now());
        let entry = |serial: &[u8], revocation_time| RevokedCertParams {
            serial_number: serial.to_vec().into(),
            revocation_time,
            reason_code: None,
            invalidity_date: None,
        };
        let (mut revoked, mut foreign_lists) = (Vec::new(), String::new());
        for der in read_lists(&path)? {
            let (_, old) =
                x509_parser::parse_x509_crl(&der).map_err(|cause| fault(&path, cause))?;
            if self.is_signer(|key| old.verify_signature(key).is_ok()) {
                let earlier = old.iter_revoked_certificates();
                revoked.extend(
                    earlier.map(|old| entry(old.raw_serial(), old.revocation_date.to_datetime())),
                );
            } else {
                foreign_lists += &encode_pem("X509 CRL", &der);
            }
        }
        let serials = self.serials(name)?;
        revoked.extend(serials.iter().map(|serial| entry(&serial.to_be_bytes(), now.into())));
        let mut seen = BTreeSet::new();
        revoked.retain(|entry| seen.insert(entry.serial_number.to_bytes()));
        let list = CertificateRevocationListParams {
            this_update: now.into(),
            next_update: (now + CA_LIFE).into(),
            crl_number: (revoked.len() as u64).into(),
            issuing_distribution_point: None,
            revoked_certs: revoked,
            key_identifier_method: rcgen::KeyIdMethod::PreSpecified(self.key_id.clone()),
        };
        let list = list.signed_by(&self.issuer).and_then(|list| list.pem()).map_err(failed)?;
        save(&path, &(list + &foreign_lists), PUBLIC)?;
        let files = [certificate_file(&self.dir, name), key_file(&self.dir, name)];
        let mut present = files.iter().filter(|file| file.exists());
        present.try_for_each(|file| std::fs::remove_file(file).map_err(|cause| fault(file, cause)))
    }

    /// Those of all the certificates that `name` has had, which is at least one.
    fn serials(&self, name: &str) -> Result<Vec<u128>> {
        let path = self.dir.join(ISSUED);
        let text = std::fs::read_to_string(&path).map_err(|cause| fault(&path, cause))?;
        let lines = text.lines().filter_map(|line| line.split_once(' '));
        let serials =
            lines.filter(|line| line.1 == name).map(|line| u128::from_str_radix(line.0, 16));
        match serials.collect::<Result<Vec<_>, _>>().map_err(|cause| fault(&path, cause))? {
            none if none.is_empty() => {
                Err(fault(&self.dir, format!("its CA has issued no {name:?}")))
            }
            serials => Ok(serials),
        }
    }
}

fn params(name: &str, expires: SystemTime) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = (SystemTime::now().min(expires) - SKEW).into();
    params.not_after = expires.into();
    params
}

/// A random number that is encoded in just 16 bytes, with neither a sign nor a leading zero.
fn serial() -> Result<u128> {
    let mut bytes = [0; 16];
    let random = super::provider().secure_random;
    random.fill(&mut bytes).map_err(|_| failed("the system gives no random bytes"))?;
    Ok(u128::from_be_bytes(bytes) >> 2 | 1 << 126)
}

fn read_key(path: &Path) -> Result<KeyPair> {
    let text = std::fs::read_to_string(path)
        .map_err(|cause| fault(path, format!("cannot read the CA's key: {cause}")))?;
    KeyPair::from_pem(&text).map_err(|cause| fault(path, cause))
}

fn save(path: &Path, text: &str, mode: u32) -> Result<()> {
    let written = write_whole(path, |draft| {
        let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(draft);
        let written = file.and_then(|mut file| {
            file.write_all(text.as_bytes())?;
            file.sync_all()
        });
        written.map_err(hopbound_graph::Error::file(path))
    });
    written.map_err(|cause| Error::Invalid(cause.to_string()))
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("cannot make the certificate: {cause}"))
}
