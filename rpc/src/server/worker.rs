//! One thread of a server: its connections, and the requests that wait for it or for peers.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;
use tokio::net::TcpStream;
use tokio::sync::{Notify, OwnedSemaphorePermit, mpsc, watch};
use tokio::task::{spawn_local, yield_now};
use tokio::time::sleep;

use super::gate::{Arrival, Guest};
use super::intake::Intake;
use super::link::{Links, Pending};
use super::outbox::Outbox;
use super::queue::{Lane, Queue};
use super::{ServerOptions, Service, Turn, wire};
use crate::message::{Call, Reply, Request, Response};
use crate::shipment::{Leg, Shipment};
use crate::{Cluster, Error, MAX_PAYLOAD, Result};

/// No request is worked on for longer, whatever it asks for.
const LONGEST_DEADLINE: Duration = Duration::from_secs(3600);
/// The most requests that wait for peers. More are refused, since queueing them could deadlock.
const MAX_WAITING: usize = 1 << 16;
/// While more bytes of replies than this wait to leave, a connection's requests are not read.
const MAX_BACKLOG: usize = 4 << 20;
/// How long requests under way may delay a shutdown.
const LAST_CALL: Duration = Duration::from_secs(1);
/// After so much work, the worker looks at its connections again.
const SLICE: Duration = Duration::from_micros(500);
/// Replies for one connection that are made within this time share a write.
const LINGER: Duration = Duration::from_micros(50);
/// The runtime wakes itself by a system call for each timer that is its earliest. With this one
/// always running, a call's deadline seldom is.
const TICK: Duration = Duration::from_millis(250);

/// A request, and where its reply goes.
struct Job {
    request: Request,
    deadline: Instant,
    number: u64,
    outbox: Rc<Outbox>,
    /// What an errand takes of its sender's account until it is answered.
    room: Option<OwnedSemaphorePermit>,
}

struct Worker<S> {
    service: Arc<S>,
    server: ServerId,
    links: Links,
    queue: RefCell<Queue<Job>>,
    queued: Notify,
    /// How many requests wait for peers.
    waiting: Cell<usize>,
}

pub(super) async fn run<S: Service>(
    service: Arc<S>,
    server: ServerId,
    cluster: Cluster,
    options: ServerOptions,
    mut arrivals: mpsc::UnboundedReceiver<Arrival>,
    mut stop: watch::Receiver<()>,
) {
    let links = Links::open(server, cluster);
    let (queue, queued) = (RefCell::new(Queue::new(options.queue)), Notify::new());
    let worker = Rc::new(Worker { service, server, links, queue, queued, waiting: Cell::new(0) });
    spawn_local(worker.clone().work(options.spin));
    loop {
        tokio::select! {
            Some(arrival) = arrivals.recv() => drop(spawn_local(worker.clone().converse(arrival, options))),
            () = sleep(TICK) => {}
            _ = stop.changed() => break,
        }
    }
    let stopped = Instant::now();
    while worker.waiting.get() + worker.queue.borrow().len() > 0 && stopped.elapsed() < LAST_CALL {
        sleep(Duration::from_millis(2)).await;
    }
}

impl<S: Service> Worker<S> {
    /// Serves a connection until it ends or breaks the protocol.
    async fn converse(
        self: Rc<Self>,
        arrival: Arrival,
        options: ServerOptions,
    ) -> io::Result<Infallible> {
        let Arrival { stream, session, inbox, guest } = arrival;
        let (reader, writer) = wire::split(TcpStream::from_std(stream)?, session, inbox);
        let intake = Intake::new(reader, &guest.account, options.frame_patience());
        let outbox = Rc::new(Outbox::charged_to(guest.account.clone()));
        let ended = tokio::select! {
            biased;
            ended = outbox.drain(writer, options.reply_patience()) => ended,
            ended = self.receive(intake, &guest, &outbox) => ended,
        };
        outbox.reset(Vec::new());
        ended
    }

    async fn receive(
        self: &Rc<Self>,
        mut intake: Intake<'_>,
        guest: &Guest,
        outbox: &Rc<Outbox>,
    ) -> io::Result<Infallible> {
        loop {
            let arrived = Instant::now();
            while let Some((Call { number, micros, request }, bytes)) = intake.call()? {
                let deadline = arrived + Duration::from_micros(micros).min(LONGEST_DEADLINE);
                match self.allow(guest, &request, bytes) {
                    Ok(room) => {
                        self.admit(
                            Job { request, deadline, number, outbox: outbox.clone(), room },
                            arrived,
                        );
                    }
                    Err(refusal) => {
                        drop(request);
                        self.reply(outbox, number, Err(refusal));
                    }
                }
                let most = if outbox.is_overdrawn() { 0 } else { MAX_BACKLOG };
                if outbox.backlog() > most {
                    outbox.flush();
                    outbox.shrink_to(most).await;
                }
            }
            outbox.flush();
            intake.fill().await?;
        }
    }

    /// Checks the guest's rights, and finds room for an errand of so many `bytes`.
    fn allow(
        &self,
        guest: &Guest,
        request: &Request,
        bytes: usize,
    ) -> Result<Option<OwnedSemaphorePermit>> {
        if let Some(certificate) = &guest.certificate {
            certificate.role.permit(&certificate.name, request)?;
        }
        let reserve = || guest.account.reserve_errand(bytes).ok_or_else(|| self.busy());
        matches!(request, Request::Live(..)).then(reserve).transpose()
    }

