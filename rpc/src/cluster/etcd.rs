//! What a cluster keeps in etcd: its servers' addresses, its epoch, and the lock for `apply`.
//!
//! No query or write waits for etcd. Each process keeps the addresses that it last got, in memory
//! and in the user's cache folder. They also stand in for those that an emptied etcd has lost.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;
use serde::{Deserialize, Serialize};
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::gateway::{Entry, Gateway, Table, encode, entries, number};
use super::{Addresses, Cluster, addresses, complete};
use crate::{Catalog, Error, Result};

const VERSION: u32 = 1;
/// How long an endpoint gets for a read that something else can stand in for, and for the rest.
const GLANCE: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(3);
/// The lock of a process that has died is free after this.
const LEASE: Duration = Duration::from_secs(5);

/// The etcd that a cluster file names.
#[derive(Debug, Clone)]
pub struct Etcd(pub(super) Arc<Gateway>);

/// What the lead has last published of its cluster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Published {
    version: u32,
    /// The cluster's [origin](Catalog::origin), in 16 hexadecimal digits.
    pub origin: String,
    /// The id of its plan, likewise.
    pub plan: String,
    /// That plan's epoch.
    pub epoch: u64,
    /// That plan's servers.
    pub members: Vec<ServerId>,
}

impl From<&Catalog> for Published {
    fn from(catalog: &Catalog) -> Self {
        let [origin, plan] = [catalog.origin, catalog.plan].map(|id| format!("{id:016x}"));
        Self {
            version: VERSION,
            origin,
            plan,
            epoch: catalog.epoch,
            members: catalog.sharding.members().collect(),
        }
    }
}

/// A server's entry in etcd.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[doc(hidden)]
pub struct Registration {
    /// Where it is dialled.
    pub address: String,
    /// etcd's revision when that was written, which is above 0.
    pub revision: u64,
}

/// The lock for `apply`. It is kept alive until it is dropped.
pub struct Lock(Option<(Sender<()>, JoinHandle<()>)>);

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

impl Etcd {
    pub(super) fn new(table: Table, dir: &Path) -> Result<Self> {
        Gateway::new(table, dir).map(|gateway| Self(Arc::new(gateway)))
    }

    fn cache(&self) -> Option<PathBuf> {
        let folder = |name| std::env::var_os(name).filter(|own| !own.is_empty()).map(PathBuf::from);
        let dir = folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")))?;
        let name =
            xxh3_64(format!("{:?} {}", self.0.table.endpoints, self.0.table.prefix).as_bytes());
        Some(dir.join(format!("hopbound/etcd-{name:016x}.toml")))
    }

    /// The servers that have registered.
    #[doc(hidden)]
    pub fn registrations(&self) -> Result<BTreeMap<ServerId, Registration>> {
        // A member that has lost its quorum still answers a read of this kind.
        let range = json!({ "key": self.0.key("servers/"), "range_end": self.0.key("servers0"), "serializable": true });
        let mut servers = BTreeMap::new();
        for Entry { key, value, revision } in entries(&self.0.call("kv/range", &range, GLANCE)?) {
            let server = key.rsplit('/').next().and_then(|name| name.parse().ok());
            let server =
                server.ok_or_else(|| Error::Invalid("its name is no server's number".into()));
            let entry = server.and_then(|server| addresses([(server, value)]));
            let entry =
                entry.map_err(|cause| Error::Invalid(format!("etcd's key {key:?}: {cause}")))?;
            for (server, address) in entry {
                servers.insert(server, Registration { address, revision });
            }
        }
        Ok(servers)
    }

    /// The addresses of those servers, and of the `remembered` ones that etcd has only lost. A
    /// server is known to have left once members are published and it is none of them.
    pub(super) fn servers(&self, mut remembered: Addresses) -> Result<Addresses> {
        let registered = self.registrations()?;
        remembered.retain(|server, _| !registered.contains_key(server));
        if !remembered.is_empty()
            && let Some(text) = self.state()?
            && let Ok(Published { members, .. }) = serde_json::from_str(&text)
        {
            remembered.retain(|server, _| members.contains(server));
        }
        let mut servers = remembered;
        servers.extend(registered.into_iter().map(|(server, entry)| (server, entry.address)));
        if let Some(path) = self.cache().filter(|_| servers != self.cached()) {
            // Without it, only a start while etcd is down suffers.
            _ = Cluster::from_pairs(servers.clone()).map(|known| known.write(&path));
        }
        Ok(servers)
    }

    /// Those that were last seen on this machine.
    pub(super) fn cached(&self) -> Addresses {
        self.cache()
            .and_then(|path| Cluster::read(&path).ok())
            .map(|known| known.all())
            .unwrap_or_default()
    }

