//! Tells the history what a store has, by the lookup that queries use.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hopbound_graph::{PartKey, ServerId};
use hopbound_store::{Lookup, View};

use super::World;
use crate::history::{Arrival, Replica, Step};

/// A store keeps its times in these.
const RESOLUTION: Duration = Duration::from_micros(1);

fn home(view: &View<'_>, key: &PartKey) -> ServerId {
    view.layout().sharding.home(key.label, &key.id)
}

impl World {
    /// Records a step of `server` that has had `arrivals`.
    pub(super) fn inspect(&mut self, server: ServerId, arrivals: &[Arrival]) {
        let engine = self.process(server).unwrap().engine.clone();
        let view = engine.store().view();
        let read = |key: &PartKey| {
            (key.clone(), view.lookup(key.label, &key.id, key.part).unwrap().bytes().cloned())
        };
        let originals =
            self.history.parts().filter(|key| home(&view, key) == server).map(read).collect();
        if self
            .history
            .parts()
            .any(|key| self.was_damaged(server, key) && home(&view, key) == server)
        {
            self.seen.insert("a damaged replica whose holder becomes its home".into());
        }
        let sharding = &view.layout().sharding;
        self.history.record_step(&Step { server, now: self.now, sharding, arrivals, originals });
        if sharding.has(server) && self.served_epochs.insert(view.epoch()) {
            // Its queries can now read that epoch's replicas on the servers that have yet to switch.
            self.inspect_all_replicas();
        } else {
            self.inspect_replicas(server);
        }
    }

    /// After a restore of all members, the numbers of later epochs are used again.
    pub(crate) fn forget_served_epochs(&mut self) {
        self.served_epochs = [self.catalog().epoch].into();
        self.inspect_all_replicas();
    }

    fn inspect_all_replicas(&mut self) {
        for server in self.servers() {
            if self.process(server).is_some() {
                self.inspect_replicas(server);
            }
        }
    }

    fn inspect_replicas(&mut self, server: ServerId) {
        let engine = self.process(server).unwrap().engine.clone();
        let booted = self.process(server).unwrap().booted;
        let current = engine.store().view().epoch();
        let mut replicas = BTreeMap::new();
        // The newest epoch that has a replica counts. A server that is restoring answers no query.
        let views = self.served_epochs.iter().filter_map(|&epoch| engine.store().view_at(epoch));
        for view in views.filter(|view| !view.tally().is_restoring) {
            for key in self.history.parts() {
                let home = home(&view, key);
                if home == server || view.remote(key.label, &key.id, &[key.part]).is_some() {
                    continue;
                }
                if self.is_as_damaged(server, key) {
                    continue;
                }
                let found = match view.lookup(key.label, &key.id, key.part) {
                    // A patch has changed the list's directory, and a piece is still missing.
                    Err(_) if self.was_damaged(server, key) => continue,
                    found => found.unwrap(),
                };
                assert!(!matches!(found, Lookup::Remote(_)), "{key:?} is held, and is not found");
                let home = (view.epoch() >= current).then_some(home);
                replicas
                    .insert(key, Replica { key: key.clone(), bytes: found.bytes().cloned(), home });
            }
            // At first every replica is, since no home has been heard from.
            if view.met_stale() && self.now - booted > Duration::from_secs(1) {
                self.seen.insert("a replica that is passed over for its staleness".into());
            }
        }
        let replicas = Vec::from_iter(replicas.into_values());
        replicas.iter().for_each(|replica| self.note_intact(server, &replica.key));
        self.history.record_replicas(server, replicas);
        self.history.a_replica_that_may_be_too_stale_is_passed_over(server, self.now);
    }

    /// Replicas grow stale with no step, so they are inspected before a query reads them too.
    pub(super) fn inspect_staleness(&mut self, server: ServerId) {
        if self.options.max_staleness.is_some() && !self.history.is_settled() {
            self.inspect_replicas(server);
        }
    }

    /// Tells the store of `holder` that it has all that `home` had changed by `moment`, and checks
    /// the lag that the store then reports.
    pub(super) fn report_freshness(&mut self, holder: ServerId, home: ServerId, moment: Instant) {
        let process = self.process(holder).unwrap();
        let freshness = process.engine.store().freshness();
        freshness.report(home, freshness.opened() + (moment - process.booted));
        let lag = freshness.staleness(home).expect("the home has been heard from");
        self.inspect_staleness(holder);
        self.history.lag_is_the_most_by_which_replicas_are_behind(
            holder,
            home,
            self.now - lag - RESOLUTION,
        );
    }
}
