//! Drives each server's agent as a replicator's thread does, with crashes and disk errors.

use std::hash::Hash;
use std::time::Instant;

use hopbound_agent::{Effect, Input};
use hopbound_graph::ServerId;
use hopbound_rpc::live::{Errand, Outcome};
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::{Error, Result};

use super::World;
use crate::history::{Arrival, WriteId};

/// Where in a step a server dies.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Crash {
    BeforeCommit,
    AfterCommit,
    /// After its effects. The power is cut, so it loses the edit unless that was synced.
    AfterEffects,
}

pub(crate) const CRASHES: [Crash; 3] =
    [Crash::BeforeCommit, Crash::AfterCommit, Crash::AfterEffects];

#[derive(Clone, Default)]
pub(crate) struct Faults {
    /// The chances of a crash and of a disk error in each step that writes.
    pub(crate) crashes: f64,
    pub(crate) disk_errors: f64,
    /// The chance of a mishap for each message.
    pub(crate) mishaps: f64,
    /// The step that writes, by its number over all servers, in which one crashes for certain.
    pub(crate) planned: Option<(u64, Crash)>,
    /// The record that is garbled each time that it is pulled, by its position among those delivered.
    pub(crate) garbled: Option<usize>,
}

/// How a commit fails, while the process lives on.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum DiskError {
    LostCommit,
    /// It is made, and reported as failed.
    MadeCommit,
}

pub(crate) const DISK_ERRORS: [DiskError; 2] = [DiskError::LostCommit, DiskError::MadeCommit];

#[derive(Clone, Copy)]
enum Fault {
    Crash(Crash),
    Disk(DiskError),
}

/// What the history needs of an input, with its ticket if it is a write.
fn arrival(input: &Input) -> Option<(Option<u64>, Arrival)> {
    match input {
        Input::Errand(ticket, Errand::Write(write), _) => {
            Some((Some(*ticket), Arrival::Write(write.clone())))
        }
        Input::Fed(_, Ok(feed)) if !feed.records.is_empty() => Some((None, Arrival::Records)),
        _ => None,
    }
}

impl World {
    pub(super) fn bring(&mut self, server: ServerId, input: Input) {
        self.process_mut(server).unwrap().inputs.push(input);
        let soon = self.now + self.some(2);
        self.wake(server, soon);
    }

    pub(super) fn wake(&mut self, server: ServerId, at: Instant) {
        let (at, process) = (at.max(self.now), self.process_mut(server).unwrap());
        if process.due.is_none_or(|due| at < due) {
            process.due = Some(at);
            self.after(at - self.now, move |world| {
                if world
                    .process_mut(server)
                    .is_some_and(|own| own.due.take_if(|due| *due == at).is_some())
                {
                    world.step(server);
                }
            });
        }
    }

    fn step(&mut self, server: ServerId) {
        let process = self.process_mut(server).unwrap();
        let engine = process.engine.clone();
        let inputs = std::mem::take(&mut process.inputs);
        let arrivals = Vec::from_iter(inputs.iter().filter_map(arrival));
        let mut edit = engine.store().edit().unwrap();
        let now = self.now;
        let process = self.process_mut(server).unwrap();
        let decision = match process.agent.decide(&mut edit, inputs, now) {
            Ok(decision) => decision,
            Err(cause) => {
                let is_expected =
                    self.has_damage(server) || self.reader_of_garbled_record() == Some(server);
                assert!(is_expected, "a step of server {server} fails: {cause}");
                drop(edit);
                return self.recover(server);
            }
        };
        assert_eq!(decision.state.fault, None);
        let phase = decision.state.moving.map(|moving| moving.phase);
        let is_trimmed = !decision.state.lapsed.is_empty();
        let is_restoring = decision.state.is_restoring;
        process.state = Some(decision.state);
        self.seen.extend(is_restoring.then(|| "a server that is restoring".into()));
        self.seen.extend(is_trimmed.then(|| "a trimmed log".into()));

        let has_written = !edit.is_empty();
        let fault = if has_written { self.draw_fault() } else { None };
        (server, self.steps, decision.effects.len(), self.serial).hash(&mut self.trace);
        let is_lost = match fault {
            Some(Fault::Crash(Crash::BeforeCommit) | Fault::Disk(DiskError::LostCommit)) => true,
            Some(Fault::Crash(Crash::AfterEffects)) => !decision.must_sync,
            _ => false,
        };
        let arrivals = self.sort_out_refusals(server, arrivals, &decision.effects);
        if is_lost {
            drop(edit);
        } else {
            edit.commit(false).unwrap();
            if has_written || !arrivals.is_empty() {
                self.inspect(server, &arrivals);
            }
        }
        if matches!(fault, None | Some(Fault::Crash(Crash::AfterEffects))) {
            decision.effects.into_iter().for_each(|effect| self.perform(server, effect));
        }
        match fault {
            None => decision.wake.into_iter().for_each(|at| self.wake(server, at)),
            Some(Fault::Crash(crash)) => {
                self.seen.extend(phase.map(|phase| format!("{crash:?} while {phase}")));
                self.crash(server);
            }
            Some(Fault::Disk(error)) => {
                if arrivals.iter().any(|arrival| matches!(arrival, Arrival::Write(_))) {
                    self.seen.insert(format!("{error:?} of a write"));
                }
                self.seen.extend(phase.map(|_| format!("{error:?} during a move")));
                self.recover(server);
            }
        }
    }

