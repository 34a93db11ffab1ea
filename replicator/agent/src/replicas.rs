//! Both sides of a replica: what its home sends, and what its holder does with that.

use std::collections::{BTreeMap, BTreeSet};

use hopbound_graph::{Part, PartKey, ServerId, Vertex};
use hopbound_store::{Edit, Parallel, Result, part_size};

use crate::journal::Key;
use crate::log::{FRAGMENT, Kind};
use crate::note::{Depth, Note};
use crate::work::Work;
use crate::{damage, handover};

/// What a step has changed of the parts that it lends: properties, or the edges to some neighbours.
pub(crate) type Changed = BTreeMap<PartKey, (BTreeSet<Vertex>, Depth)>;

pub(crate) fn note_change(work: &mut Work<'_, '_>, key: &PartKey, neighbour: Option<&Vertex>) {
    if work.post.peers().any(|peer| work.tracks.lends(work.edit, peer, key))
        || work.tracks.heir(work.edit, &key.vertex()).is_some()
    {
        let (neighbours, depth) = work.changed.entry(key.clone()).or_default();
        neighbours.extend(neighbour.cloned());
        *depth = work.post.depth.max(*depth);
    }
}

/// The patches that say how a part is now, or `None` if they do not fit one record.
fn patches(
    edit: &Edit<'_>,
    key: &PartKey,
    neighbours: BTreeSet<Vertex>,
) -> Result<Option<Vec<Note>>> {
    let (mut notes, mut bytes) = (Vec::new(), 0);
    if key.part == Part::Properties
        && let Some(cells) = edit.properties(&key.vertex())?
    {
        bytes += cells.len();
        notes.push(Note::Properties(key.vertex(), cells.to_vec()));
    }
    for neighbour in neighbours {
        if let Some(edges) = edit.edges(key, &neighbour)? {
            bytes += edges.iter().map(Vec::len).sum::<usize>();
            bytes += (key.id.value().plain_bytes() + neighbour.id.value().plain_bytes()) as usize;
            notes.push(Note::Edges { list: key.clone(), neighbour, edges });
        }
    }
    Ok((bytes <= FRAGMENT).then_some(notes))
}

/// Tells the holders how the changed parts are at the end of the step. A patch says what is, and not
/// what was done, so it does no harm after a copy that has it already.
///
/// A replica must only ever be as its original has been. So the patches of one part are applied
/// together, and none reaches a replica that has missed an earlier one.
pub(crate) fn send_patches(work: &mut Work<'_, '_>) -> Result<()> {
    let current = work.edit.tally().epoch;
    for (key, (neighbours, depth)) in std::mem::take(&mut work.changed) {
        let heir = work.tracks.heir(work.edit, &key.vertex());
        let Ok(patches) = patches(work.edit, &key, neighbours) else {
            damage::quarantine_original(work, &key)?;
            continue;
        };
        work.post.depth = depth;
        for peer in work.post.peers() {
            // No query reads an heir's copy before the switch, unless it is a replica too.
            let kind = if Some(peer) == heir && !work.edit.holds(current, peer, &key) {
                Kind::Vital
            } else if work.tracks.lends(work.edit, peer, &key)
                && !work.post.log.lapse(peer).will_copy(&key)
            {
                Kind::Patch
            } else {
                continue;
            };
            match &patches {
                Some(patches) => work.post.log.append(peer, kind, depth, patches),
                None => _ = send_copy(work, peer, &key)?,
            }
        }
    }
    Ok(())
}

/// Sends a part that `holder` is to have, or says that there is none. Returns its bytes.
///
/// A holder does without a part that cannot be read, so that its queries come here and fail. An heir
/// cannot, so that part is quarantined, which stops the move.
pub(crate) fn send_copy(work: &mut Work<'_, '_>, holder: ServerId, key: &PartKey) -> Result<usize> {
    match work.edit.whole(key) {
        Ok(Some(bytes)) => {
            let len = bytes.len();
            work.post.send(holder, Note::Copy(key.clone(), bytes));
            return Ok(len);
        }
        Err(cause) if !work.is_careful => return Err(cause),
        Err(_) if work.tracks.heir(work.edit, &key.vertex()) == Some(holder) => {
            damage::quarantine_original(work, key)?
        }
        _ => retract(work, holder, key)?,
    }
    Ok(0)
}

/// Adds a replica to an epoch.
pub(crate) fn grant(
    work: &mut Work<'_, '_>,
    epoch: u64,
    holder: ServerId,
    key: PartKey,
) -> Result<()> {
    match work.edit.holds(epoch, holder, &key) {
        true => Ok(()),
        false => send_grant(work, epoch, holder, key).map(drop),
    }
}

/// The same whether or not the epoch has it. Returns its bytes, if there is such a part and it
/// can be read.
fn send_grant(
    work: &mut Work<'_, '_>,
    epoch: u64,
    holder: ServerId,
    key: PartKey,
) -> Result<Option<usize>> {
    let bytes = match work.edit.whole(&key) {
        Err(_) if work.is_careful => None,
        read => read?,
    };
    let Some(bytes) = bytes else { return Ok(None) };
    let len = bytes.len();
    lend(work, epoch, holder, &key, true)?;
    if holder != work.post.server {
        work.post.send(holder, Note::Grant(epoch, key, bytes));
    }
    Ok(Some(len))
}

