//! Puts real time between nodes on one machine, where a hop would otherwise cost next to nothing.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crossbeam::channel::{Sender, unbounded};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use crate::server::{Threads, accept};
use crate::{Cluster, Error, Result, listen};

const CHUNK: usize = 256 << 10;
/// The most chunks under way in one direction of one connection.
const WINDOW: usize = 1024;

/// Bytes, when they are due, and their place in the queue of the socket that they go to.
type Parcel = (Instant, Vec<u8>, mpsc::OwnedPermit<Vec<u8>>);

/// A TCP proxy on loopback in front of each server. It holds every byte for half the round trip
/// in each direction, and does not limit bandwidth. It runs until it is dropped.
pub struct DelayProxy {
    cluster: Cluster,
    _threads: Threads,
}

impl DelayProxy {
    /// Stands in front of `servers`, and adds `round_trip` to each exchange with them.
    pub fn start(servers: &[SocketAddr], round_trip: Duration) -> Result<Self> {
        let listeners = servers.iter().map(|_| listen("0")).collect::<Result<Vec<_>>>()?;
        let failed = |cause: io::Error| Error::Invalid(format!("cannot start the proxy: {cause}"));
        let addresses = listeners.iter().map(|listener| listener.local_addr().map_err(failed));
        let mut cluster = Cluster::new(addresses.collect::<Result<Vec<_>>>()?)?;
        cluster.emulated_delay = Some(round_trip);

        // The runtime's timers round to a millisecond, so a plain thread does the waiting. Every
        // parcel waits equally long, so they fall due in order.
        let (post, parcels) = unbounded::<Parcel>();
        let courier = std::thread::Builder::new().name("delay".into()).spawn(move || {
            for (due, bytes, place) in parcels {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                place.send(bytes);
            }
        });
        courier.map_err(failed)?;

        let (mut threads, servers) = (Threads::new(), servers.to_vec());
        let proxy = threads.spawn("proxy".into(), move |mut stop| async move {
            for (listener, server) in listeners.into_iter().zip(servers) {
                let post = post.clone();
                spawn_local(accept(listener, async move |near| {
                    drop(spawn_local(relay(near, server, round_trip / 2, post.clone())))
                }));
            }
            _ = stop.changed().await;
        });
        proxy.map_err(failed)?;
        Ok(Self { cluster, _threads: threads })
    }

    /// The cluster as it is reached through the proxy.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }
}

async fn relay(
    near: TcpStream,
    server: SocketAddr,
    delay: Duration,
    post: Sender<Parcel>,
) -> io::Result<()> {
    let far = TcpStream::connect(server).await?;
    far.set_nodelay(true)?;
    let ((near_in, near_out), (far_in, far_out)) = (near.into_split(), far.into_split());
    for (from, to) in [(near_in, far_out), (far_in, near_out)] {
        let (queue, due) = mpsc::channel(WINDOW);
        spawn_local(hold(from, queue, delay, post.clone()));
        spawn_local(deliver(due, to));
    }
    Ok(())
}

async fn hold(
    mut from: OwnedReadHalf,
    queue: mpsc::Sender<Vec<u8>>,
    delay: Duration,
    post: Sender<Parcel>,
) -> io::Result<()> {
    let mut room = 512;
    while let Ok(place) = queue.clone().reserve_owned().await {
        let mut bytes = Vec::with_capacity(room);
        room = (2 * from.read_buf(&mut bytes).await?).clamp(512, CHUNK);
        if bytes.is_empty() || post.send((Instant::now() + delay, bytes, place)).is_err() {
            break;
        }
    }
    Ok(())
}

async fn deliver(mut due: mpsc::Receiver<Vec<u8>>, mut to: OwnedWriteHalf) -> io::Result<()> {
    while let Some(bytes) = due.recv().await {
        to.write_all(&bytes).await?;
    }
    Ok(())
}
