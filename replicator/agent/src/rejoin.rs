//! How a server comes to be among its peers: as a new one, or from a backup.
//!
//! A restored server has its originals as they were, no replicas and no place in any log. Its peers
//! begin their channels to it anew, and *welcome* it with the plan. The lead then orders a *mend*.
//! In that the owner of each edge says how it is, the homes send the replicas again, and the plan
//! is repaired from every vertex.

use hopbound_graph::{Part, PartKey, ServerId, Vertex, random};
use hopbound_rpc::Error;
use hopbound_rpc::live::Identity;
use hopbound_store::{Edit, Layout, Parallel, Result};

use crate::damage;
use crate::journal::{self, Key};
use crate::log::{Kind, Log};
use crate::note::Note;
use crate::originals::{self, Writer};
use crate::ties::{self, Tie};
use crate::work::Work;

fn new_identity(edit: &mut Edit<'_>, is_restored: bool, lineage: Option<u64>) -> Identity {
    let own = Identity { stamp: random::unique(), is_restored, lineage };
    Key::identity().set(edit, &own);
    own
}

/// Makes a store that has come from a backup rejoin its cluster when its replicator next runs.
/// This is the `renew` of [`Store::restore`](hopbound_store::Store::restore).
pub fn renew(edit: &mut Edit<'_>) -> Result<()> {
    let lineage = ties::own(edit)?.lineage;
    begin_rejoining(edit, lineage)
}

/// The same for a store whose vertices have come from the backups of several servers.
pub fn renew_gathered(edit: &mut Edit<'_>) -> Result<()> {
    begin_rejoining(edit, None)
}

/// The same for a store that has been salvaged. The two ends of its own edges can disagree, so it
/// needs a mend even if it has no peers.
pub fn renew_salvaged(edit: &mut Edit<'_>) -> Result<()> {
    begin_rejoining(edit, None)?;
    if edit.layout().sharding.members().eq([edit.server()]) {
        damage::await_mend(edit);
    }
    Ok(())
}

fn begin_rejoining(edit: &mut Edit<'_>, lineage: Option<u64>) -> Result<()> {
    let last_epoch = crate::moves::last_epoch(edit)?;
    journal::forget(edit);
    crate::moves::set_last_epoch(edit, last_epoch);
    new_identity(edit, true, lineage);
    let mut log = Log::open(edit)?;
    let peers = Vec::from_iter(log.servers().filter(|&peer| peer != edit.server()));
    peers.iter().for_each(|&peer| log.append(peer, Kind::Vital, 0, &[Note::Rejoin]));
    log.seal(edit);
    log.save(edit);
    edit.set_restoring(!peers.is_empty());
    Key::awaited().set(edit, &peers);
    Ok(())
}

/// Has this server, which must be no member and hold nothing, listen to `servers` as a new store.
pub(crate) fn enlist(
    work: &mut Work<'_, '_>,
    servers: Vec<ServerId>,
) -> Result<hopbound_rpc::Result<Identity>> {
    let (server, edit) = (work.post.server, &mut *work.edit);
    if edit.is_dropping() {
        return Ok(Err(Error::Busy(server)));
    }
    if edit.tally().vertices > 0 || edit.epochs().count() > 1 || edit.layout().sharding.has(server)
    {
        return Ok(Err(Error::Refused(format!(
            "server {server} is to join, and its store is not empty; start it on an empty folder"
        ))));
    }
    // To be enlisted twice for one move, as by an errand that is sent again, must do no harm.
    let log = &mut *work.post.log;
    if log.servers().all(|peer| log.tie(peer).stamp.is_none())
        && let Some(own) = Key::identity().get(edit)?
    {
        log.set_servers(edit, log.servers().chain(servers).collect());
        return Ok(Ok(own));
    }
    log.set_servers(edit, servers);
    log.servers().for_each(|peer| log.reset(edit, peer, Tie::default()));
    let lineage = ties::own(edit)?.lineage;
    Ok(Ok(new_identity(edit, false, lineage)))
}

/// Tells `peer` of the plan of `epoch`.
pub(crate) fn welcome(work: &mut Work<'_, '_>, peer: ServerId, epoch: u64, last_epoch: u64) {
    let layout = work.edit.epochs().find(|open| open.0 == epoch).map(|open| (**open.1).clone());
    if let Some(layout) = layout.map(Box::new).filter(|_| peer != work.post.server) {
        work.post.send(peer, Note::Welcome { epoch, layout, last_epoch });
    }
}

pub(crate) fn take_rejoin(
    work: &mut Work<'_, '_>,
    sender: ServerId,
    last_epoch: u64,
) -> Result<()> {
    welcome(work, sender, work.edit.tally().epoch, last_epoch);
    // This server's own greeting can have been lost with the sender's last store.
    let awaited: Vec<ServerId> = Key::awaited().get(work.edit)?.unwrap_or_default();
    if awaited.contains(&sender) {
        work.post.send(sender, Note::Rejoin);
    }
    Ok(())
}

