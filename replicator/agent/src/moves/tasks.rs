//! The long work of a move, a little in each step.

use std::collections::BTreeMap;

use hopbound_graph::{Id, LabelId, PartKey, ServerId, Vertex};
use hopbound_rpc::live::Moving;
use hopbound_store::Result;
use serde::{Deserialize, Serialize};

use crate::copying::{self, LEAST_BYTES, Pace, SKIPPED_BYTES};
use crate::note::Note;
use crate::work::Work;
use crate::{handover, rejoin, repair, replicas};

/// For each holder that has more to get, the last part that it got.
pub(super) type Cursors = BTreeMap<ServerId, Option<PartKey>>;

/// A walk through this server's vertices goes on after this one, or from the first of this label.
#[derive(Serialize, Deserialize)]
pub(super) struct Walk(LabelId, Option<Id>);

impl Walk {
    pub(super) const NEW: Self = Self(LabelId(0), None);
}

/// One step's turn at a task. Each method says whether the task is done.
pub(super) struct Turn<'t, 'a, 's> {
    pub(super) work: &'t mut Work<'a, 's>,
    pub(super) pace: &'t mut Pace,
    pub(super) log_bytes: u64,
    pub(super) moving: &'t mut Moving,
}

impl Turn<'_, '_, '_> {
    fn may_go_on(&self) -> bool {
        let has_room = |peer| copying::has_room(self.work, peer, self.log_bytes);
        self.pace.allows() && self.work.post.peers().all(has_room)
    }

    /// Sends what the new epoch lends and the current one does not.
    pub(super) fn copy(&mut self, cursors: &mut Cursors) -> Result<bool> {
        let had = self.work.edit.tally().epoch;
        self.each_lent(cursors, self.moving.epoch, |work, holder, key| {
            if holder == work.post.server {
                // It keeps the original as its replica, unless the vertex has gone since the plan.
                let is_gone = work.edit.properties(&key.vertex())?.is_none();
                return is_gone
                    .then(|| replicas::retract(work, holder, key).map(|()| 0))
                    .transpose();
            }
            let lacks = !work.edit.holds(had, holder, key);
            lacks.then(|| replicas::send_copy(work, holder, key)).transpose()
        })
    }

    /// Sends all that the current epoch lends.
    pub(super) fn resend(&mut self, cursors: &mut Cursors) -> Result<bool> {
        let epoch = self.work.edit.tally().epoch;
        self.each_lent(cursors, epoch, |work, holder, key| {
            replicas::resend(work, holder, key).map(Some)
        })
    }

    fn each_lent(
        &mut self,
        cursors: &mut Cursors,
        epoch: u64,
        send: impl Fn(&mut Work<'_, '_>, ServerId, &PartKey) -> Result<Option<usize>>,
    ) -> Result<bool> {
        // One peer after another, since each that gets anything in a step waits for its disk. Each
        // server begins with another.
        let mut peers = Vec::from_iter(cursors.keys().copied());
        peers.sort_by_key(|&peer| peer < self.work.post.server);
        for peer in peers {
            while let Some(last) = cursors.get_mut(&peer)
                && self.pace.allows()
                && copying::has_room(self.work, peer, self.log_bytes)
            {
                let send = |work: &mut Work<'_, '_>, key: &PartKey| send(work, peer, key);
                match copying::copy_next(self.work, self.pace, (peer, last, &[epoch]), send)? {
                    Some(count) => self.moving.done += count,
                    None => _ = cursors.remove(&peer),
                }
            }
        }
        Ok(cursors.is_empty())
    }

    /// Sends the vertices that get another home.
    pub(super) fn hand_over(&mut self, walk: &mut Walk) -> Result<bool> {
        self.each_vertex(walk, |work, vertex| Ok(4 * SKIPPED_BYTES + handover::send(work, vertex)?))
    }

    /// Repairs `epoch` from each vertex.
    pub(super) fn sweep(&mut self, walk: &mut Walk, epoch: u64) -> Result<bool> {
        let Some(routes) = self.work.tracks.track(self.work.edit, epoch)? else { return Ok(true) };
        self.each_vertex(walk, |work, vertex| {
            if !repair::sweeps(&routes, vertex.label) {
                return Ok(LEAST_BYTES / 16);
            }
            let before = work.post.log.bytes();
            repair::sweep(work, &routes, vertex)?;
            Ok(LEAST_BYTES + 16 * (work.post.log.bytes() - before) as usize)
        })
    }

    pub(super) fn reconcile(&mut self, walk: &mut Walk, restored: &[ServerId]) -> Result<bool> {
        self.each_vertex(walk, |work, vertex| {
            let before = work.post.log.bytes();
            let neighbours = rejoin::reconcile(work, vertex, restored)?;
            Ok(LEAST_BYTES / 8 + neighbours + (work.post.log.bytes() - before) as usize)
        })
    }

    /// `visit` returns the bytes that a vertex counts for.
    fn each_vertex(
        &mut self,
        Walk(label, last): &mut Walk,
        visit: impl Fn(&mut Work<'_, '_>, &Vertex) -> Result<usize>,
    ) -> Result<bool> {
        while label.index() < self.work.edit.layout().schema.labels().len() {
            if !self.may_go_on() {
                return Ok(false);
            }
            let ids = self.work.edit.own_ids(*label, last.as_ref(), 64)?;
            if ids.is_empty() {
                (label.0, *last) = (label.0 + 1, None);
            }
            for id in ids {
                self.pace.spend(visit(self.work, &Vertex { label: *label, id: id.clone() })?);
                (self.moving.done, *last) = (self.moving.done + 1, Some(id));
                if !self.pace.allows() {
                    break;
                }
            }
        }
        Ok(true)
    }

    /// Tells the `restored` homes which of their parts this server holds. If it is among them, it
    /// tells every home, since a note that it has skipped can have taken a replica away.
    pub(super) fn claim(&mut self, last: &mut Option<PartKey>, restored: &[ServerId]) -> bool {
        let held = self.work.edit.held(self.work.edit.tally().epoch).unwrap_or_default();
        for key in held.after(last.clone()) {
            if !self.may_go_on() {
                return false;
            }
            let home = self.work.home(&key.vertex());
            (self.moving.done, *last) = (self.moving.done + 1, Some(key.clone()));
            self.pace.spend(SKIPPED_BYTES);
            if restored.contains(&home) || restored.contains(&self.work.post.server) {
                self.pace.spend(LEAST_BYTES / 4);
                self.work.post.send(home, Note::Claim(key));
            }
        }
        true
    }

    /// Drops what only the closed epoch had.
    pub(super) fn drop_closed(&mut self) -> Result<bool> {
        const FEW: usize = 64;
        while self.pace.allows() && self.work.edit.is_dropping() {
            self.moving.done += self.work.edit.tidy(FEW)? as u64;
            self.pace.spend(FEW * LEAST_BYTES / 4);
        }
        Ok(!self.work.edit.is_dropping())
    }
}
