//! Serves a [`Service`] on a thread per core.
//!
//! Each worker thread owns some of the connections, and a link of its own to every peer. A request
//! is read, run, forwarded and answered on one thread, since a hand-off costs as much as a hop.
//! A worker reads ahead of what it runs, so it knows how much waits, and refuses the excess.

mod account;
mod caller;
mod gate;
mod intake;
mod later;
mod link;
mod outbox;
mod queue;
mod wire;
mod worker;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::num::NonZero;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, watch};

use crate::message::{Request, Response};
use crate::{Cluster, Error, Result};
pub use caller::Caller;
pub use later::{Later, Promise};

/// What a server does with requests. It must not block on other servers; it asks through [`Turn`].
pub trait Service: Send + Sync + 'static {
    /// What it remembers of a request while peers work on it.
    type Waiting;

    /// Does what can be done of `request` here.
    fn begin(&self, request: Request, deadline: Instant) -> Result<Turn<Self::Waiting>>;

    /// Completes a request from the peers' replies, which are in the order of the calls.
    fn finish(
        &self,
        waiting: Self::Waiting,
        replies: Vec<(ServerId, Response)>,
        deadline: Instant,
    ) -> Result<Response>;

    /// Hears that a request was refused as [`Error::Busy`].
    fn refused(&self) {}
}

/// How to serve.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ServerOptions {
    /// How many threads serve. The default is one for each core.
    pub workers: NonZero<usize>,
    /// While so many requests wait for a thread, it refuses new queries as [`Error::Busy`].
    pub queue: NonZero<usize>,
    /// While requests follow each other within this time, a thread looks for the next one instead
    /// of sleeping, since waking an idle core costs more than a short query does.
    pub spin: Duration,
    /// Whether to listen beyond loopback without TLS, where whoever reaches the port may do anything.
    pub insecure: bool,
    /// How long a connection may take to say who it is. It gets twice that to finish a frame, and
    /// six times that to take a reply or to show that its host is alive.
    pub patience: Duration,
}

impl ServerOptions {
    /// What is left of [`ServerOptions::patience`] while others wait to be let in.
    fn crowded_patience(&self) -> Duration {
        self.patience / 5
    }

    fn frame_patience(&self) -> Duration {
        self.patience.saturating_mul(2)
    }

    fn reply_patience(&self) -> Duration {
        self.patience.saturating_mul(6)
    }
}

impl Default for ServerOptions {
    fn default() -> Self {
        let workers = std::thread::available_parallelism().unwrap_or(NonZero::<usize>::MIN);
        Self {
            workers,
            queue: const { NonZero::new(512).unwrap() },
            spin: Duration::from_micros(100),
            insecure: false,
            patience: Duration::from_secs(5),
        }
    }
}

impl From<NonZero<usize>> for ServerOptions {
    /// The defaults, with so many workers.
    fn from(workers: NonZero<usize>) -> Self {
        Self { workers, ..Self::default() }
    }
}

/// How far a request has come.
pub enum Turn<W> {
    /// It is done.
    Reply(Response),
    /// These peers are needed. All are asked before any is waited for, and if one fails, the
    /// request does.
    Ask(Vec<(ServerId, Request)>, W),
    /// Another thread will reply.
    Later(Later),
}

/// Threads that run until they are dropped.
pub(crate) struct Threads {
    stop: watch::Sender<()>,
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    pub(crate) fn new() -> Self {
        Self { stop: watch::Sender::new(()), handles: Vec::new() }
    }

    /// Runs `work` on a thread with a runtime of its own. Its argument changes when it should end.
    pub(crate) fn spawn<F: Future<Output = ()>>(
        &mut self,
        name: String,
        work: impl FnOnce(watch::Receiver<()>) -> F + Send + 'static,
    ) -> io::Result<()> {
        let runtime: Runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let stop = self.stop.subscribe();
        self.handles.push(std::thread::Builder::new().name(name).spawn(move || {
            tokio::task::LocalSet::new().block_on(&runtime, work(stop));
            // A lookup of a host's name may still hang, and is not worth waiting for.
            runtime.shutdown_background();
        })?);
        Ok(())
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop.send_replace(());
        self.handles.drain(..).for_each(|handle| drop(handle.join()));
    }
}

/// Hands each connection to `take`, for ever.
pub(crate) async fn accept(
    listener: TcpListener,
    mut take: impl AsyncFnMut(tokio::net::TcpStream),
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    loop {
        match listener.accept().await {
            Ok((stream, _)) if stream.set_nodelay(true).is_ok() => take(stream).await,
            Ok(_) => {}
            // Out of file descriptors, most likely, until some connection closes.
            Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    }
}

/// A running server. Dropping it lets the requests under way finish, for a second at most, and
/// then closes every connection.
pub struct Server {
    address: SocketAddr,
    _threads: Threads,
}

impl Server {
    /// Serves as `server` of `cluster`, on `listener`. With TLS it shows that server's certificate.
    /// Without, it must be on loopback unless [`ServerOptions::insecure`] is set.
    #[doc(hidden)]
    pub fn start<S: Service>(
        service: Arc<S>,
        server: ServerId,
        cluster: &Cluster,
        listener: TcpListener,
        options: ServerOptions,
    ) -> Result<Self> {
        cluster.address(server)?;
        let address = listener.local_addr().map_err(|cause| Error::failed(server, cause))?;
        check_exposure(address, cluster.has_tls() || options.insecure)?;
        cluster.credentials(Some(server))?;
        let start = || {
            let (mut threads, mut doors) = (Threads::new(), Vec::new());
            for number in 0..options.workers.get() {
                let (door, arrivals) = mpsc::unbounded_channel();
                let (service, cluster) = (service.clone(), cluster.clone());
                threads.spawn(format!("worker-{number}"), move |stop| {
                    worker::run(service, server, cluster, options, arrivals, stop)
                })?;
                doors.push(door);
            }
            let cluster = cluster.clone();
            threads.spawn("listener".into(), move |mut stop| async move {
                let gate = gate::run(listener, server, cluster, options, doors);
                tokio::select! { _ = gate => {}, _ = stop.changed() => {} }
            })?;
            io::Result::Ok(Self { address, _threads: threads })
        };
        start().map_err(|cause| Error::failed(server, cause))
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

fn check_exposure(address: SocketAddr, is_allowed: bool) -> Result<()> {
    if is_allowed || address.ip().to_canonical().is_loopback() {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "without TLS, anybody who reaches {address} could read and change the graph; add a [tls] \
         table to the cluster file (see `hopbound certs`), or pass --insecure"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_needs_no_leave() {
        let passes = |address: &str, leave| check_exposure(address.parse().unwrap(), leave).is_ok();
        for address in ["127.0.0.1:1", "127.8.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(passes(address, false), "{address}");
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "[2001:db8::1]:1"] {
            assert!(!passes(address, false) && passes(address, true), "{address}");
        }
    }
}
