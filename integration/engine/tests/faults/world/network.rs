//! Messages that are delayed and lost, and the requests that they bring to a server.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use hopbound_agent::Input;
use hopbound_graph::ServerId;
use hopbound_rpc::message::{Request, Response, Status};
use hopbound_rpc::{Error, Result, Service, Turn};

use super::{Then, World};

pub(super) type Finish = Box<dyn FnOnce(Vec<(ServerId, Response)>) -> Result<Response>>;
/// A node's service, with what it remembers of a request wrapped up in the way to finish that.
pub(super) type Begin = Box<dyn Fn(Request) -> Result<Turn<Finish>>>;

const PATIENCE: Duration = Duration::from_millis(800);

pub(super) fn begin_with(service: impl Service) -> Begin {
    let (service, never) = (Rc::new(service), Instant::now() + Duration::from_secs(3600));
    Box::new(move |request| {
        Ok(match service.begin(request, never)? {
            Turn::Ask(calls, waiting) => {
                let service = service.clone();
                Turn::Ask(
                    calls,
                    Box::new(move |replies| service.finish(waiting, replies, never)) as Finish,
                )
            }
            Turn::Reply(response) => Turn::Reply(response),
            Turn::Later(later) => Turn::Later(later),
        })
    })
}

impl World {
    /// Runs `event` when a message between two parties arrives, if it does. `None` is a client.
    fn carry(
        &mut self,
        mut parties: [Option<ServerId>; 2],
        event: impl FnOnce(&mut Self) + 'static,
    ) {
        parties.sort_unstable();
        let mut delay = self.some(2);
        match self.random.chance(self.faults.mishaps).then(|| self.random.below(4)) {
            Some(0) => return,
            Some(1) => {
                let until = self.now + self.some(1500);
                self.cuts.insert(parties, until);
            }
            Some(_) => delay = self.some(2000),
            None => {}
        }
        if self.cuts.get(&parties).is_none_or(|&until| until < self.now) {
            self.after(delay, event);
        }
    }

    /// Gives `then` the reply or an error, once, unless the caller crashes before.
    pub(crate) fn call(
        &mut self,
        from: Option<ServerId>,
        to: ServerId,
        request: Request,
        then: Then,
    ) {
        let life = move |world: &Self| from.map(|from| world.hosts[usize::from(from)].life);
        let (born, slot) = (life(self), Rc::new(RefCell::new(Some(then))));
        let finish = move |world: &mut Self, outcome| {
            if let Some(then) = slot.take().filter(|_| life(world) == born) {
                then(world, outcome);
            }
        };
        let give_up = finish.clone();
        self.after(PATIENCE, move |world| give_up(world, Err(Error::Timeout(to))));
        let reply = move |world: &mut Self, outcome| {
            world.carry([from, Some(to)], move |world| finish(world, outcome));
        };
        self.carry([from, Some(to)], move |world| world.serve(to, request, Box::new(reply)));
    }

    pub(crate) fn serve(&mut self, server: ServerId, request: Request, reply: Then) {
        self.serial += 1;
        let (ticket, deadline) = (self.serial, self.now + PATIENCE);
        let Some(process) = self.process_mut(server) else {
            return reply(self, Err(Error::Unreachable { server, reason: "it is down".into() }));
        };
        if let Request::Live(_, errand) = request {
            process.tickets.insert(ticket, reply);
            return self.bring(server, Input::Errand(ticket, errand, deadline));
        }
        self.inspect_staleness(server);
        match (self.process(server).unwrap().begin)(request) {
            Ok(Turn::Ask(calls, finish)) => {
                let shared =
                    Rc::new(RefCell::new((vec![None; calls.len()], Some((finish, reply)))));
                for (at, (peer, request)) in calls.into_iter().enumerate() {
                    let shared = shared.clone();
                    let hear = move |world: &mut Self, outcome: Result<Response>| {
                        let (outcomes, rest) = &mut *shared.borrow_mut();
                        outcomes[at] = Some(outcome.map(|response| (peer, response)));
                        if let Some((finish, reply)) =
                            rest.take_if(|_| outcomes.iter().all(Option::is_some))
                        {
                            reply(
                                world,
                                outcomes
                                    .drain(..)
                                    .flatten()
                                    .collect::<Result<_>>()
                                    .and_then(finish),
                            );
                        }
                    };
                    self.call(Some(server), peer, request, Box::new(hear));
                }
            }
            Ok(Turn::Reply(response)) => reply(self, Ok(response)),
            Ok(Turn::Later(_)) => unreachable!("only errands are answered later"),
            Err(error) => reply(self, Err(error)),
        }
    }

    /// That of a server which is up.
    pub(crate) fn status(&self, server: ServerId) -> Status {
        match (self.process(server).unwrap().begin)(Request::Status) {
            Ok(Turn::Reply(Response::Status(status))) => *status,
            _ => panic!("server {server} has no status"),
        }
    }
}
