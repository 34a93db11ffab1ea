//! Hands each note to the module that applies it, and skips one that keeps failing.

use hopbound_graph::ServerId;
use hopbound_store::Result;

use super::Desk;
use crate::failures::NoteId;
use crate::note::{Depth, Note};
use crate::originals::Writer;
use crate::work::Work;
use crate::{damage, handover, rejoin, repair, replicas};

impl Desk {
    /// Applies a peer's notes, but for those that have failed too often.
    pub(super) fn apply_run(
        &mut self,
        work: &mut Work<'_, '_>,
        id: NoteId,
        run: &[u8],
    ) -> Result<()> {
        // In a careful step, what a note leads to is done at once, so that a failure is blamed on it.
        if work.is_careful {
            self.take_own(work)?;
        }
        let notes = match self.attempt(work, id).then(|| Note::read_all(run)) {
            // Its sender could not read it, or a mend is due anyway. One block can have many records.
            Some(Err(_)) if run.is_empty() || damage::has_lost_notes(work.edit)? => {
                self.skip(work, id);
                Vec::new()
            }
            read => read.transpose()?.unwrap_or_default(),
        };
        for (position, (depth, note)) in notes.into_iter().enumerate() {
            if self.attempt(work, NoteId { position: Some(position), ..id }) {
                self.apply(work, id.sender, depth, note)?;
                if work.is_careful {
                    self.take_own(work)?;
                }
            }
        }
        self.failures.applying = None;
        Ok(())
    }

    fn attempt(&mut self, work: &mut Work<'_, '_>, note: NoteId) -> bool {
        let is_tried = self.failures.attempt(note);
        if !is_tried {
            self.skip(work, note);
        }
        is_tried
    }

    fn skip(&mut self, work: &mut Work<'_, '_>, NoteId { sender: peer, record, .. }: NoteId) {
        tracing::error!(server = work.post.server, peer, record, "log event skipped");
        self.damage.lose_note(work);
    }

    /// Applies the notes that this server has sent to itself.
    pub(super) fn take_own(&mut self, work: &mut Work<'_, '_>) -> Result<()> {
        while let Some((depth, note)) = work.post.own.pop_front() {
            self.apply(work, work.post.server, depth, note)?;
        }
        work.post.depth = 0;
        Ok(())
    }

    fn apply(
        &mut self,
        work: &mut Work<'_, '_>,
        sender: ServerId,
        depth: Depth,
        note: Note,
    ) -> Result<()> {
        work.post.depth = depth.saturating_add((sender != work.post.server).into());
        match note {
            Note::Mirror { list, neighbour, edges, creates } => {
                Writer::new(work).take_mirror(&list, &neighbour, edges, creates)?;
            }
            Note::Unlink { list, neighbour } => Writer::new(work).unlink(&list, &neighbour)?,
            Note::Properties(vertex, cells) => {
                replicas::take_properties(work.edit, &vertex, &cells)?
            }
            Note::Edges { list, neighbour, edges } => {
                replicas::take_edges(work.edit, &list, &neighbour, edges)?
            }
            Note::Copy(key, bytes) => replicas::take_copy(work.edit, &key, &bytes)?,
            Note::Grant(epoch, key, bytes) => replicas::take_grant(work, epoch, key, &bytes)?,
            Note::Refuse(epoch, key) => replicas::take_refusal(work, epoch, sender, &key)?,
            Note::Gone(epochs, key) => replicas::take_gone(work.edit, &epochs, &key)?,
            Note::Ask { epoch, parent, child } => repair::take_ask(work, epoch, parent, child)?,
            Note::Demand { epoch, state, spots, is_new } => {
                repair::take_demand(work, (epoch, state), &spots, is_new)?
            }
            Note::Order(epoch, order) => {
                self.lead.hear_of(work.edit, epoch);
                self.duties.take(work, (sender, epoch), *order)?
            }
            Note::Done { epoch, phase, has_more, mark } => {
                self.lead.hear(work, sender, (epoch, phase), (has_more, mark))
            }
            Note::Schema(schema) => work.edit.widen(&schema),
            Note::End(epoch, standing) => {
                self.lead.hear_end(work.edit, epoch, standing);
                self.duties.end(work, epoch);
            }
            Note::Refile(key) => handover::take_refile(work.edit, &key),
            Note::Deleted(vertex) => handover::take_deletion(work.edit, &vertex)?,
            Note::Lent { epoch, holder, key, is_held } => {
                handover::take_lent(work.edit, (epoch, holder), &key, is_held)?
            }
            Note::Rejoin => rejoin::take_rejoin(work, sender, self.lead.last_epoch(work.edit))?,
            Note::Welcome { epoch, layout, last_epoch } => {
                self.lead.hear_of(work.edit, last_epoch);
                rejoin::take_welcome(work, sender, (epoch, *layout))?
            }
            Note::Mend => self.lead.mend(work, sender),
            Note::Confirm { list, neighbour, edges, is_from_backup } => {
                rejoin::take_confirm(work, (&list, &neighbour), edges, is_from_backup)?
            }
            Note::Verify { list, neighbour, edges } => {
                rejoin::take_verify(work, (&list, &neighbour), edges)?
            }
            Note::Query { list, neighbour } => rejoin::take_query(work, &list, &neighbour)?,
            Note::Claim(key) if work.edit.holds(work.edit.tally().epoch, sender, &key) => {}
            Note::Claim(key) => _ = replicas::resend(work, sender, &key)?,
            Note::Refetch(key) => damage::take_refetch(work, sender, key)?,
        }
        Ok(())
    }
}
