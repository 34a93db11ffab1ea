//! Calls to peers for a thread that does not want to wait for them.

use std::rc::Rc;
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::Threads;
use super::link::Links;
use crate::message::{Request, Response};
use crate::{Cluster, Error, Result};

/// Has a thread and a connection to each peer. `T` comes back with a call's outcome.
pub struct Caller<T> {
    calls: mpsc::UnboundedSender<(ServerId, Request, Duration, T)>,
    _threads: Threads,
}

impl<T: Send + 'static> Caller<T> {
    /// Calls as `server` of `cluster`. Each call has exactly one outcome, which `hear` gets.
    pub fn start(
        server: ServerId,
        cluster: &Cluster,
        hear: impl Fn(T, Result<Response>) + Send + 'static,
    ) -> Result<Self> {
        cluster.credentials(Some(server))?;
        let (calls, mut wanted) = mpsc::unbounded_channel::<(ServerId, Request, Duration, T)>();
        let (cluster, mut threads) = (cluster.clone(), Threads::new());
        let started = threads.spawn("caller".into(), move |mut stop| async move {
            let (links, hear) = (Links::open(server, cluster), Rc::new(hear));
            loop {
                let (peer, request, patience, tag) = tokio::select! {
                    Some(call) = wanted.recv() => call,
                    _ = stop.changed() => break,
                };
                let (hear, deadline) = (hear.clone(), Instant::now() + patience);
                let pending = links.call(peer, request, patience);
                spawn_local(async move {
                    hear(tag, async { Ok(pending?.wait(deadline).await?.1) }.await);
                });
            }
        });
        started.map_err(|cause| Error::failed(server, cause))?;
        Ok(Self { calls, _threads: threads })
    }

    /// Sends `request`, and gives up on it after `patience`.
    pub fn call(&self, peer: ServerId, request: Request, patience: Duration, tag: T) {
        _ = self.calls.send((peer, request, patience, tag));
    }
}
