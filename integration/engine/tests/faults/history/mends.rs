//! A restore takes one server's share of the model back, and its mend makes the ends of edges agree.
//!
//! Meanwhile far ends and replicas can have writes that are lost, so they are checked only at the end.
//! What the homes decide is still explained, step by step.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hopbound_graph::{Action, Change, ServerId, Sharding, Source, Subject, Vertex};
use hopbound_testkit::SmallGraph;

use super::registers::Register;
use super::sessions::ServerSessions;
use super::{History, Tick, homes};

/// What the history says that a server's backup has.
pub(crate) struct Snapshot {
    /// The whole model, of which the server has its share.
    pub(crate) model: SmallGraph,
    sessions: ServerSessions,
}

pub(super) struct Mend {
    sharding: Arc<Sharding>,
    restored: BTreeSet<ServerId>,
    /// What it may do to each register.
    pub(super) effects: BTreeMap<Register, Change>,
}

impl History {
    pub(crate) fn snapshot(&self, server: ServerId) -> Snapshot {
        let sessions = self.sessions.by_server.get(&server).cloned().unwrap_or_default();
        Snapshot { model: self.model.clone(), sessions }
    }

    /// Begins a tick in which no server steps.
    fn add_tick(&mut self) -> Tick {
        self.times.push(self.times[self.tick()]);
        self.tick()
    }

    /// The server's vertices, and the edges that they own, are as in the backup.
    pub(crate) fn record_restore(
        &mut self,
        server: ServerId,
        backup: &Snapshot,
        sharding: &Arc<Sharding>,
    ) {
        self.add_tick();
        let is_lost = |vertex: &Vertex| sharding.home(vertex.label, &vertex.id) == server;
        self.replace_share(&homes::share(&backup.model, is_lost), is_lost);
        self.sessions.by_server.insert(server, backup.sessions.clone());
        self.begin_mend(server, sharding);
    }

    /// Records that `server` no longer agrees with its peers.
    pub(crate) fn begin_mend(&mut self, server: ServerId, sharding: &Arc<Sharding>) {
        let new = || Mend {
            sharding: sharding.clone(),
            restored: BTreeSet::new(),
            effects: BTreeMap::new(),
        };
        self.mend.get_or_insert_with(new).restored.insert(server);
        self.settled_since = None;
        self.permit_mending();
    }

    /// An edge whose far vertex is missing goes if its owner was restored. That vertex is made, with
    /// no properties, if it was restored itself.
    pub(super) fn permit_mending(&mut self) {
        let Some(Mend { sharding, restored, effects }) = &mut self.mend else { return };
        let is_restored =
            |vertex: &Vertex| restored.contains(&sharding.home(vertex.label, &vertex.id));
        for (kind, owner, far, _) in &self.model.edges {
            if self.model.vertices.contains_key(far) {
                continue;
            }
            let deletion =
                Change::new(Action::Delete, Subject::Edge(*kind, owner.clone(), far.clone()));
            let creation = Change::new(Action::Merge, Subject::Vertex(far.clone()));
            for (end, effect) in [(owner, deletion), (far, creation)] {
                if is_restored(end) {
                    effects.insert(Register::of(&effect.subject, self.model.schema()), effect);
                }
            }
        }
    }

    /// Ends the mend with a wait that `began` then, unless a write has been made since. Says whether
    /// it did. The replicas must have been recorded, and every server must be at rest.
    pub(crate) fn end_mend(&mut self, began: Tick) -> bool {
        if self.writes.last().is_some_and(|write| write.made > began) {
            return false;
        }
        self.mend = None;
        self.writes.iter_mut().for_each(|write| write.precedes_mend = true);
        let tick = self.add_tick();
        self.parts.values_mut().for_each(|part| part.renew(tick));
        self.record_wait(tick);
        true
    }
}
