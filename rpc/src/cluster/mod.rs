//! The address book, which says where each server is dialled, and the cluster file that fills it.

mod etcd;
mod file;
mod gateway;

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound_graph::{MAX_SERVERS, ServerId, Sharding, write_whole};
use parking_lot::{Mutex, RwLock};

use crate::tls::{Credentials, Tls, TlsStatus};
use crate::{Error, Result};
pub use etcd::{Etcd, Lock, Published, Registration};
use file::{ClusterFile, VERSION, contents, decode};

const LOOPBACK: &str = "127.0.0.1";
/// etcd is asked for the servers no more often than this.
const ETCD_PAUSE: Duration = Duration::from_millis(900);

type Addresses = BTreeMap<ServerId, String>;

#[derive(Debug, Default)]
struct Book {
    listed: RwLock<Addresses>,
    /// Those in etcd, which go before the listed ones.
    registered: RwLock<Addresses>,
    learnt: RwLock<Addresses>,
    /// With when it was last asked for them.
    etcd: Option<(Etcd, Mutex<Instant>)>,
    /// Why it did not answer then.
    etcd_fault: RwLock<Option<Error>>,
    /// The file, and what it held when it was last read.
    source: Option<(PathBuf, Mutex<Vec<u8>>)>,
}

/// The address of each server. Clones share the addresses, so each sees what another learns.
#[derive(Debug, Clone)]
pub struct Cluster {
    book: Arc<Book>,
    tls: Option<Arc<Tls>>,
    /// The round trip that a proxy adds between the nodes, so that measurements can say so.
    #[doc(hidden)]
    pub emulated_delay: Option<Duration>,
}

impl Cluster {
    /// The servers at `addresses`, numbered from 0. Each is `HOST:PORT`, or a port on loopback.
    pub fn new(addresses: impl IntoIterator<Item = impl ToString>) -> Result<Self> {
        Self::from_pairs((0..=ServerId::MAX).zip(addresses))
    }

    /// These servers at these addresses. Their numbers can have gaps.
    pub fn from_pairs(pairs: impl IntoIterator<Item = (ServerId, impl ToString)>) -> Result<Self> {
        let book = Book { listed: addresses(pairs)?.into(), ..Book::default() };
        Ok(Self { book: Arc::new(book), tls: None, emulated_delay: None })
    }

