//! Gets parts out of quarantine, and makes up for notes that were lost.
//!
//! A replica is fetched again from its home. An original has no such source, and stays in quarantine
//! until a scrub finds all the originals whole. It then lacks what its notes said meanwhile.
//! That, and a note that had to be skipped, is made up for as a restore is: the server serves nothing
//! until a *mend* has compared both ends of its edges.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hopbound_graph::{PartKey, ServerId};
use hopbound_store::{Edit, Result};

use crate::journal::Key;
use crate::log::Barrier;
use crate::note::Note;
use crate::work::Work;
use crate::{handover, replicas};

/// How often the quarantine is gone through, and so how long a home gets to answer.
const INTERVAL: Duration = Duration::from_secs(1);
/// The most parts that one home is asked for, or that are read, in that time.
const FEW: usize = 1024;

#[derive(Default)]
pub(crate) struct Damage {
    due: Option<Instant>,
    /// A home that has passed this has got the last requests for its parts.
    asked: Barrier,
    has_asked_for_mend: bool,
}

/// The home of a replica that is in quarantine, if any is.
pub(crate) fn awaited_home(edit: &Edit<'_>) -> Option<ServerId> {
    let home = |key: PartKey| edit.layout().sharding.home(key.label, &key.id);
    edit.quarantined()?.after(None).map(home).find(|&home| home != edit.server())
}

/// Fails if an original is in quarantine.
pub(crate) fn check_originals(edit: &Edit<'_>) -> Result<()> {
    let is_own = |key: &PartKey| edit.layout().sharding.home(key.label, &key.id) == edit.server();
    let original = edit.quarantined().and_then(|parts| parts.after(None).find(is_own));
    original.map_or(Ok(()), |key| edit.whole(&key).map(drop))
}

pub(crate) fn has_lost_notes(edit: &Edit<'_>) -> Result<bool> {
    Ok(edit.tally().is_restoring && edit.entry(Key::lost_notes().bytes())?.is_some())
}

/// Whether the store is `restoring` because it was restored, and not for a note that it has lost.
pub(crate) fn is_from_backup(edit: &Edit<'_>) -> Result<bool> {
    Ok(edit.tally().is_restoring && !has_lost_notes(edit)?)
}

/// Has this server serve nothing until a mend has reconciled its edges.
pub(crate) fn await_mend(edit: &mut Edit<'_>) {
    edit.set_restoring(true);
    edit.set_entry(Key::lost_notes().bytes(), Some(Vec::new()));
}

/// Quarantines an original that a note cannot be applied to. Its replicas would miss the note too.
pub(crate) fn quarantine_original(work: &mut Work<'_, '_>, key: &PartKey) -> Result<()> {
    work.edit.set_quarantined(key, true);
    work.post.log.servers().try_for_each(|holder| replicas::retract(work, holder, key))
}

/// Sends `holder` its copy of a part again, or says that it is to have none.
pub(crate) fn take_refetch(work: &mut Work<'_, '_>, holder: ServerId, key: PartKey) -> Result<()> {
    if !work.is_own(&key) {
        return Ok(());
    }
    let epochs = Vec::from_iter(work.edit.epochs().map(|open| open.0));
    let is_lent = epochs.iter().any(|&epoch| work.edit.holds(epoch, holder, &key));
    let is_heir = work.tracks.heir(work.edit, &key.vertex()) == Some(holder);
    match work.edit.intact(&key).filter(|_| !work.edit.is_quarantined(&key)) {
        Some(bytes) if is_lent || is_heir => work.post.send(holder, Note::Copy(key, bytes)),
        // The heir must not go on without the part.
        None if is_heir && !matches!(work.edit.whole(&key), Ok(None)) => {
            work.edit.set_quarantined(&key, true)
        }
        _ => {
            replicas::retract(work, holder, &key)?;
            work.post.send(holder, Note::Gone(epochs, key));
        }
    }
    Ok(())
}

impl Damage {
    /// Hears that a note of a peer has been skipped, or that an original lacks one.
    pub(crate) fn lose_note(&mut self, work: &mut Work<'_, '_>) {
        if work.edit.layout().sharding.has(work.post.server) {
            await_mend(work.edit);
            self.has_asked_for_mend = false;
        } else {
            // It has yet to join, and the mend calls that off.
            work.post.send(work.lead(), Note::Mend);
        }
    }

    /// Asks for what the parts in quarantine and the lost notes need. Returns when to look again.
    pub(crate) fn tend(
        &mut self,
        work: &mut Work<'_, '_>,
        now: Instant,
    ) -> Result<Option<Instant>> {
        work.edit.quarantine_suspects();
        if work.edit.quarantined().is_none() {
            self.due = None;
        } else if self.due.is_none_or(|due| due <= now) {
            self.due = Some(now + INTERVAL);
            self.go_through_quarantine(work);
        }
        if !self.has_asked_for_mend && has_lost_notes(work.edit)? {
            self.has_asked_for_mend = true;
            work.post.send(work.lead(), Note::Mend);
        }
        Ok(self.due)
    }

    fn go_through_quarantine(&mut self, work: &mut Work<'_, '_>) {
        // Requests must not pile up for a home that is away.
        let silent = BTreeSet::from_iter(work.post.log.laggards(&self.asked));
        self.asked.retain(|(home, _)| silent.contains(home));
        let parts = work.edit.quarantined().unwrap_or_default();
        let mut counts = BTreeMap::<ServerId, usize>::new();
        for key in parts.after(None) {
            let home = work.home(&key.vertex());
            let count = counts.entry(home).or_default();
            *count += 1;
            if *count > FEW {
                continue;
            } else if home == work.post.server {
                // The mend would stop at any other damage, and the server with it.
                if work.edit.are_originals_verified() && work.edit.intact(&key).is_some() {
                    work.edit.set_quarantined(&key, false);
                    self.lose_note(work);
                }
            } else if !work.edit.is_held(&key) && !handover::is_arriving(work.edit, &key) {
                work.edit.set_quarantined(&key, false);
            } else if !silent.contains(&home) {
                work.post.send(home, Note::Refetch(key));
            }
        }
        let asked = counts.into_keys().filter(|home| !silent.contains(home));
        // The requests are in the record that this step is about to make.
        let barrier = work.post.log.barrier(asked).into_iter();
        self.asked.extend(barrier.map(|(home, next)| (home, next + 1)));
    }
}