    /// The fault of a step that writes, if it has one.
    fn draw_fault(&mut self) -> Option<Fault> {
        self.steps += 1;
        if let Some((_, crash)) = self.faults.planned.filter(|planned| planned.0 == self.steps) {
            Some(Fault::Crash(crash))
        } else if self.random.chance(self.faults.crashes) {
            Some(Fault::Crash(*self.random.pick(&CRASHES)))
        } else if self.random.chance(self.faults.disk_errors) {
            Some(Fault::Disk(*self.random.pick(&DISK_ERRORS)))
        } else {
            None
        }
    }

    /// Leaves out the writes that get an error in the step in which they arrive, and notes the
    /// tickets of the others.
    fn sort_out_refusals(
        &mut self,
        server: ServerId,
        arrivals: Vec<(Option<u64>, Arrival)>,
        effects: &[Effect],
    ) -> Vec<Arrival> {
        let mut taken = Vec::new();
        for (ticket, arrival) in arrivals {
            if let (Some(ticket), Arrival::Write(write)) = (ticket, &arrival) {
                let id = WriteId::new(server, write);
                let refusal = effects.iter().find_map(|effect| match effect {
                    Effect::Reply(replied, Err(error)) if *replied == ticket => Some(error),
                    _ => None,
                });
                if let Some(error) = refusal {
                    self.history.record_refusal(id, error);
                    continue;
                }
                self.process_mut(server).unwrap().writes.insert(ticket, id);
            }
            taken.push(arrival);
        }
        taken
    }

    /// Goes on after a step has failed. Its errands fail, and the pulls under way are of no use.
    fn recover(&mut self, server: ServerId) {
        let process = self.process_mut(server).unwrap();
        process.engine.store().recover().unwrap();
        process.agent.recover(process.engine.store()).unwrap();
        process.failures += 1;
        process.state = None;
        process.writes.clear();
        for reply in std::mem::take(&mut process.tickets).into_values() {
            reply(self, Err(Error::failed(server, "a step has failed")));
        }
        self.inspect(server, &[]);
        self.wake(server, self.now);
    }

    fn perform(&mut self, server: ServerId, effect: Effect) {
        let process = self.process_mut(server).unwrap();
        match effect {
            Effect::Reply(ticket, outcome) => {
                let reply = process.tickets.remove(&ticket).expect("one reply for each errand");
                if let Some(id) = process.writes.remove(&ticket) {
                    self.history.record_reply(id, &outcome);
                }
                reply(self, outcome.map(Response::Live));
            }
            Effect::Pull(home, pull) => {
                let failures = process.failures;
                let hear = move |world: &mut Self, outcome: Result<Response>| {
                    if world.process(server).unwrap().failures != failures {
                        return;
                    }
                    let feed = outcome.map(|response| match response {
                        Response::Live(Outcome::Feed(mut feed)) => {
                            world.garble(server, home, &mut feed);
                            feed
                        }
                        other => panic!("{other:?}"),
                    });
                    world.bring(server, Input::Fed(home, feed));
                };
                let request = Request::Live(self.origin, Errand::Pull(pull));
                self.call(Some(server), home, request, Box::new(hear));
            }
            Effect::Fresh(home, moment) => self.report_freshness(server, home, moment),
            _ => {}
        }
    }
}