pub(crate) fn take_welcome(
    work: &mut Work<'_, '_>,
    sender: ServerId,
    (epoch, mut layout): (u64, Layout),
) -> Result<()> {
    let (edit, is_spare) = (&mut *work.edit, !layout.sharding.has(work.post.server));
    let is_restored = edit.tally().is_restoring && layout.homes_epoch == edit.layout().homes_epoch;
    if !is_restored && (!is_spare || edit.layout().sharding.has(work.post.server)) {
        return Ok(());
    }
    // Properties are only ever added, and a backup can be newer than its peers'.
    if edit.layout().schema.difference(&layout.schema).is_none() {
        layout.schema = edit.layout().schema.clone();
    }
    if is_spare || epoch > edit.tally().epoch {
        edit.enter(epoch, layout)?;
        work.tracks.begin_anew(edit)?;
    } else {
        edit.widen(&layout.schema);
    }
    let mut awaited: Vec<ServerId> = Key::awaited().get(edit)?.unwrap_or_default();
    if awaited.contains(&sender) {
        awaited.retain(|&peer| peer != sender);
        Key::awaited().set(edit, &awaited);
        if awaited.is_empty() {
            work.post.send(work.lead(), Note::Mend);
        }
    }
    Ok(())
}

/// Brings up the edges of `vertex` that have an end on a `restored` server, each with the home of
/// its other end. Returns how many neighbours it went through.
pub(crate) fn reconcile(
    work: &mut Work<'_, '_>,
    vertex: &Vertex,
    restored: &[ServerId],
) -> Result<usize> {
    let (server, is_from_backup, mut count) = (work.post.server, work.edit.tally().is_restoring, 0);
    let has_only_lost_notes = is_from_backup && work.edit.entry(Key::awaited().bytes())?.is_none();
    for part in work.edit.layout().schema.parts(vertex.label) {
        let (own, mut ends) = (vertex.key(part), Vec::new());
        if part != Part::Properties {
            let read = work.edit.each_neighbour(&own, |far| {
                let home = work.home(far);
                count += 1;
                // A restored server's own vertices can come from several backups.
                if is_from_backup
                    || (home != server && restored.iter().any(|own| [home, server].contains(own)))
                {
                    ends.push((home, far.clone()));
                }
                Ok(true)
            });
            // Its edges are compared when it leaves the quarantine.
            if work.or_default(read.map(Some))?.is_none() {
                damage::quarantine_original(work, &own)?;
                continue;
            }
        }
        for (home, far) in ends {
            let (list, neighbour) = (far.key(part.reverse()), vertex.clone());
            let note = match originals::owns(&own, &far) {
                true => {
                    let edges = work.edit.edges(&own, &far)?.unwrap_or_default();
                    match has_only_lost_notes {
                        true => Note::Verify { list, neighbour, edges },
                        false => Note::Confirm { list, neighbour, edges, is_from_backup },
                    }
                }
                false => Note::Query { list, neighbour },
            };
            work.post.send(home, note);
        }
    }
    Ok(count)
}

/// A vertex that a backup lacks is made anew for the edges to it. One that a backup's edge leads
/// to, and that is missing here, has been deleted since.
pub(crate) fn take_confirm(
    work: &mut Work<'_, '_>,
    (list, owner): (&PartKey, &Vertex),
    edges: Parallel,
    is_from_backup: bool,
) -> Result<()> {
    let is_missing = work.edit.properties(&list.vertex()).map(|found| found.is_none());
    if is_from_backup && work.or_default(is_missing)? {
        unlink(work, list, owner);
        return Ok(());
    }
    let creates = work.edit.tally().is_restoring;
    Writer::new(work).mirror(list, owner, edges, creates)
}

/// The owner has mirrored all that it decided. So if this server has lost nothing and lacks the edges,
/// their far vertex has been deleted, even if it has been made anew since.
pub(crate) fn take_verify(
    work: &mut Work<'_, '_>,
    (list, owner): (&PartKey, &Vertex),
    edges: Parallel,
) -> Result<()> {
    if !work.edit.tally().is_restoring && has_no_edges(work, list, owner)? {
        unlink(work, list, owner);
        return Ok(());
    }
    take_confirm(work, (list, owner), edges, true)
}

/// Tells `owner` that the vertex of `list` has been deleted.
fn unlink(work: &mut Work<'_, '_>, list: &PartKey, owner: &Vertex) {
    let note = Note::Unlink { list: owner.key(list.part.reverse()), neighbour: list.vertex() };
    work.post.send(work.home(owner), note);
}

fn has_no_edges(work: &mut Work<'_, '_>, list: &PartKey, neighbour: &Vertex) -> Result<bool> {
    let edges = work.edit.edges(list, neighbour);
    work.or_default(edges.map(|edges| edges.is_none_or(|own| own.is_empty())))
}

/// Notes that this store's edges are no longer those of a backup.
pub(crate) fn end_reconciling(edit: &mut Edit<'_>) -> Result<()> {
    if Key::awaited().get::<Vec<ServerId>>(edit)?.is_some_and(|awaited| awaited.is_empty()) {
        Key::awaited().delete(edit);
    }
    Ok(())
}

/// The edges that there are get confirmed anyway.
pub(crate) fn take_query(work: &mut Work<'_, '_>, list: &PartKey, far: &Vertex) -> Result<()> {
    if has_no_edges(work, list, far)? {
        let (theirs, neighbour) = (far.key(list.part.reverse()), list.vertex());
        let note = Note::Mirror { list: theirs, neighbour, edges: Vec::new(), creates: false };
        work.post.send(work.home(far), note);
    }
    Ok(())
}
