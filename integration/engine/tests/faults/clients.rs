//! What users do to a simulated cluster.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hopbound::Plan;
use hopbound_agent::Proposal;
use hopbound_graph::{Change, Root, ServerId, Source, codec};
use hopbound_rpc::live::{Errand, Offer, Outcome, Round, Standing};
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::{Catalog, Error, Result, Writing};
use hopbound_testkit::{SmallGraph, answer};

use crate::world::{Process, World};

type Slot = Rc<RefCell<Option<Result<Outcome>>>>;

/// What the users know.
pub(crate) struct Truth {
    pub(crate) graph: SmallGraph,
    /// By id.
    pub(crate) plans: BTreeMap<u64, Plan>,
    /// While all writes have settled: how many there have been.
    pub(crate) settled: Option<u64>,
    /// How many answers have been held against the model.
    pub(crate) checked: Cell<u64>,
}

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
        if let Some(newer) = theirs.filter(|new| new.epoch > self.catalog().epoch) {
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
            Err(Error::Timeout(_) | Error::Busy(_) | Error::Unreachable { .. }) => {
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

    /// Has each of `writers` go on to its end, all at once.
    pub(crate) fn drive(&mut self, writers: &mut [&mut Writing]) {
        loop {
            let catalog = self.catalog();
            let errand = |(home, write)| (home, Errand::Write(write));
            let mut begin =
                |own: &mut &mut Writing| self.begin(own.writes(&catalog).into_iter().map(errand));
            let slots = Vec::from_iter(writers.iter_mut().map(&mut begin));
            if slots.iter().all(Vec::is_empty) {
                return;
            }
            for (writer, slots) in writers.iter_mut().zip(slots) {
                let outcomes =
                    Vec::from_iter(self.end(&slots).into_iter().map(|outcome| match outcome {
                        Ok(Outcome::Written { missed }) => Some(missed),
                        Err(Error::Moved(_)) => None,
                        other => panic!("{other:?}"),
                    }));
                if outcomes.contains(&None) && outcomes.iter().any(Option::is_some) {
                    self.seen.insert("a round that a handover has cut".into());
                }
                writer.hear(&outcomes);
            }
        }
    }

    /// Makes each change as a writer of its own, all at once.
    pub(crate) fn race(&mut self, changes: Vec<Change>) {
        let mut writers = Vec::from_iter(changes.into_iter().map(|change| {
            let mut writer = Writing::new(2 + self.random.below(1 << 60) as u128);
            writer.begin(&self.catalog(), &[change]).unwrap();
            writer
        }));
        self.drive(&mut Vec::from_iter(&mut writers));
    }

    pub(crate) fn settle(&mut self) {
        let known = self.catalog().homes_epoch;
        let mut marks = Vec::from_iter(self.members().into_iter().map(|server| (server, 0)));
        for depth in 0.. {
            let round = |&(server, since)| (server, Errand::Settle(Round { depth, since }));
            let (slots, mut is_over) = (self.begin(marks.iter().map(round)), true);
            for (outcome, (server, since)) in self.end(&slots).into_iter().zip(&mut marks) {
                if let Err(Error::Moved(_)) = outcome {
                    self.run_for(Duration::from_millis(200));
                    return self.settle();
                }
                let Ok(Outcome::Settled { mark, has_more, homes_epoch }) = outcome else {
                    panic!("{outcome:?}")
                };
                if homes_epoch > known {
                    self.refresh(*server);
                    return self.settle();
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

    /// Runs a query now and then, for ever.
    pub(crate) fn keep_reading(&mut self, truth: Rc<RefCell<Truth>>) {
        self.read(&truth);
        let pause = self.some(40);
        self.after(pause, move |world| world.keep_reading(truth));
    }

    /// A query may fail for a server that is away, and for nothing else. While the writes are
    /// settled, its answer is the model's and its hops are within its bound.
    pub(crate) fn read(&mut self, shared: &Rc<RefCell<Truth>>) {
        let truth = shared.borrow();
        let (vertices, guide) =
            (Vec::from_iter(truth.graph.vertices.keys()), self.random.below(self.hosts.len()));
        let catalog =
            |world: &Self, server| world.process(server).map(|own| own.engine.catalog().unwrap());
        // Any server's map will do, however old it is.
        let Some(map) = catalog(self, guide as ServerId).filter(|_| !vertices.is_empty()) else {
            return;
        };
        let vertex = (*self.random.pick(&vertices)).clone();
        let home = map.sharding.home(vertex.label, &vertex.id);
        let Some(own) = catalog(self, home) else { return };
        let (homes_epoch, catalog) =
            (map.homes_epoch, if map.homes_epoch > own.homes_epoch { map } else { own });
        let plan = &truth.plans[&catalog.plan];
        let query = self.random.pick(plan.workload().queries()).clone();
        let root = Root {
            label: Some(truth.graph.schema().label(vertex.label).name.clone()),
            id: vertex.id.clone(),
        };
        if !query.root_labels.is_empty()
            && !query.root_labels.contains(root.label.as_ref().unwrap())
        {
            return;
        }
        let is_planned =
            plan.workload().roots().is_none_or(|roots| roots.contains(vertex.label, &vertex.id));
        let bound = query.bound.filter(|_| is_planned && plan.capacity().is_empty());
        let (mut start, before, shared) =
            (catalog.route(&query.name, &root, 7).unwrap().1, truth.settled, shared.clone());
        start.homes_epoch = homes_epoch;
        let hear = move |world: &mut Self, outcome| match (outcome, &*shared.borrow()) {
            (Ok(Response::Answer(got)), truth) if before.is_some() && truth.settled == before => {
                let sorted = |rows: Vec<Vec<_>>| {
                    let mut rows = Vec::from_iter(rows.iter().map(|row| format!("{row:?}")));
                    rows.sort();
                    rows
                };
                let expected = answer(&truth.graph, &query, &vertex, 7);
                assert_eq!(
                    sorted(got.rows.values().unwrap()),
                    sorted(expected),
                    "{root} {query:?}"
                );
                assert!(
                    bound.is_none_or(|bound| got.hops <= bound.into()),
                    "{} hops: {root} {query:?}",
                    got.hops
                );
                truth.checked.set(truth.checked.get() + 1);
            }
            (Ok(_) | Err(Error::Timeout(_) | Error::Unreachable { .. }), _) => {}
            (Err(Error::Moved(_)), _) => _ = world.seen.insert("a redirect".into()),
            // A mend ends the epochs of a move at once.
            (Err(Error::OtherPlan(_)), _) if world.seen.contains("a restore") => {}
            (Err(error), _) => panic!("{error}: {root} {query:?}"),
        };
        drop(truth);
        self.serve(home, Request::Query(start), Box::new(hear));
    }
}