    /// Reads a cluster file. If that names an etcd, this asks it for the servers, and falls back on
    /// those that it last had.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let bytes = contents(path)?;
            let file = ClusterFile::parse(&decode(&bytes)?)?;
            let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
            let listed = file.addresses()?.into();
            let tls =
                file.tls.map(|tls| Tls::new(&path.with_file_name("").join(tls.dir), tls.identity));
            let etcd =
                file.etcd.map(|table| Etcd::new(table, &path.with_file_name(""))).transpose()?;
            let cached = etcd.as_ref().map(Etcd::cached).unwrap_or_default();
            let (registered, fault) = match etcd.as_ref().map(|etcd| etcd.servers(cached.clone())) {
                Some(Err(fault @ Error::Refused(_))) => (cached, Some(fault)),
                other => (other.transpose()?.unwrap_or_default(), None),
            };
            let (registered, etcd) =
                (registered.into(), etcd.map(|own| (own, Instant::now().into())));
            let source = Some((path, bytes.into()));
            Ok(Self {
                book: Arc::new(Book {
                    listed,
                    registered,
                    etcd,
                    etcd_fault: fault.into(),
                    source,
                    ..Book::default()
                }),
                tls: tls.map(Arc::new),
                emulated_delay: file.emulated_delay_micros.map(Duration::from_micros),
            })
        };
        read().map_err(|error: Error| Error::Invalid(format!("{}: {error}", path.display())))
    }

    /// The same servers, spoken to by TLS with the certificates in `dir`, as a `[tls]` table has it.
    pub fn with_tls(self, dir: &Path) -> Self {
        Self { tls: Some(Arc::new(Tls::new(dir, None))), ..self }
    }

    /// Has clients show the certificate `name`, whatever the file and `HOPBOUND_IDENTITY` say.
    /// Without TLS it changes nothing.
    pub fn with_identity(self, name: &str) -> Self {
        Self { tls: self.tls.map(|tls| Arc::new(tls.choosing(name))), ..self }
    }

    /// The etcd that its file names.
    #[doc(hidden)]
    pub fn etcd(&self) -> Option<&Etcd> {
        self.book.etcd.as_ref().map(|own| &own.0)
    }

    /// Whether connections are encrypted, and both sides show certificates.
    pub(crate) fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// With TLS, what `node` shows, or else a client.
    pub(crate) fn credentials(&self, node: Option<ServerId>) -> Result<Option<Arc<Credentials>>> {
        self.tls.as_ref().map(|tls| tls.credentials(node)).transpose()
    }

    /// With TLS, how the certificates of `node` are.
    #[doc(hidden)]
    pub fn tls_status(&self, node: ServerId) -> Option<TlsStatus> {
        self.tls.as_ref()?.status(node)
    }

    /// Takes the file's addresses anew if it has changed, and says whether it did. The old ones stay
    /// if the file cannot be read or understood, as while somebody edits it. Those in etcd are
    /// fetched in the background.
    pub fn reload(&self) -> bool {
        if let Some((etcd, asked)) = &self.book.etcd
            && let Some(mut asked) = asked.try_lock().filter(|asked| asked.elapsed() > ETCD_PAUSE)
        {
            let (etcd, book) = (etcd.clone(), self.book.clone());
            *asked = Instant::now();
            let fetch = move || {
                let remembered = book.registered.read().clone();
                let outcome =
                    etcd.servers(remembered).map(|servers| *book.registered.write() = servers);
                *book.etcd_fault.write() = outcome.err();
            };
            _ = std::thread::Builder::new().name("etcd".into()).spawn(fetch);
        }
        let Some((path, seen)) = &self.book.source else { return false };
        let mut seen = seen.lock();
        // Two edits can have the same length and time, so the bytes are compared.
        let Some(bytes) = contents(path).ok().filter(|bytes| *bytes != *seen) else { return false };
        let listed = decode(&bytes).and_then(|text| ClusterFile::parse(&text)?.addresses());
        *seen = bytes;
        listed.map(|listed| *self.book.listed.write() = listed).is_ok()
    }

    /// Takes note of an address, which counts for as long as `server` is not listed.
    #[doc(hidden)]
    pub fn learn(&self, server: ServerId, address: &str) -> Result<()> {
        let learnt = addresses([(server, address)])?;
        self.book.learnt.write().extend(learnt);
        Ok(())
    }

    /// Writes a cluster file, which appears whole or not at all.
    pub fn write(&self, path: &Path) -> hopbound_graph::Result<()> {
        let mut text = format!("version = {VERSION}\n");
        if let Some(delay) = self.emulated_delay {
            _ = writeln!(text, "emulated_delay_micros = {}", delay.as_micros());
        }
        if let Some(tls) = &self.tls {
            _ = writeln!(text, "\n[tls]\ndir = {}", toml::Value::from(&*tls.dir.to_string_lossy()));
            if let Some(identity) = &tls.identity {
                _ = writeln!(text, "identity = {}", toml::Value::from(&**identity));
            }
        }
        if let Some(table) = self.etcd().and_then(|etcd| toml::to_string(&etcd.0.table).ok()) {
            _ = write!(text, "\n[etcd]\n{table}");
        }
        for (id, address) in self.all() {
            _ = writeln!(text, "\n[[server]]\nid = {id}\naddress = {}", toml::Value::from(address));
        }
        write_whole(path, |draft| {
            std::fs::write(draft, text).map_err(hopbound_graph::Error::file(path))
        })
    }

    fn all(&self) -> Addresses {
        let mut all = self.book.learnt.read().clone();
        all.extend(self.book.listed.read().clone());
        all.extend(self.book.registered.read().clone());
        all
    }

    /// The servers that have an address, ascending. There can be none only with etcd.
    pub fn members(&self) -> Vec<ServerId> {
        self.all().into_keys().collect()
    }

    /// Where `server` is dialled.
    pub fn address(&self, server: ServerId) -> Result<String> {
        let find = |book: &RwLock<Addresses>| book.read().get(&server).cloned();
        let Book { registered, listed, learnt, .. } = &*self.book;
        let address = [registered, listed, learnt].into_iter().find_map(find);
        address.ok_or_else(|| Error::Invalid(self.lack(&format!("server {server}"))))
    }

    /// Says that `what` is not known, and why.
    fn lack(&self, what: &str) -> String {
        match (self.etcd(), &*self.book.etcd_fault.read()) {
            (None, _) => format!("the cluster file has no {what}"),
            (Some(_), None) => format!("etcd has no {what}"),
            (Some(_), Some(fault)) => format!("no {what} is known, and {fault}"),
        }
    }

    /// Why it has no server at all.
    pub(crate) fn emptiness(&self) -> Error {
        let down = self.etcd().and_then(|etcd| etcd.registrations().err());
        down.unwrap_or_else(|| Error::Refused("no server has registered in etcd".into()))
    }

    /// The same, with another look at the file for a server that is not known.
    pub(crate) fn find(&self, server: ServerId) -> Result<String> {
        self.address(server).or_else(|_| {
            self.reload();
            self.address(server)
        })
    }

    /// The address of `server`, if another look at the file gives one other than `tried`.
    pub(crate) fn moved(&self, server: ServerId, tried: &str) -> Option<String> {
        self.reload();
        self.address(server).ok().filter(|address| address != tried)
    }

    /// Checks that each server of a plan has an address. Others may be joining, or have left.
    #[doc(hidden)]
    pub fn check_members(&self, sharding: &Sharding) -> Result<()> {
        match sharding.members().find(|&server| self.find(server).is_err()) {
            None => Ok(()),
            Some(server) => Err(Error::Invalid(format!(
                "the plan has a server {server}, and {}",
                self.lack("address for it")
            ))),
        }
    }
}

