//! What a node tells its operator: logs, metrics, and whether it is ready.

mod http;
pub(crate) mod logs;

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use clap::Args;
use hopbound::{Engine, Watcher};
use hopbound_graph::ServerId;
use hopbound_planner::PlanId;
use hopbound_rpc as rpc;
use parking_lot::Mutex;
use sd_notify::NotifyState;
use tracing::{info, warn};

use http::{Endpoint, Page};

const HEADING: &str = "Monitoring";

/// The options of a node's monitoring.
#[derive(Args)]
pub(crate) struct Monitoring {
    /// Serve /metrics, /healthz and /readyz over plain HTTP on HOST:PORT, or on a port on loopback
    #[arg(long, help_heading = HEADING, value_name = "ADDRESS")]
    metrics: Option<String>,
    /// Let --metrics be beyond loopback, and loosen nothing else
    #[arg(long, help_heading = HEADING, requires = "metrics")]
    insecure_metrics: bool,
    /// How to write the log, which goes to standard error
    #[arg(long, help_heading = HEADING, value_name = "FORMAT", default_value = "text")]
    log_format: logs::Format,
    /// The least severe events to log [default: info]
    #[arg(long, help_heading = HEADING, value_name = "LEVEL")]
    log_level: Option<logs::Level>,
}

impl Monitoring {
    /// Begins before the store is opened, which can take long. A node that `is_supervised` leaves
    /// the terminal and the service manager to its parent.
    pub(crate) fn start(
        &self,
        server: ServerId,
        is_insecure: bool,
        is_supervised: bool,
    ) -> Result<Monitor> {
        let usual = if is_supervised { logs::Level::Off } else { logs::Level::Info };
        logs::start(self.log_format, self.log_level.unwrap_or(usual));
        let (stage, mut endpoint) = (Arc::new(Mutex::new(Stage::Starting)), None);
        let mut metrics = None;
        if let Some(address) = &self.metrics {
            let address = resolve(address, is_insecure || self.insecure_metrics)?;
            let (listener, stage) = (rpc::listen(&address.to_string())?, stage.clone());
            metrics = Some(listener.local_addr()?.to_string());
            endpoint = Some(Endpoint::start(listener, move |path| {
                let stage = stage.lock().clone();
                stage.page(path)
            })?);
        }
        info!(server, version = env!("CARGO_PKG_VERSION"), metrics, "starting");
        Ok(Monitor { server, is_supervised, stage, watcher: None, _endpoint: endpoint })
    }
}

/// Where `--metrics` listens. It is checked before it is bound, so a refused port is never open.
fn resolve(address: &str, may_be_remote: bool) -> Result<SocketAddr> {
    let found = match address.trim().trim_start_matches(':').parse() {
        Ok(port) => Some(SocketAddr::from(([127, 0, 0, 1], port))),
        Err(_) => (address.trim().to_socket_addrs())
            .with_context(|| format!("--metrics {address:?} is no port or HOST:PORT to listen on"))?
            .next(),
    };
    let found = found.with_context(|| format!("--metrics {address:?} names no address"))?;
    if !may_be_remote && !found.ip().to_canonical().is_loopback() {
        bail!(
            "--metrics {address} is beyond loopback, and is plain HTTP that anyone can read; give \
             --insecure-metrics to allow that"
        );
    }
    Ok(found)
}

/// Where a node is in its life.
#[derive(Clone)]
enum Stage {
    Starting,
    Serving(Arc<Engine>),
    Stopping,
}

impl Stage {
    fn page(&self, path: &str) -> Page {
        match (path, self) {
            ("/healthz", _) => Page::Ok("alive"),
            ("/metrics" | "/readyz", Self::Starting) => Page::Unavailable("starting".into()),
            ("/metrics" | "/readyz", Self::Stopping) => Page::Unavailable("stopping".into()),
            ("/metrics", Self::Serving(engine)) => Page::Metrics(engine.metrics()),
            ("/readyz", Self::Serving(engine)) => {
                let state = engine.replication().unwrap_or_default();
                let fault = state.fault.or(state.is_restoring.then(|| "restoring".into()));
                fault.map_or(Page::Ok("ready"), Page::Unavailable)
            }
            _ => Page::Unknown,
        }
    }
}

/// Follows a node until it is dropped, which should be after the node's server and store.
pub(crate) struct Monitor {
    server: ServerId,
    is_supervised: bool,
    stage: Arc<Mutex<Stage>>,
    watcher: Option<Watcher>,
    _endpoint: Option<Endpoint>,
}

impl Monitor {
    pub(crate) fn serving(&mut self, engine: &Arc<Engine>, address: SocketAddr) -> Result<()> {
        let (plan, epoch) = (PlanId(engine.catalog()?.plan), engine.store().view().epoch());
        if tracing::enabled!(tracing::Level::ERROR) {
            self.watcher = Some(Watcher::start(engine.clone())?);
        }
        *self.stage.lock() = Stage::Serving(engine.clone());
        info!(server = self.server, %plan, epoch, %address, "serving");
        self.notify(NotifyState::Ready);
        Ok(())
    }

    /// Lets go of the engine, so that its store can close.
    pub(crate) fn stopping(&mut self) {
        *self.stage.lock() = Stage::Stopping;
        self.notify(NotifyState::Stopping);
        self.watcher = None;
        info!(server = self.server, "stopping");
    }

    fn notify(&self, state: NotifyState<'_>) {
        if !self.is_supervised
            && let Err(error) = sd_notify::notify(&[state])
        {
            warn!(server = self.server, %error, "cannot notify systemd");
        }
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        if matches!(*self.stage.lock(), Stage::Stopping) {
            info!(server = self.server, "stopped");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_needs_no_leave() {
        for address in ["9400", ":9400", "127.0.0.2:9400", "[::1]:9400"] {
            let found = resolve(address, false).unwrap();
            assert!(found.ip().is_loopback() && found.port() == 9400, "{address}");
        }
        for address in ["0.0.0.0:9400", "[::]:9400"] {
            assert!(resolve(address, false).is_err() && resolve(address, true).is_ok());
        }
        assert!(["", "70000", "127.0.0.1"].iter().all(|address| resolve(address, true).is_err()));
    }

    #[test]
    fn a_node_that_does_not_serve_is_alive_and_not_ready() {
        for (stage, why) in [(Stage::Starting, "starting"), (Stage::Stopping, "stopping")] {
            assert!(matches!(stage.page("/healthz"), Page::Ok(_)));
            assert!(matches!(stage.page("/readyz"), Page::Unavailable(reason) if reason == why));
        }
    }
}
