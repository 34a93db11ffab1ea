//! Turns the changes in an engine's state into events of the crate `tracing`.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;
use hopbound_planner::PlanId;
use hopbound_rpc::live::{Moving, Replication};
use tracing::{debug, error, info, warn};

use super::meters::Incidents;
use crate::Engine;

/// How often it looks. What comes and goes within this time can be missed.
const TICK: Duration = Duration::from_millis(100);
/// After it has told of failures and violations, it only counts them for so long.
const HUSH: Duration = Duration::from_secs(10);
/// A peer whose replicas may be further behind than this is unheard. Idle peers report far sooner.
const SILENCE: Duration = Duration::from_secs(10);

/// Reports faults, moves, peers that are away, bound violations and failed queries as events of
/// the crate `tracing`, until it is dropped.
pub struct Watcher {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Watcher {
    /// Watches `engine` from a thread of its own.
    pub fn start(engine: Arc<Engine>) -> io::Result<Self> {
        let ((stop, stopped), began) = (mpsc::channel(), Instant::now());
        let mut known = Known::new(engine.server(), engine.store().view().epoch());
        let thread = std::thread::Builder::new().name("watcher".into()).spawn(move || {
            let mut hushed_until = began;
            loop {
                let is_last = stopped.recv_timeout(TICK).is_ok();
                known.look(&engine, began.elapsed());
                if (is_last || Instant::now() >= hushed_until) && tell_incidents(&engine) {
                    hushed_until = Instant::now() + HUSH;
                }
                if is_last {
                    break;
                }
            }
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        _ = self.stop.send(());
        self.thread.take().into_iter().for_each(|thread| drop(thread.join()));
    }
}

/// Says whether there were any.
fn tell_incidents(engine: &Engine) -> bool {
    let (server, incidents) = (engine.server(), engine.meters.take_incidents());
    for (query, Incidents { violations, hops, failures, error }) in &incidents {
        if *violations > 0 {
            warn!(server, query, count = violations, hops, "bound violated");
        }
        if *failures > 0 {
            warn!(server, query, count = failures, error, "queries failed");
        }
    }
    !incidents.is_empty()
}

/// What has been told so far.
struct Known {
    server: ServerId,
    epoch: u64,
    state: Replication,
    unheard: Vec<ServerId>,
    damaged: Vec<&'static str>,
}

impl Known {
    fn new(server: ServerId, epoch: u64) -> Self {
        Self {
            server,
            epoch,
            state: Replication::default(),
            unheard: Vec::new(),
            damaged: Vec::new(),
        }
    }

    fn look(&mut self, engine: &Engine, watched: Duration) {
        if let Some(state) = engine.replication() {
            self.tell_troubles(&state);
            self.tell_move(state.moving);
            self.state = state;
            let lags = engine.lags().into_iter();
            self.tell_peers(lags.map(|(peer, lag)| (peer, lag.unwrap_or(watched))));
        }
        self.tell_damage(engine.store().damage());
        // The view ends here, since a move waits for views and a log can block.
        let (epoch, plan) = {
            let view = engine.store().view();
            (view.epoch(), PlanId(view.layout().plan))
        };
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            info!(server = self.server, epoch, %plan, "plan switched");
        }
    }

    fn tell_troubles(&self, now: &Replication) {
        let (server, before) = (self.server, &self.state);
        match &now.fault {
            fault if *fault == before.fault => {}
            Some(fault) => error!(server, fault, "fault"),
            None => info!(server, "fault cleared"),
        }
        for peer in now.lapsed.iter().filter(|peer| !before.lapsed.contains(peer)) {
            warn!(server, peer, "log trimmed");
        }
        for peer in before.lapsed.iter().filter(|peer| !now.lapsed.contains(peer)) {
            info!(server, peer, "trimmed peer restored");
        }
        match (before.unmet_repairs, now.unmet_repairs) {
            (0, replicas @ 1..) => warn!(server, replicas, "no room for repairs"),
            (1.., 0) => info!(server, "no repairs are unmet"),
            _ => {}
        }
    }

    fn tell_damage(&mut self, damage: Vec<(&'static str, String)>) {
        let (server, before) = (self.server, std::mem::take(&mut self.damaged));
        for (family, cause) in damage {
            if !before.contains(&family) {
                error!(server, family, cause, "damage");
            }
            self.damaged.push(family);
        }
        for family in before.iter().filter(|family| !self.damaged.contains(family)) {
            info!(server, family, "damage cleared");
        }
    }

    fn tell_move(&self, now: Option<Moving>) {
        let (server, before) = (self.server, self.state.moving);
        // By the phase's name, so that its rounds are told as one.
        let step = |moving: Moving| (moving.epoch, moving.phase.to_string());
        if let Some(Moving { epoch, .. }) = before
            && now.is_none_or(|now| now.epoch != epoch)
        {
            info!(server, epoch, "move ended");
        }
        let Some(Moving { epoch, plan, phase, done, total, .. }) = now else { return };
        if before.map(step) != now.map(step) {
            info!(server, epoch, plan = %PlanId(plan), %phase, "move phase");
        } else if before != now {
            debug!(server, epoch, %phase, done, total, "move progress");
        }
    }

    fn tell_peers(&mut self, lags: impl Iterator<Item = (ServerId, Duration)>) {
        let (server, before) = (self.server, std::mem::take(&mut self.unheard));
        for (peer, lag) in lags {
            match (before.contains(&peer), lag > SILENCE) {
                (false, true) => warn!(server, peer, seconds = lag.as_secs(), "peer unheard"),
                (true, false) => info!(server, peer, "peer heard again"),
                _ => {}
            }
            self.unheard.extend((lag > SILENCE).then_some(peer));
        }
    }
}
