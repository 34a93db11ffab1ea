//! What a node does with each request. The server does the sending and the waiting.

mod queries;
mod shipments;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use hopbound_agent::Replicator;
use hopbound_graph::ServerId;
use hopbound_rpc::live::Errand;
use hopbound_rpc::message::{Request, Response, Status};
use hopbound_rpc::{Error, Promise, Result, Service, Turn};
use hopbound_store::View;
use hopbound_workload::Bound;

use crate::Engine;
use crate::checkpoints::Checkpoints;
use crate::monitor::Attempt;
use crate::run::Memory;
use crate::scrubs::Scrubs;

const PAGE_BYTES: usize = 4 << 20;

pub(crate) struct Node {
    engine: Arc<Engine>,
    started: Instant,
    replicator: Option<Arc<Replicator>>,
    memory: Memory,
    checkpoints: Checkpoints,
    scrubs: Scrubs,
    /// Starts at random, so that neither a peer nor a restart repeats a run's number.
    next_run: AtomicU64,
}

/// A request that waits for other servers.
pub(crate) enum Waiting {
    Query(queries::Branched),
    Shipment(shipments::Forwarded),
}

fn is_over_bound(promise: Bound, hops: u32, met_stale: bool) -> bool {
    promise.is_some_and(|bound| met_stale || hops > bound.into())
}

impl Node {
    pub(crate) fn new(engine: Arc<Engine>, replicator: Option<Arc<Replicator>>) -> Self {
        Self {
            memory: Memory::new(engine.store().options().memory_bytes),
            checkpoints: Checkpoints::new(engine.shared_store()),
            scrubs: Scrubs::new(engine.shared_store()),
            engine,
            started: Instant::now(),
            replicator,
            next_run: hopbound_graph::random::unique().into(),
        }
    }

    /// The view for a request that a client has routed by the homes of `homes_epoch`.
    #[inline]
    fn first_view(&self, homes_epoch: u64) -> Result<View<'_>> {
        let mut view = self.engine.store().view();
        // The client has met a server that has switched, so the new homes are ready everywhere.
        if homes_epoch > view.layout().homes_epoch {
            view = self.engine.store().view_at(homes_epoch).unwrap_or(view);
        }
        self.engine.check_store(&view)?;
        Ok(view)
    }

    /// The view for a request that has begun on another server, in `epoch`.
    #[inline]
    fn onward_view(&self, epoch: u64) -> Result<View<'_>> {
        let view =
            self.engine.store().view_at(epoch).ok_or(Error::OtherPlan(self.engine.server()))?;
        self.engine.check_store(&view)?;
        Ok(view)
    }

    fn check(&self, origin: u64) -> Result<()> {
        let is_own = origin == self.engine.store().manifest().origin;
        is_own.then_some(()).ok_or(Error::OtherPlan(self.engine.server()))
    }

    fn hand_over(&self, origin: u64, errand: Errand, deadline: Instant) -> Result<Turn<Waiting>> {
        self.check(origin)?;
        let none = || Error::Refused(format!("server {} runs no replicator", self.engine.server()));
        if let Errand::Scrub(number) = errand {
            return Ok(Turn::Reply(Response::Live(self.scrubs.poll(number)?)));
        }
        let (promise, later) = Promise::new();
        if let Errand::Backup(step) = errand {
            self.checkpoints.take(step, promise);
            return Ok(Turn::Later(later));
        }
        let replicator = self.replicator.as_ref().ok_or_else(none)?;
        replicator.submit(errand, deadline, |outcome| promise.keep(outcome.map(Response::Live)));
        Ok(Turn::Later(later))
    }

    fn status(&self) -> Status {
        let (store, view) = (self.engine.store(), self.engine.store().view());
        let totals = self.engine.meters.totals();
        let mut status = Status::default();
        status.server = view.server();
        status.origin = store.manifest().origin;
        status.epoch = view.epoch();
        status.plan = view.layout().plan;
        status.homes_epoch = view.layout().homes_epoch;
        status.members = view.layout().sharding.members().collect();
        status.vertices = view.tally().vertices;
        status.replicas = view.replicas();
        status.queries = totals.roots;
        status.over_bound = totals.violations;
        status.refused = totals.refused;
        status.cached_bytes = store.cached_bytes();
        status.uptime_seconds = self.started.elapsed().as_secs();
        status.writes = view.tally().writes;
        status.replication = self.replicator.as_ref().map(|own| own.state()).unwrap_or_default();
        status
    }

    fn page(&self, offset: u64) -> Result<Response> {
        let compiled = self.engine.compiled(&self.engine.store().view())?;
        let &(ref whole, checksum) = compiled.encoded_catalog();
        let rest = usize::try_from(offset).ok().and_then(|at| whole.get(at..)).unwrap_or_default();
        let bytes = rest[..rest.len().min(PAGE_BYTES)].to_vec();
        Ok(Response::Page { bytes, more: rest.len() > PAGE_BYTES, checksum })
    }
}

impl Service for Node {
    type Waiting = Waiting;

    fn begin(&self, request: Request, deadline: Instant) -> Result<Turn<Waiting>> {
        Ok(Turn::Reply(match request {
            Request::Query(start) => {
                let attempt = Attempt::new(&start);
                return attempt.run(&self.engine, || self.start(start, attempt, deadline));
            }
            Request::Branches(branches) => return self.go_on(&branches, deadline),
            Request::Ship(shipment) => return self.take_shipment(shipment, deadline),
            Request::Status => Response::Status(self.status().into()),
            Request::Live(origin, errand) => return self.hand_over(origin, errand, deadline),
            Request::Catalog(offset) => self.page(offset)?,
            Request::Examples(label) => {
                let (ids, count) = self.engine.examples(label)?;
                Response::Examples { ids, count }
            }
            _ => return Err(Error::Invalid("a node does not serve this request".into())),
        }))
    }

    fn refused(&self) {
        self.engine.meters.refused();
    }

    fn finish(
        &self,
        waiting: Waiting,
        replies: Vec<(ServerId, Response)>,
        deadline: Instant,
    ) -> Result<Response> {
        match waiting {
            Waiting::Query(query) => self.finish_query(query, replies, deadline),
            Waiting::Shipment(shipment) => self.finish_shipment(shipment, replies),
        }
    }
}
