//! The errands of users: waits, declarations and moves.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hopbound::Plan;
use hopbound_agent::Proposal;
use hopbound_graph::{Class, ServerId, codec};
use hopbound_rpc::live::{Errand, Offer, Outcome, Round, Standing};
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::{Catalog, Error, Result};

use crate::world::{Process, World};

pub(crate) type Slot = Rc<RefCell<Option<Result<Outcome>>>>;

impl World {
    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.catalog.clone().unwrap()
    }

    pub(crate) fn members(&self) -> Vec<ServerId> {
        self.catalog().sharding.members().collect()
    }

    /// Takes the catalog of `server` if that is up and knows better.
    pub(crate) fn refresh(&mut self, server: ServerId) {
        let theirs = self.process(server).map(|own| own.engine.catalog().unwrap());
        let known = self.catalog();
        let is_newer = |new: &Arc<Catalog>| {
            new.epoch > known.epoch
                || (new.epoch == known.epoch && new.schema.extends(&known.schema))
        };
        if let Some(newer) = theirs.filter(is_newer) {
            self.catalog = Some(newer);
        }
    }

    pub(crate) fn ask_lead(&mut self, errand: &Errand) -> (ServerId, Result<Outcome>) {
        loop {
            let lead = self.catalog().lead();
            match self.ask(lead, errand.clone()) {
                Err(Error::Moved(_)) => self.run_for(Duration::from_millis(50)),
                outcome => return (lead, outcome),
            }
        }
    }

    /// Sends an errand again and again, until the reply is one that a user would take as final.
    pub(crate) fn insist(&mut self, server: ServerId, errand: Errand, slot: Slot) {
        let request = Request::Live(self.origin, errand.clone());
        let hear = move |world: &mut Self, outcome| match outcome {
            Ok(Response::Live(outcome)) => *slot.borrow_mut() = Some(Ok(outcome)),
            Err(
                Error::Timeout(_)
                | Error::Busy(_)
                | Error::Unreachable { .. }
                | Error::Failed { .. },
            ) => {
                let pause = world.some(100);
                world.after(pause, move |world| world.insist(server, errand, slot));
            }
            Err(refusal @ (Error::Refused(_) | Error::Moved(_))) => {
                world.refresh(server);
                *slot.borrow_mut() = Some(Err(refusal));
            }
            other => panic!("{other:?} for {errand:?}"),
        };
        self.call(None, server, request, Box::new(hear));
    }

    pub(crate) fn begin(
        &mut self,
        errands: impl IntoIterator<Item = (ServerId, Errand)>,
    ) -> Vec<Slot> {
        let begin = |(server, errand)| {
            let slot = Slot::default();
            self.insist(server, errand, slot.clone());
            slot
        };
        errands.into_iter().map(begin).collect()
    }

    pub(crate) fn end(&mut self, slots: &[Slot]) -> Vec<Result<Outcome>> {
        self.run_until(|_| slots.iter().all(|slot| slot.borrow().is_some()));
        slots.iter().flat_map(|slot| slot.take()).collect()
    }

    pub(crate) fn ask(&mut self, server: ServerId, errand: Errand) -> Result<Outcome> {
        let slots = self.begin([(server, errand)]);
        self.end(&slots).remove(0)
    }

    /// Gives `class` the property `name` on every server.
    pub(crate) fn declare(&mut self, class: Class, name: &str) {
        let (lead, outcome) = self.ask_lead(&Errand::Declare(class, name.into()));
        assert_eq!(outcome, Ok(Outcome::Done));
        self.run_until(|world| world.process(lead).is_some());
        self.refresh(lead);
    }

    /// Does what `--wait` does, and has the history check what that promises.
    pub(crate) fn settle(&mut self) {
        let began = self.history.tick();
        self.wait_for_replicas();
        self.history.record_wait(began);
    }

    /// Waits until a mend is over, and has the history check everything again from then on.
    pub(crate) fn await_mend(&mut self) {
        loop {
            self.await_rest();
            let began = self.history.tick();
            self.wait_for_replicas();
            self.await_rest();
            if self.history.end_mend(began) {
                return self.forget_served_epochs();
            }
        }
    }

    fn wait_for_replicas(&mut self) {
        let known = self.catalog().homes_epoch;
        let mut marks = Vec::from_iter(self.members().into_iter().map(|server| (server, 0)));
        for depth in 0.. {
            let round = |&(server, since)| (server, Errand::Settle(Round { depth, since }));
            let (slots, mut is_over) = (self.begin(marks.iter().map(round)), true);
            for (outcome, (server, since)) in self.end(&slots).into_iter().zip(&mut marks) {
                if let Err(Error::Moved(_)) = outcome {
                    self.run_for(Duration::from_millis(200));
                    return self.wait_for_replicas();
                }
                let Ok(Outcome::Settled { mark, has_more, homes_epoch }) = outcome else {
                    panic!("{outcome:?}")
                };
                if homes_epoch > known {
                    self.refresh(*server);
                    return self.wait_for_replicas();
                }
                (*since, is_over) = (mark, is_over && !has_more);
            }
            if is_over {
                return;
            }
        }
    }

    /// Enlists the servers that `plan` brings in, unless one is not empty yet.
    fn propose(&mut self, plan: &Plan) -> Option<Vec<u8>> {
        let mut proposal = Proposal::new(hopbound::layout(plan), plan.replicas().to_vec());
        proposal.any_graph = true;
        let members = self.members();
        let joiners =
            Vec::from_iter(plan.sharding().members().filter(|own| !members.contains(own)));
        for &server in &joiners {
            let Ok(Outcome::Enlisted(stamp)) =
                self.ask(server, Errand::Enlist([&members[..], &joiners].concat()))
            else {
                return None;
            };
            proposal.joiners.push((server, stamp));
        }
        Some(codec::encode(&proposal))
    }

    /// Hands over `plan` in small pages, and returns its lead and epoch unless another move is under way.
    pub(crate) fn offer(&mut self, plan: &Plan) -> Option<(ServerId, u64)> {
        self.plans.insert(plan.id().0, plan.clone());
        self.servers().for_each(|server| self.refresh(server));
        let (mut proposal, token, mut offset) = (Vec::new(), self.random.below(1 << 60) as u64, 0);
        loop {
            let rest = &proposal[offset as usize..];
            let (is_last, bytes) =
                (!proposal.is_empty() && rest.len() <= 500, rest[..rest.len().min(500)].to_vec());
            let offer = Errand::Apply(Offer { token, plan: plan.id().0, offset, is_last, bytes });
            let (lead, Ok(Outcome::Move(standing))) = self.ask_lead(&offer) else { return None };
            match standing {
                Standing::Wants(_) if proposal.is_empty() => proposal = self.propose(plan)?,
                Standing::Wants(next) => offset = next,
                Standing::Moving(epoch) => return Some((lead, epoch)),
                Standing::Contested(_) => self.run_for(Duration::from_millis(300)),
                _ => return None,
            }
        }
    }

    /// A lead that has been restored does not know the move.
    pub(crate) fn await_move(&mut self, (lead, epoch): (ServerId, u64)) -> Option<Standing> {
        loop {
            match self.ask(lead, Errand::Watch { token: 0, epoch }) {
                Ok(Outcome::Move(Standing::Moving(_))) => self.run_for(Duration::from_millis(100)),
                Ok(Outcome::Move(standing)) => return Some(standing),
                Err(Error::Refused(_)) => return None,
                other => panic!("{other:?}"),
            }
        }
    }

    /// Waits until every server is up, and none has a part in a move or a mend.
    pub(crate) fn await_rest(&mut self) {
        let rests = |own: &Process| {
            own.state.as_ref().is_some_and(|own| own.moving.is_none() && !own.is_restoring)
        };
        self.run_until(|world| {
            world.servers().all(|server| world.process(server).is_some_and(rests))
        });
        self.servers().for_each(|server| self.refresh(server));
        // A restore of all members takes the cluster back to an older epoch.
        self.catalog = self.process(self.catalog().lead()).map(|own| own.engine.catalog().unwrap());
    }
}
