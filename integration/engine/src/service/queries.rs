//! What a node does with one of its plan's queries, and with the branches of one.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use hopbound_graph::ServerId;
use hopbound_rpc::message::{Branches, Mode, Request, Response, Start};
use hopbound_rpc::{Answer, Error, MAX_PAYLOAD, Result, Turn};
use hopbound_store::Hold;
use hopbound_workload::Bound;

use super::{Node, Waiting, is_over_bound};
use crate::monitor::{Attempt, Underway};
use crate::run::{Rooted, Traces};

/// A query whose branches are at other servers.
pub(crate) struct Branched {
    /// What was found here.
    records: Vec<u8>,
    met_stale: bool,
    /// If this is the roots' home: the query, those of them that exist, and what keeps its epoch open.
    start: Option<(Start, Vec<Rooted>, Hold, Underway)>,
}

impl Node {
    pub(super) fn start(
        &self,
        start: Start,
        attempt: Attempt,
        deadline: Instant,
    ) -> Result<Turn<Waiting>> {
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

    pub(super) fn go_on(&self, branches: &Branches, deadline: Instant) -> Result<Turn<Waiting>> {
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

    pub(super) fn finish_query(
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

    fn count(&self, attempt: Attempt, promise: Bound, met_stale: bool, answer: Answer) -> Response {
        attempt.answered(&self.engine, answer.hops, is_over_bound(promise, answer.hops, met_stale));
        Response::Answer(answer)
    }
}

/// One message for each server, a hop further than `here`.
fn calls(here: &Branches, tasks: Vec<(ServerId, Vec<u8>)>) -> Vec<(ServerId, Request)> {
    let hops = here.hops.saturating_add(1);
    let call = |(server, tasks)| (server, Request::Branches(Branches { hops, tasks, ..*here }));
    tasks.into_iter().map(call).collect()
}
