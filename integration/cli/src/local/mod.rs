//! A cluster of node processes on this machine.

mod nodes;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use hopbound::{Cluster, Plan, Store};
use hopbound_graph::{Error, Progress, ServerId, Sharding, Source};
use hopbound_planner::PlanId;
use hopbound_rpc::DelayProxy;
use hopbound_store::{Database, Options, Tally};

use crate::input::{Planned, Replacing, Room};
use crate::replicating::Replicating;
use crate::terminal::{Terminal, say};
use crate::{parse, signals};
pub(crate) use nodes::Nodes;

/// So many stores are filled in one pass over the graph. Each has files open and a sort buffer.
const STORES_PER_PASS: usize = 16;

/// How to run the nodes.
#[derive(Args, Clone, Copy)]
pub(crate) struct Settings {
    /// Put a proxy between the nodes that adds this time to each round trip, such as 4ms
    #[arg(long, value_name = "TIME", value_parser = parse::delay)]
    pub(crate) delay: Option<Duration>,
    /// Server K listens on this port plus K [default: free ports]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// Server K serves its metrics on this port plus K, on loopback
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    metrics_port: Option<u16>,
    #[command(flatten)]
    pub(crate) room: Room,
    #[command(flatten)]
    replicating: Replicating,
}

impl Settings {
    /// For a few queries: no delay, free ports and small caches.
    pub(crate) const PLAIN: Self = Self {
        delay: None,
        port: None,
        metrics_port: None,
        room: Room { memory: 32 << 20, queue: None },
        replicating: Replicating::PLAIN,
    };
}

/// The folder of a cluster, which one process at a time may use.
pub(crate) struct Site {
    dir: PathBuf,
    _lock: File,
}

/// A cluster that serves. Its nodes end when it is dropped.
pub(crate) struct Running<'a> {
    pub(crate) cluster: Cluster,
    nodes: &'a Nodes,
    _proxy: Option<DelayProxy>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.nodes.stop();
    }
}

impl Site {
    pub(crate) fn open(dir: &Path) -> Result<Self> {
        std::fs::create_dir_all(dir).map_err(Error::file(dir))?;
        let path = dir.join("up.lock");
        let lock = File::create(&path).map_err(Error::file(&path))?;
        if matches!(lock.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            bail!("{} is in use by another `hopbound up`", dir.display());
        }
        Ok(Self { dir: dir.to_owned(), _lock: lock })
    }

    pub(crate) fn cluster_file(&self) -> PathBuf {
        self.dir.join("cluster.toml")
    }

    pub(crate) fn store(&self, server: ServerId) -> PathBuf {
        self.dir.join(format!("server-{server}"))
    }

    /// For each store that is whole and its server's, its origin and how it stands.
    fn survey(&self, servers: &[ServerId]) -> Result<Vec<Option<(u64, Tally)>>> {
        let look = |&server: &ServerId| {
            let database = Database::create(&self.store(server), &Options::default())?;
            let manifest = database.manifest()?.filter(|manifest| manifest.server == server);
            Ok(manifest.map(|manifest| manifest.origin).zip(database.tally()?))
        };
        servers.iter().map(look).collect()
    }

