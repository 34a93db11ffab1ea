//! Both sides of a vertex that gets another home.
//!
//! Until the switch its old home takes its writes and does its repairs, in both epochs. The next
//! home, its *heir*, gets it whole and then each change, as a holder would, and hears who holds it.
//! The switch comes while writes wait and every log is empty, so the heir then lacks nothing.

use hopbound_graph::{Part, PartKey, ServerId, Vertex};
use hopbound_store::{Edit, Result};

use crate::copying::LEAST_BYTES;
use crate::note::Note;
use crate::replicas;
use crate::work::Work;

/// Sends a vertex to its heir if it has one, but for the parts which that holds. Returns what they
/// count for.
pub(crate) fn send(work: &mut Work<'_, '_>, vertex: &Vertex) -> Result<usize> {
    let Some(heir) = work.tracks.heir(work.edit, vertex) else { return Ok(0) };
    let mut bytes = 0;
    for part in work.edit.layout().schema.parts(vertex.label) {
        let key = vertex.key(part);
        match work.edit.holds(work.edit.tally().epoch, heir, &key) {
            true => work.post.send(heir, Note::Refile(key)),
            false => bytes += replicas::send_copy(work, heir, &key)?,
        }
        bytes += LEAST_BYTES / 8;
    }
    Ok(bytes.max(LEAST_BYTES))
}

pub(crate) fn note_deletion(work: &mut Work<'_, '_>, vertex: &Vertex) {
    if let Some(heir) = work.tracks.heir(work.edit, vertex) {
        work.post.send(heir, Note::Deleted(vertex.clone()));
    }
}

/// Whether this server is the heir of the part's vertex. After a cancel it is not.
pub(crate) fn is_arriving(edit: &Edit<'_>, key: &PartKey) -> bool {
    let is_later = |homes_epoch| homes_epoch > edit.layout().homes_epoch;
    edit.epochs().any(|(_, layout)| is_later(layout.homes_epoch))
        && edit.layout().sharding.home(key.label, &key.id) != edit.server()
        && edit.is_home(key)
}

/// A replica that is missing or cannot be read is fetched again, and the switch waits for that.
pub(crate) fn take_refile(edit: &mut Edit<'_>, key: &PartKey) {
    if is_arriving(edit, key) && !edit.refile(key).unwrap_or(false) {
        edit.set_quarantined(key, true);
    }
}

pub(crate) fn take_deletion(edit: &mut Edit<'_>, vertex: &Vertex) -> Result<()> {
    if !is_arriving(edit, &vertex.key(Part::Properties)) {
        return Ok(());
    }
    let parts = edit.layout().schema.parts(vertex.label);
    parts.into_iter().try_for_each(|part| edit.put(&vertex.key(part), None))
}

pub(crate) fn take_lent(
    edit: &mut Edit<'_>,
    (epoch, holder): (u64, ServerId),
    key: &PartKey,
    is_held: bool,
) -> Result<()> {
    let is_open = edit.epochs().any(|open| open.0 == epoch);
    if is_open { edit.set_held(epoch, holder, key, is_held) } else { Ok(()) }
}
