//! What a node does with each request. The server does the sending and the waiting.

mod shipments;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use hopbound_agent::Replicator;
use hopbound_graph::ServerId;
use hopbound_rpc::live::Errand;
use hopbound_rpc::message::{Branches, Mode, Request, Response, Start, Status};
use hopbound_rpc::{Answer, Error, MAX_PAYLOAD, Promise, Result, Service, Turn};
use hopbound_store::{Hold, View};
use hopbound_workload::Bound;

use crate::Engine;
use crate::checkpoints::Checkpoints;
use crate::monitor::{Attempt, Underway};
use crate::run::{Memory, Rooted, Traces};

const PAGE_BYTES: usize = 4 << 20;

pub(crate) struct Node {
    engine: Arc<Engine>,
    started: Instant,
    replicator: Option<Arc<Replicator>>,
    memory: Memory,
    checkpoints: Checkpoints,
    /// Starts at random, so that neither a peer nor a restart repeats a run's number.
    next_run: AtomicU64,
}

/// A request that waits for other servers.
pub(crate) enum Waiting {
    Query(Branched),
    Shipment(shipments::Forwarded),
}

/// A query whose branches are at other servers.
pub(crate) struct Branched {
    /// What was found here.
    records: Vec<u8>,
    met_stale: bool,
    /// If this is the roots' home: the query, those of them that exist, and what keeps its epoch open.
    start: Option<(Start, Vec<Rooted>, Hold, Underway)>,
}

impl Node {
    pub(crate) fn new(engine: Arc<Engine>, replicator: Option<Arc<Replicator>>) -> Self {
        Self {
            memory: Memory::new(engine.store().options().memory_bytes),
            checkpoints: Checkpoints::new(engine.shared_store()),
            engine,
            started: Instant::now(),
            replicator,
            next_run: RandomState::new().hash_one(0).into(),
        }
    }

    fn start(&self, start: Start, attempt: Attempt, deadline: Instant) -> Result<Turn<Waiting>> {
        let view = self.first_view(start.homes_epoch)?;
        let compiled = self.engine.compiled(&view)?;
        let (query, run) = compiled.start(&view, &start, deadline)?;
        let (roots, is_batch) = (compiled.find_roots(run, &start)?, start.mode == Mode::Batch);
        if roots.is_empty() {
            return Ok(Turn::Reply(self.count(attempt, None, false, run.no_answer(is_batch))));
        }
        let Traces { records, tasks, lookups } = run.explore_roots(&roots)?;
        self.engine.meters.looked_up(lookups);
        if tasks.is_empty() {
            let rows = run.assemble(is_batch.then_some(&roots), records, Vec::new())?;
            return Ok(Turn::Reply(self.count(attempt, None, false, Answer::new(rows, 0))));
        }
        let (&Start { origin, seed, .. }, explains, epoch) = (&start, run.explains, view.epoch());
        let run = self.next_run.fetch_add(1, Relaxed);
        let here =
            Branches { origin, epoch, query, seed, explains, run, hops: 0, tasks: Vec::new() };
        let underway = Underway::new(attempt, self.engine.clone());
        let (met_stale, start) = (view.met_stale(), Some((start, roots, view.hold(), underway)));
        Ok(Turn::Ask(calls(&here, tasks), Waiting::Query(Branched { records, met_stale, start })))
    }

    fn go_on(&self, branches: &Branches, deadline: Instant) -> Result<Turn<Waiting>> {
        let &Branches { origin, epoch, query, seed, explains, hops, .. } = branches;
        self.check(origin)?;
        let view = self.onward_view(epoch)?;
        let compiled = self.engine.compiled(&view)?;
        let run = compiled.run(&view, query, seed, explains, deadline)?;
        let visits = self.memory.of_run(branches.run, hops);
        let Traces { records, tasks, lookups } =
            run.explore_tasks(&branches.tasks, hops, visits)?;
        self.engine.meters.looked_up(lookups);
        let met_stale = view.met_stale();
        Ok(match tasks.is_empty() {
            true => Turn::Reply(Response::Findings { records, hops: 0, met_stale }),
            false => Turn::Ask(
                calls(branches, tasks),
                Waiting::Query(Branched { records, met_stale, start: None }),
            ),
        })
    }

    fn finish_query(
        &self,
        Branched { mut records, mut met_stale, start }: Branched,
        replies: Vec<(ServerId, Response)>,
        deadline: Instant,
    ) -> Result<Response> {
        let (mut found, mut hops, mut bytes) = (Vec::new(), 0, records.len());
        for (server, reply) in replies {
            let Response::Findings { records, hops: beyond, met_stale: there } = reply else {
                return Err(Error::unexpected(server));
            };
            hops = hops.max(beyond.saturating_add(1));
            met_stale |= there;
            bytes += records.len();
            found.push(records);
        }
        match start {
            Some((start, roots, hold, underway)) => {
                let (view, attempt) = (self.engine.store().resume(hold), underway.resume());
                attempt.run(&self.engine, || {
                    let compiled = self.engine.compiled(&view)?;
                    let (_, run) = compiled.start(&view, &start, deadline)?;
                    let batch = (start.mode == Mode::Batch).then_some(&roots[..]);
                    let answer = Answer::new(run.assemble(batch, records, found)?, hops);
                    let promise = compiled.promise(run, &roots).filter(|_| !start.is_degraded);
                    Ok(self.count(attempt, promise, met_stale, answer))
                })
            }
            None if bytes > MAX_PAYLOAD => Err(Error::TooLarge),
            None => {
                records.reserve(bytes - records.len());
                found.iter().for_each(|more| records.extend_from_slice(more));
                Ok(Response::Findings { records, hops, met_stale })
            }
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
        self.is_whole(&view)?;
        Ok(view)
    }

    /// The view for a request that has begun on another server, in `epoch`.
    #[inline]
    fn onward_view(&self, epoch: u64) -> Result<View<'_>> {
        let view =
            self.engine.store().view_at(epoch).ok_or(Error::OtherPlan(self.engine.server()))?;
        self.is_whole(&view)?;
        Ok(view)
    }

    #[inline]
    fn is_whole(&self, view: &View<'_>) -> Result<()> {
        self.replicator.as_ref().map_or(Ok(()), |own| own.check_store())?;
        if view.tally().is_restoring { Err(Error::restoring(view.server())) } else { Ok(()) }
    }

    fn check(&self, origin: u64) -> Result<()> {
        let is_own = origin == self.engine.store().manifest().origin;
        is_own.then_some(()).ok_or(Error::OtherPlan(self.engine.server()))
    }

    fn count(&self, attempt: Attempt, promise: Bound, met_stale: bool, answer: Answer) -> Response {
        let is_over_bound = promise.is_some_and(|bound| met_stale || answer.hops > bound.into());
        attempt.answered(&self.engine, answer.hops, is_over_bound);
        Response::Answer(answer)
    }

    fn hand_over(&self, origin: u64, errand: Errand, deadline: Instant) -> Result<Turn<Waiting>> {
        self.check(origin)?;
        let none = || Error::Refused(format!("server {} runs no replicator", self.engine.server()));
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

/// One message for each server, a hop further than `here`.
fn calls(here: &Branches, tasks: Vec<(ServerId, Vec<u8>)>) -> Vec<(ServerId, Request)> {
    let hops = here.hops.saturating_add(1);
    let call = |(server, tasks)| (server, Request::Branches(Branches { hops, tasks, ..*here }));
    tasks.into_iter().map(call).collect()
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
