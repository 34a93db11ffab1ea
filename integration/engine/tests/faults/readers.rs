//! Queries that run all the time, whatever else happens.

use std::sync::Arc;

use hopbound_graph::{Part, Root, ServerId, Source, Vertex};
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::{Answer, Catalog, Error};
use hopbound_workload::Bound;

use crate::history::Read;
use crate::world::World;

/// What a plan promises a query.
#[derive(Clone, Copy)]
struct Promise {
    bound: Bound,
    /// Whether a repair can have found no room.
    has_capacity: bool,
}

impl World {
    fn catalog_of(&self, server: ServerId) -> Option<Arc<Catalog>> {
        self.process(server).map(|process| process.engine.catalog().unwrap())
    }

    /// Runs a query now and then, for ever. Its root can have been deleted.
    pub(crate) fn keep_reading(&mut self) {
        let vertices =
            Vec::from_iter(self.history.parts().filter(|key| key.part == Part::Properties));
        let root = self.random.pick(&vertices).vertex();
        self.read(&root);
        let pause = self.some(40);
        self.after(pause, Self::keep_reading);
    }

    /// Begins a query from `vertex`. It may fail for a server that is away or damaged, and for
    /// nothing else.
    pub(crate) fn read(&mut self, vertex: &Vertex) {
        // Any server's map will do, however old it is.
        let guide = self.random.below(self.hosts.len()) as ServerId;
        let Some(map) = self.catalog_of(guide) else { return };
        let home = map.sharding.home(vertex.label, &vertex.id);
        let is_degraded = self.process(home).is_none() || self.random.chance(0.1);
        let server = if is_degraded {
            *self.random.pick(&Vec::from_iter(map.sharding.members()))
        } else {
            home
        };
        let Some(own) = self.catalog_of(server).filter(|_| !is_degraded || server != home) else {
            return;
        };
        let homes_epoch = map.homes_epoch;
        let catalog = if homes_epoch > own.homes_epoch { map } else { own };
        let plan = &self.plans[&catalog.plan];
        let query = self.random.pick(plan.workload().queries()).clone();
        let label = &self.history.model.schema().label(vertex.label).name;
        if !query.root_labels.is_empty() && !query.root_labels.contains(label) {
            return;
        }
        let is_planned =
            plan.workload().roots().is_none_or(|roots| roots.contains(vertex.label, &vertex.id));
        let promise = Promise {
            bound: query.bound.filter(|_| is_planned && !is_degraded),
            has_capacity: !plan.capacity().is_empty(),
        };
        let root = Root { label: Some(label.clone()), id: vertex.id.clone() };
        let read = Read {
            query,
            root: vertex.clone(),
            seed: 7,
            is_degraded,
            began: self.history.tick(),
            began_at: self.now,
        };
        let mut start = catalog.route(&read.query.name, &root, read.seed).unwrap().1;
        start.homes_epoch = homes_epoch;
        start.is_degraded = is_degraded;
        let hear = move |world: &mut Self, outcome| match outcome {
            Ok(Response::Answer(answer)) => world.check_answer(server, &read, promise, &answer),
            Err(Error::Timeout(_) | Error::Unreachable { .. }) => {}
            Err(Error::Failed { server, .. }) if world.has_damage(server) => {
                world.seen.insert("a query that fails for a damaged replica".into());
            }
            Err(Error::NotHeld(_)) if is_degraded => {}
            Err(Error::Moved(_)) => _ = world.seen.insert("a redirect".into()),
            // A mend ends the epochs of a move at once.
            Err(Error::OtherPlan(_)) if world.seen.contains("a restore") => {}
            other => panic!("{other:?}: {root} {:?}", read.query),
        };
        self.serve(server, Request::Query(start), Box::new(hear));
    }

    fn check_answer(&mut self, server: ServerId, read: &Read, promise: Promise, answer: &Answer) {
        self.history.a_query_sees_each_write_that_has_reached_its_parts(read, answer);
        if promise.bound.is_none_or(|bound| answer.hops <= bound.into()) {
            return;
        }
        if !promise.has_capacity {
            self.history.after_a_wait_a_query_keeps_its_bound(read, answer.hops);
        }
        self.status_counts_the_queries_that_are_over_their_bound(server);
    }

    /// For a server that has just given such an answer.
    fn status_counts_the_queries_that_are_over_their_bound(&mut self, server: ServerId) {
        let counted = self.status(server).over_bound;
        let process = self.process_mut(server).unwrap();
        process.answers_over_bound += 1;
        assert!(counted >= process.answers_over_bound, "server {server} counts only {counted}");
        self.seen.insert("an answer over its bound".into());
    }
}
