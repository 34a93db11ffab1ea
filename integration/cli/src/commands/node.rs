use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::Args;
use crossbeam::channel::{Receiver, bounded, never, select};
use hopbound::{Cluster, Engine, Store};
use hopbound_graph::ServerId;
use hopbound_rpc as rpc;
use hopbound_store as store;
use hopbound_store::Database;

use crate::input::{Room, as_node};
use crate::monitoring::Monitoring;
use crate::replicating::Replicating;
use crate::spare::await_cluster;
use crate::{output, parse, signals};

/// Run one server until SIGINT or SIGTERM
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound node --cluster cluster.toml --server 0 --data /srv/hopbound
  hopbound node --cluster cluster.toml --server 0 --data /srv/hopbound --listen 0.0.0.0:7400
  hopbound node --cluster cluster.toml --server 0 --data /srv/hopbound --metrics 9400

On an empty folder, a server that the running cluster's plan does not have starts as a spare, for
`apply` to bring in. It waits until one of the cluster's servers answers.")]
pub(crate) struct Node {
    /// The cluster file, with each server's address
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// The server, from 0
    #[arg(long, value_name = "K")]
    server: ServerId,
    /// The folder that `load` or `restore` filled for this server, or an empty one for a spare
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// HOST:PORT, or a port on loopback [default: its address in the cluster file]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// With etcd, the HOST:PORT that it registers for others to dial [default: where it listens]
    #[arg(long, value_name = "ADDRESS")]
    advertise: Option<String>,
    /// Allow listening beyond loopback without TLS
    #[arg(long)]
    insecure: bool,
    /// How many threads serve [default: one for each core]
    #[arg(long, value_name = "N", value_parser = parse::threads)]
    threads: Option<NonZero<usize>>,
    /// While requests come this closely, a thread polls instead of sleeping. 0 saves the CPU time [default: 100us]
    #[arg(long, value_name = "TIME", value_parser = parse::delay)]
    spin: Option<Duration>,
    #[command(flatten)]
    room: Room,
    #[command(flatten)]
    replicating: Replicating,
    #[command(flatten)]
    monitoring: Monitoring,
    /// Take orders from a parent process, as `local::nodes` describes.
    #[arg(long, hide = true, requires = "listen")]
    supervised: bool,
}

impl Node {
    /// A node that has just been killed holds its store for a moment longer.
    fn open(&self) -> store::Result<Store> {
        let began = Instant::now();
        loop {
            match Store::open(&self.data, self.server, &self.room.store_options()) {
                Err(store::Error::InUse(_)) if began.elapsed() < Duration::from_secs(3) => {
                    std::thread::sleep(Duration::from_millis(50));
                }
                outcome => return outcome,
            }
        }
    }

    /// A server with no store is a spare, if a cluster answers and does not count on it. There is
    /// no store if one of the `signals` ends the wait for that.
    fn open_or_join(&self, signals: &Receiver<i32>) -> Result<Option<Store>> {
        let missing = match self.open() {
            Err(missing @ store::Error::NotLoaded(_)) if !self.supervised => missing,
            outcome => return Ok(Some(outcome?)),
        };
        let client = match await_cluster(&self.cluster, self.server, &self.data, &missing, signals)?
        {
            Some(client) if !client.catalog().sharding.has(self.server) => client,
            Some(_) => bail!("{missing}, or restore server {} from a backup", self.server),
            None => return Ok(None),
        };
        let database = Database::create(&self.data, &self.room.store_options())?;
        hopbound::make_spare(&database, self.server, client.catalog())?;
        Ok(Some(Store::new(database)?))
    }

    pub(crate) fn run(self) -> Result<()> {
        let signals = signals::catch()?;
        let mut monitor = self.monitoring.start(self.server, self.insecure, self.supervised)?;
        let address = match &self.listen {
            Some(address) => address.clone(),
            None => (Cluster::read(&self.cluster)?.address(self.server))
                .context("the node has no address; list it, or give --listen")?,
        };
        let Some(store) = self.open_or_join(&signals)? else { return Ok(()) };
        let engine = Arc::new(Engine::with_options(store, self.replicating.options())?);
        let listener = rpc::listen(&address)?;

        let parent = if self.supervised { lines_from_parent() } else { never() };
        if self.supervised {
            output::line(listener.local_addr()?)?;
            if parent.recv().is_err() {
                return Ok(());
            }
        }
        let mut options = rpc::ServerOptions::default();
        options.workers = self.threads.unwrap_or(options.workers);
        options.spin = self.spin.unwrap_or(options.spin);
        options.queue = self.room.queue.unwrap_or(options.queue);
        options.insecure = self.insecure;
        let (cluster, local) = (Cluster::read(&self.cluster)?, listener.local_addr()?);
        let advertised = match self.advertise.clone() {
            Some(_) if cluster.etcd().is_none() => {
                bail!("--advertise needs an [etcd] table in the cluster file")
            }
            Some(given) => given,
            None if self.listen.is_none() => address,
            None if local.ip().is_unspecified() && cluster.etcd().is_some() => {
                bail!("others cannot dial {local}; say where they can with --advertise HOST:PORT")
            }
            None => local.to_string(),
        };
        if let Some(known) =
            cluster.etcd().and(cluster.address(self.server).ok()).filter(|own| *own != advertised)
        {
            let cluster = as_node(cluster.clone(), self.server);
            if rpc::status(&cluster, self.server, Duration::from_secs(1)).is_ok() {
                bail!("server {} runs already, at {known}; stop it first", self.server);
            }
        }
        if cluster.address(self.server).is_err() && cluster.etcd().is_some() {
            cluster.learn(self.server, &advertised)?;
        }
        let server = engine.serve(&cluster, listener, options)?;
        engine.meter_certificates(&cluster);
        let _registrar = hopbound::Registrar::start(&engine, &cluster, &advertised)?;
        monitor.serving(&engine, server.address())?;
        if self.supervised {
            output::line("serving")?;
        }
        select! { recv(signals) -> _ => {}, recv(parent) -> _ => {} }
        monitor.stopping();
        Ok(())
    }
}

/// A message for each line of standard input. The channel closes when that does.
fn lines_from_parent() -> Receiver<()> {
    let (sender, receiver) = bounded(0);
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).try_for_each(|_| sender.send(()))
    });
    receiver
}