    /// Queues a job or refuses it. What is no part of a query is cheap here, and is begun at once.
    fn admit(self: &Rc<Self>, job: Job, arrived: Instant) {
        let (lane, bytes) = match &job.request {
            Request::Query(start) => (Lane::Queries, size_of_val(&start.roots[..])),
            Request::Branches(branches) => (Lane::Branches, branches.tasks.len()),
            Request::Ship(own @ Shipment { leg: Leg::First(_), .. }) => {
                (Lane::Queries, own.bytes())
            }
            Request::Ship(own) => (Lane::Branches, own.bytes()),
            _ => return self.serve(job),
        };
        let (number, outbox) = (job.number, job.outbox.clone());
        if self.queue.borrow_mut().offer(lane, job, arrived, bytes) {
            self.queued.notify_one();
        } else {
            self.reply(&outbox, number, Err(self.busy()));
        }
    }

    fn busy(&self) -> Error {
        self.service.refused();
        Error::Busy(self.server)
    }

    fn reply(&self, outbox: &Outbox, number: u64, outcome: Result<Response>) {
        let error = match outbox.offer(&Reply { number, outcome }) {
            Ok(true) => return,
            Ok(false) => self.busy(),
            Err(too_large) => too_large,
        };
        _ = outbox.push(&Reply { number, outcome: Err(error) });
    }

    /// Runs the queued jobs, for ever.
    async fn work(self: Rc<Self>, spin: Duration) {
        let mut is_brisk = false;
        loop {
            let idle = Instant::now();
            while self.queue.borrow().len() == 0 {
                if is_brisk && idle.elapsed() < spin {
                    // Any other thread that wants this core goes first.
                    std::thread::yield_now();
                    yield_now().await;
                } else {
                    self.queued.notified().await;
                }
            }
            is_brisk = idle.elapsed() < spin;
            while self.work_a_slice() {
                yield_now().await;
            }
        }
    }

    /// Says whether jobs are left.
    fn work_a_slice(self: &Rc<Self>) -> bool {
        let began = Instant::now();
        let (mut now, mut flushed) = (began, began);
        loop {
            let Some(job) = self.queue.borrow_mut().pop() else { return false };
            let outbox = job.outbox.clone();
            if now > job.deadline {
                self.reply(&outbox, job.number, Err(Error::Timeout(self.server)));
            } else if outbox.backlog() > MAX_PAYLOAD {
                self.reply(&outbox, job.number, Err(self.busy()));
            } else {
                self.serve(job);
            }
            let next = self.queue.borrow().peek().map(|next| Rc::ptr_eq(&next.outbox, &outbox));
            let Some(is_alike) = next else {
                outbox.flush();
                return false;
            };
            now = Instant::now();
            if !is_alike || now - flushed > LINGER || now - began > SLICE {
                outbox.flush();
                flushed = now;
            }
            if now - began > SLICE {
                return true;
            }
        }
    }

    fn serve(self: &Rc<Self>, Job { request, deadline, number, outbox, room }: Job) {
        if let Some(outcome) = self.begin(request, deadline, number, &outbox, room).transpose() {
            self.reply(&outbox, number, outcome);
        }
    }

    /// The reply, or `None` if it will be sent once the peers have answered.
    fn begin(
        self: &Rc<Self>,
        request: Request,
        deadline: Instant,
        number: u64,
        outbox: &Rc<Outbox>,
        room: Option<OwnedSemaphorePermit>,
    ) -> Result<Option<Response>> {
        let (calls, state) = match self.service.begin(request, deadline)? {
            Turn::Reply(response) => return Ok(Some(response)),
            Turn::Later(later) => {
                let (worker, outbox) = (self.clone(), outbox.clone());
                spawn_local(async move {
                    let dropped =
                        |_| Err(Error::failed(worker.server, "its replicator has stopped"));
                    worker.reply(&outbox, number, later.0.await.unwrap_or_else(dropped));
                    drop(room);
                    outbox.flush();
                });
                return Ok(None);
            }
            Turn::Ask(_, _) if self.waiting.get() >= MAX_WAITING => return Err(self.busy()),
            Turn::Ask(calls, state) => (calls, state),
        };
        let left =
            deadline.checked_duration_since(Instant::now()).ok_or(Error::Timeout(self.server))?;
        let send = |(peer, request)| self.links.call(peer, request, left);
        let pending = calls.into_iter().map(send).collect::<Result<Vec<_>>>()?;

        self.waiting.set(self.waiting.get() + 1);
        let (worker, outbox) = (self.clone(), outbox.clone());
        spawn_local(async move {
            let replies = gather(pending, deadline).await;
            worker.waiting.set(worker.waiting.get() - 1);
            worker.reply(
                &outbox,
                number,
                replies.and_then(|replies| worker.service.finish(state, replies, deadline)),
            );
            outbox.flush();
        });
        Ok(None)
    }
}

async fn gather(pending: Vec<Pending>, deadline: Instant) -> Result<Vec<(ServerId, Response)>> {
    let mut replies = Vec::with_capacity(pending.len());
    for call in pending {
        replies.push(call.wait(deadline).await?);
    }
    Ok(replies)
}
