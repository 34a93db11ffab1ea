use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use crossbeam::channel::{Receiver, bounded, never, select};
use hopbound::graph::ServerId;
use hopbound::{Cluster, Engine, Store, rpc, store};

use crate::input::Room;
use crate::monitoring::Monitoring;
use crate::replicating::Replicating;
use crate::{output, parse, signals};

/// Run one server until SIGINT or SIGTERM
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound node --cluster cluster.toml --server 0 --data /srv/hopbound
  hopbound node --cluster cluster.toml --server 0 --data /srv/hopbound --listen 0.0.0.0:7400
  hopbound node --cluster cluster.toml --server 0 --data /srv/hopbound --metrics 9400

A node answers whoever can reach its port, so keep it on a private network.")]
pub(crate) struct Node {
    /// The cluster file, with each server's address
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// The server, from 0
    #[arg(long, value_name = "K")]
    server: ServerId,
    /// The folder that `load` filled for this server
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// HOST:PORT, or a port on loopback [default: its address in the cluster file]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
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

    pub(crate) fn run(self) -> Result<()> {
        let signals = signals::catch()?;
        let mut monitor = self.monitoring.start(self.server, self.insecure, self.supervised)?;
        let address = match &self.listen {
            Some(address) => address.clone(),
            None => Cluster::read(&self.cluster)?.address(self.server)?.to_owned(),
        };
        let store = self.open()?;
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
        let server = engine.serve(&Cluster::read(&self.cluster)?, listener, options)?;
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