fn addresses(pairs: impl IntoIterator<Item = (ServerId, impl ToString)>) -> Result<Addresses> {
    let (mut addresses, fail) = (Addresses::new(), |message| Err(Error::Invalid(message)));
    for (id, address) in pairs {
        if usize::from(id) >= MAX_SERVERS {
            return fail(format!("a server's number is below {MAX_SERVERS}, and {id} is not"));
        }
        if addresses.insert(id, complete(&address.to_string())?).is_some() {
            return fail(format!("server {id} is listed twice"));
        }
    }
    if addresses.is_empty() {
        return fail(format!("a cluster has 1 to {MAX_SERVERS} servers, not 0"));
    }
    Ok(addresses)
}

/// `HOST:PORT`, with loopback for a host that is left out.
fn complete(address: &str) -> Result<String> {
    let (host, port) = address.trim().rsplit_once(':').unwrap_or(("", address.trim()));
    match port.parse::<u16>() {
        Ok(port) => Ok(format!("{}:{port}", if host.is_empty() { LOOPBACK } else { host })),
        Err(_) => Err(Error::Invalid(format!("the address {address:?} is not HOST:PORT"))),
    }
}

/// Listens on `HOST:PORT`, or on loopback if `address` is only a port. Port 0 takes a free one.
pub fn listen(address: &str) -> Result<TcpListener> {
    /// Hundreds of clients may connect at once, and one that finds no room waits a second.
    const BACKLOG: i32 = 4096;

    let address = complete(address)?;
    let listener = TcpListener::bind(&address).and_then(|listener| {
        rustix::net::listen(&listener, BACKLOG)?;
        Ok(listener)
    });
    listener.map_err(|cause| Error::Invalid(format!("cannot listen on {address}: {cause}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clones_follow_the_file_and_fall_back_on_what_was_learnt() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("cluster.toml");
        Cluster::from_pairs([(0, "a:1"), (2, "c:1")]).unwrap().write(&path).unwrap();
        let cluster = Cluster::read(&path).unwrap();
        let (clone, four) = (cluster.clone(), Sharding::hash(4).unwrap());
        assert_eq!(clone.members(), [0, 2]);
        cluster.check_members(&four.with_members(&[2]).unwrap()).unwrap();
        assert!(cluster.check_members(&four).unwrap_err().to_string().contains("server 1"));

        cluster.learn(2, "x:1").unwrap();
        cluster.learn(3, "d:1").unwrap();
        assert_eq!([2, 3].map(|id| clone.address(id).unwrap()), ["c:1", "d:1"]);
        std::fs::write(&path, "[[serv").unwrap();
        assert!(!cluster.reload() && clone.members() == [0, 2, 3]);
        Cluster::new(["a:2", "b:2"]).unwrap().write(&path).unwrap();
        cluster.check_members(&four).unwrap();
        assert_eq!([0, 2].map(|id| clone.address(id).unwrap()), ["a:2", "x:1"]);
    }
}