/// Has `holder` keep this replica of the current epoch as its original is, or drop it if there is
/// none, whatever it has now. Returns the bytes.
pub(crate) fn resend(work: &mut Work<'_, '_>, holder: ServerId, key: &PartKey) -> Result<usize> {
    let epoch = work.edit.tally().epoch;
    if let Some(len) = send_grant(work, epoch, holder, key.clone())? {
        return Ok(len);
    }
    lend(work, epoch, holder, key, false)?;
    work.post.send(holder, Note::Gone(vec![epoch], key.clone()));
    Ok(0)
}

/// Notes who holds one of this server's originals, here and at its home in that epoch.
fn lend(
    work: &mut Work<'_, '_>,
    epoch: u64,
    holder: ServerId,
    key: &PartKey,
    is_held: bool,
) -> Result<()> {
    if let Some(heir) =
        work.tracks.heir(work.edit, &key.vertex()).filter(|_| epoch != work.edit.tally().epoch)
    {
        work.post.send(heir, Note::Lent { epoch, holder, key: key.clone(), is_held });
    }
    work.edit.set_held(epoch, holder, key, is_held)
}

/// Takes a replica out of every epoch.
pub(crate) fn retract(work: &mut Work<'_, '_>, holder: ServerId, key: &PartKey) -> Result<()> {
    let epochs = work.tracks.epochs().collect();
    retract_from(work, epochs, holder, key)
}

fn retract_from(
    work: &mut Work<'_, '_>,
    mut epochs: Vec<u64>,
    holder: ServerId,
    key: &PartKey,
) -> Result<()> {
    epochs.retain(|&epoch| work.edit.holds(epoch, holder, key));
    epochs.iter().try_for_each(|&epoch| lend(work, epoch, holder, key, false))?;
    if !epochs.is_empty() && holder != work.post.server {
        work.post.send(holder, Note::Gone(epochs, key.clone()));
    }
    Ok(())
}

pub(crate) fn take_refusal(
    work: &mut Work<'_, '_>,
    epoch: u64,
    holder: ServerId,
    key: &PartKey,
) -> Result<()> {
    retract_from(work, vec![epoch], holder, key)?;
    // A move has not copied what it took the holder to have.
    if work.tracks.lends(work.edit, holder, key)
        || work.tracks.heir(work.edit, &key.vertex()) == Some(holder)
    {
        send_copy(work, holder, key)?;
    }
    Ok(())
}

pub(crate) fn take_copy(edit: &mut Edit<'_>, key: &PartKey, bytes: &[u8]) -> Result<()> {
    if edit.is_held(key) || handover::is_arriving(edit, key) {
        edit.put(key, Some(bytes))
    } else {
        Ok(())
    }
}

pub(crate) fn take_properties(edit: &mut Edit<'_>, vertex: &Vertex, cells: &[u8]) -> Result<()> {
    take_copy(edit, &vertex.key(Part::Properties), cells)
}

pub(crate) fn take_edges(
    edit: &mut Edit<'_>,
    list: &PartKey,
    neighbour: &Vertex,
    edges: Parallel,
) -> Result<()> {
    if edit.is_held(list) || handover::is_arriving(edit, list) {
        let replace = |own: &mut Parallel| {
            *own = edges;
            Ok(())
        };
        if edit.change_edges(list, neighbour, replace).is_err() {
            edit.set_quarantined(list, true);
        }
    }
    Ok(())
}

pub(crate) fn take_grant(
    work: &mut Work<'_, '_>,
    epoch: u64,
    key: PartKey,
    bytes: &[u8],
) -> Result<()> {
    let (server, home, edit) = (work.post.server, work.home(&key.vertex()), &mut *work.edit);
    if edit.epochs().all(|open| open.0 != epoch) {
        return Ok(());
    }
    if let Some(room) = edit.room(epoch).filter(|_| !edit.holds(epoch, server, &key)) {
        let fits = part_size(key.part, bytes)? <= room;
        set_unmet(edit, epoch, &key, !fits)?;
        if !fits {
            work.post.send(home, Note::Refuse(epoch, key));
            return Ok(());
        }
    }
    edit.put(&key, Some(bytes))?;
    edit.set_held(epoch, server, &key, true)
}

pub(crate) fn take_gone(edit: &mut Edit<'_>, epochs: &[u64], key: &PartKey) -> Result<()> {
    // It can have been filed among the originals before its home knew of the move.
    if handover::is_arriving(edit, key) {
        edit.put(key, None)?;
    }
    for &epoch in epochs {
        if edit.holds(epoch, edit.server(), key) {
            edit.set_held(epoch, edit.server(), key, false)?;
        }
    }
    Ok(())
}

/// How many of the replicas that were granted in `epoch` there was no room for.
pub(crate) fn unmet(edit: &Edit<'_>, epoch: u64) -> Result<u64> {
    match edit.room(epoch) {
        Some(_) => Ok(Key::unmet(epoch, None).get(edit)?.unwrap_or(0)),
        None => Ok(0),
    }
}

fn set_unmet(edit: &mut Edit<'_>, epoch: u64, key: &PartKey, is_unmet: bool) -> Result<()> {
    let own = Key::unmet(epoch, Some(key));
    let was_unmet = edit.entry(own.bytes())?.is_some();
    if was_unmet != is_unmet {
        let count = unmet(edit, epoch)? + u64::from(is_unmet);
        Key::unmet(epoch, None).set(edit, &count.saturating_sub(was_unmet.into()));
        edit.set_entry(own.bytes(), is_unmet.then(Vec::new));
    }
    Ok(())
}