    /// Loads `plan`, unless the stores are those of a cluster that serves it, or that was loaded
    /// from it and has had writes.
    pub(crate) fn load(
        &self,
        (source, plan): (&dyn Source, &Plan),
        replacing: &Replacing,
        progress: &dyn Progress,
    ) -> Result<()> {
        let servers = Vec::from_iter(plan.sharding().members());
        let (id, stores) = (plan.id().0, self.survey(&servers)?);
        let any = |holds: &dyn Fn(u64, &Tally) -> bool| {
            stores.iter().flatten().any(|own| holds(own.0, &own.1))
        };
        let origin = stores[0].as_ref().map(|first| first.0);
        let is_cluster =
            stores.iter().all(|own| own.as_ref().is_some_and(|own| Some(own.0) == origin));
        let (is_written, serves) =
            (any(&|_, tally| tally.writes > 0), any(&|_, tally| tally.plan == id));
        let keeps = is_cluster
            && !(is_written && replacing.is_set())
            && (serves || (is_written && origin == Some(id)));
        if keeps && is_written {
            let served = PlanId(stores.iter().flatten().next().map_or(id, |first| first.1.plan));
            let store = Store::open(&self.store(servers[0]), servers[0], &Options::default())?;
            if !store.view().layout().sharding.members().eq(servers.iter().copied()) {
                bail!(
                    "the stores in {} have been resharded; give their plan, {served}",
                    self.dir.display()
                );
            }
            say(format_args!("the stores keep their writes, and serve plan {served}"));
        } else if is_written && !replacing.is_set() {
            bail!(
                "the stores in {} have writes that a load would lose; start them with their own plan \
                 and apply this one, or give --replace",
                self.dir.display()
            );
        }
        let (mut stale, mut is_checked) = (Vec::new(), false);
        for (&server, own) in servers.iter().zip(&stores).filter(|_| !keeps) {
            if own.as_ref().is_none_or(|(origin, tally)| (*origin, tally.edits) != (id, 0)) {
                stale.push((server, Database::open(&self.store(server), &Options::default())?));
            }
            if stale.len() == STORES_PER_PASS {
                replacing.load((source, plan), &mut std::mem::take(&mut stale), progress)?;
                is_checked = true;
            }
        }
        // With nothing to load, a pass still shows that this is the plan's graph.
        if stale.is_empty() && is_checked {
            return Ok(());
        }
        replacing.load((source, plan), &mut stale, progress)
    }

    /// Starts a node on each store. The cluster file appears once they all serve.
    pub(crate) fn start<'a>(
        &self,
        nodes: &'a Nodes,
        sharding: &Sharding,
        settings: Settings,
    ) -> Result<Running<'a>> {
        let peers_file = self.dir.join("peers.toml");
        let mut running = Running { cluster: Cluster::new([0])?, nodes, _proxy: None };
        let port = |server| settings.port.map_or(Some(0), |first| first.checked_add(server));
        let stores =
            sharding.members().map(|server| Some((server, self.store(server), port(server)?)));
        let stores: Vec<_> = stores.collect::<Option<_>>().context("the ports run past 65535")?;
        if settings
            .metrics_port
            .is_some_and(|first| first.checked_add(sharding.servers() - 1).is_none())
        {
            bail!("the metrics ports run past 65535");
        }
        let addresses = nodes.launch(&stores, &peers_file, settings)?;

        running.cluster = Cluster::from_pairs(sharding.members().zip(&addresses))?;
        running.cluster.emulated_delay = settings.delay.filter(|delay| !delay.is_zero());
        let proxy =
            running.cluster.emulated_delay.map(|delay| DelayProxy::start(&addresses, delay));
        running._proxy = proxy.transpose()?;
        let mut peers = running.cluster.clone();
        if let Some(proxy) = running._proxy.as_ref().map(DelayProxy::cluster) {
            let addresses = proxy.members().into_iter().flat_map(|at| proxy.address(at));
            peers = Cluster::from_pairs(sharding.members().zip(addresses))?;
            peers.emulated_delay = proxy.emulated_delay;
        }
        peers.write(&peers_file)?;
        nodes.release()?;
        running.cluster.write(&self.cluster_file())?;
        Ok(running)
    }
}

/// Gives `work` a cluster that serves a plan, and leaves nothing behind.
pub(crate) fn with_cluster(
    planned: &Planned,
    settings: Settings,
    work: impl FnOnce(&Cluster) -> Result<()> + Send,
) -> Result<()> {
    temporary(|dir, nodes| {
        let ((source, plan), site) = (planned.open()?, Site::open(dir)?);
        site.load((&*source, &plan), &Replacing::default(), &Terminal::default())?;
        work(&site.start(nodes, plan.sharding(), settings)?.cluster)
    })
}

/// Gives `work` a folder and a set of nodes, and leaves neither behind, even on a signal.
pub(crate) fn temporary<T: Send>(
    work: impl FnOnce(&Path, &Nodes) -> Result<T> + Send,
) -> Result<T> {
    let signals = signals::catch()?;
    let dir = tempfile::Builder::new().prefix("hopbound-").tempdir();
    let (dir, nodes) = (dir.context("cannot make a temporary folder")?, Nodes::default());
    let clean_up = || {
        nodes.stop();
        // The work may still be adding files.
        _ = (0..5).find(|_| std::fs::remove_dir_all(dir.path()).is_ok());
    };
    signals::interruptible(&signals, || work(dir.path(), &nodes), clean_up)
}