    fn put(&self, name: &str, value: &str) -> Result<()> {
        self.0
            .call("kv/put", &json!({ "key": self.0.key(name), "value": encode(value) }), PATIENCE)
            .map(drop)
    }

    /// Says where `server` is dialled.
    pub fn register(&self, server: ServerId, address: &str) -> Result<()> {
        addresses([(server, address)])?
            .values()
            .try_for_each(|own| self.put(&format!("servers/{server}"), own))
    }

    /// The same, if its entry is still of `revision`, which is 0 for none. Returns the new entry.
    #[doc(hidden)]
    pub fn register_if_unchanged(
        &self,
        server: ServerId,
        address: &str,
        revision: u64,
    ) -> Result<Option<Registration>> {
        let (key, address) = (self.0.key(&format!("servers/{server}")), complete(address)?);
        let swap = json!({
            "compare": [{ "key": key, "target": "MOD", "mod_revision": revision }],
            "success": [{ "request_put": { "key": key, "value": encode(&address) } }],
        });
        let reply = self.0.call("kv/txn", &swap, PATIENCE)?;
        let revision = number(&reply["header"]["revision"]);
        Ok((reply["succeeded"] == true).then_some(Registration { address, revision }))
    }

    /// Forgets the address of a server that has left.
    pub fn unregister(&self, server: ServerId) -> Result<()> {
        let key = self.0.key(&format!("servers/{server}"));
        self.0.call("kv/deleterange", &json!({ "key": key }), PATIENCE).map(drop)
    }

    /// Publishes the cluster's epoch and members.
    pub fn publish(&self, state: &Published) -> Result<()> {
        self.put("state", &json!(state).to_string())
    }

    fn state(&self) -> Result<Option<String>> {
        let range = json!({ "key": self.0.key("state"), "serializable": true });
        Ok(entries(&self.0.call("kv/range", &range, GLANCE)?).next().map(|entry| entry.value))
    }

    /// What was last published, if anything was. The error is [`Error::Invalid`] if that is of
    /// another cluster than the one of this `origin`.
    pub fn published(&self, origin: u64) -> Result<Option<Published>> {
        let Some(text) = self.state()? else { return Ok(None) };
        let fail = |what: &str| {
            Err(Error::Invalid(format!("etcd's prefix {:?} {what}", self.0.table.prefix)))
        };
        match serde_json::from_str::<Published>(&text) {
            Ok(state) if state.version == VERSION && state.origin == format!("{origin:016x}") => {
                Ok(Some(state))
            }
            Ok(Published { version: VERSION, .. }) => {
                fail("belongs to another cluster; choose another, or delete its keys")
            }
            _ => fail(&format!(
                "has a state that is not of version {VERSION}, which this Hopbound reads"
            )),
        }
    }

    /// Takes the lock for `apply`, with a `note` of what for. It waits for that of a process which
    /// has died; the error is [`Error::Refused`] if a living one has it, or if etcd is down.
    pub fn lock(&self, note: &str) -> Result<Lock> {
        let (began, key) = (Instant::now(), self.0.key("lock"));
        loop {
            let granted =
                self.0.call("lease/grant", &json!({ "TTL": LEASE.as_secs() }), PATIENCE)?;
            let lease = json!({ "ID": granted["ID"] });
            let take = json!({
                "compare": [{ "key": key, "target": "CREATE", "create_revision": 0 }],
                "success": [{ "request_put": { "key": key, "value": encode(note), "lease": lease["ID"] } }],
                "failure": [{ "request_range": { "key": key } }],
            });
            let reply = self.0.call("kv/txn", &take, PATIENCE)?;
            if reply["succeeded"] == true {
                return self.keep_alive(lease);
            } else if began.elapsed() > LEASE + Duration::from_secs(1) {
                let holder =
                    entries(&reply["responses"][0]["response_range"]).next().unwrap_or_default();
                let message = format!(
                    "another apply is under way, and has the lock in etcd for {:?}",
                    holder.value
                );
                return Err(Error::Refused(message));
            }
            std::thread::sleep(GLANCE);
        }
    }

    /// A lease that lapses meanwhile does no harm, since the lead takes one plan at a time.
    fn keep_alive(&self, lease: serde_json::Value) -> Result<Lock> {
        let ((stop, stopped), gateway) = (mpsc::channel(), self.0.clone());
        let thread = std::thread::Builder::new().name("etcd-lock".into()).spawn(move || {
            while stopped.recv_timeout(LEASE / 5) == Err(RecvTimeoutError::Timeout) {
                _ = gateway.call("lease/keepalive", &lease, LEASE / 5);
            }
            _ = gateway.call("lease/revoke", &lease, LEASE / 5);
        });
        let thread =
            thread.map_err(|cause| Error::Refused(format!("cannot keep the lock: {cause}")))?;
        Ok(Lock(Some((stop, thread))))
    }
}
