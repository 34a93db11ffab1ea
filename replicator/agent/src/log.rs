//! The notes that peers have yet to apply: for each peer, a run of numbered records.

use std::collections::BTreeMap;
use std::sync::Arc;

use hopbound_graph::{PartKey, ServerId, Vertex};
use hopbound_rpc::live::{Record, Round};
use hopbound_store::{Edit, Result};
use serde::{Deserialize, Serialize};

use crate::journal::Key;
use crate::note::{Depth, Note};
use crate::removals::Removals;
use crate::ties::Tie;

/// A record takes no further note once it has so many bytes.
const FULL_RECORD: usize = 256 << 10;
/// A longer run of vital notes is cut into records, so that a part of any size fits the frames.
pub(crate) const FRAGMENT: usize = 1 << 20;
/// What a record counts for beside its bytes.
const OVERHEAD: u64 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// It is never trimmed.
    Vital,
    /// It changes a replica, which can be copied afresh instead.
    Patch,
}

/// Whether a peer's patches are all there.
#[derive(Default, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Lapse {
    #[default]
    None,
    /// Some were trimmed, and none are logged until it comes back.
    Away,
    /// It has come back, and has got its replicas afresh up to this one.
    Refreshing(Option<PartKey>),
}

impl Lapse {
    /// Whether the peer's replica of this part can have missed a patch, and is yet to be copied afresh.
    pub(crate) fn will_copy(&self, key: &PartKey) -> bool {
        match self {
            Self::None => false,
            Self::Away => true,
            Self::Refreshing(last) => last.as_ref().is_none_or(|last| key > last),
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Head {
    /// The peer has applied the records before this one.
    first: u64,
    next: u64,
    /// By kind.
    bytes: [u64; 2],
    lapse: Lapse,
    tie: Tie,
}

#[derive(Default)]
struct Channel {
    head: Head,
    has_changed: bool,
    /// By kind, the runs of notes that this step has made.
    runs: [Vec<Vec<u8>>; 2],
    /// Their bytes.
    pending: u64,
    /// Tells it from the channels that there have been to the same peer.
    generation: u64,
    removals: Removals,
}

pub(crate) struct Log {
    /// The members, and during a move those that come and go. This server is among them.
    servers: Arc<[ServerId]>,
    /// One for each of those. This server's own stays empty.
    channels: BTreeMap<ServerId, Channel>,
    generations: u64,
    /// For each depth, the last edit that logged a note of it.
    stamps: Vec<u64>,
    /// The number of the edit under way, and of the last one that has no stamps.
    edit: u64,
    unstamped: u64,
}

/// For some peers, the record before which they must have applied all.
pub(crate) type Barrier = Vec<(ServerId, u64)>;

fn record_key(peer: ServerId, kind: Kind, number: u64) -> Key {
    Key::records(peer, kind).and(number.to_be_bytes())
}

/// The record at `number`, after a byte that says whether it continues, unless it was trimmed.
fn stored(edit: &Edit<'_>, peer: ServerId, number: u64) -> Result<Option<(Kind, Vec<u8>)>> {
    let read =
        |kind| Ok(edit.entry(record_key(peer, kind, number).bytes())?.map(|own| (kind, own)));
    match read(Kind::Vital) {
        found @ Ok(Some(_)) => found,
        Ok(None) => read(Kind::Patch),
        Err(error) => read(Kind::Patch)?.map(Some).ok_or(error),
    }
}

/// Reads the removals off the vital records that `peer` has yet to apply.
fn removals(edit: &Edit<'_>, peer: ServerId, head: &Head) -> Removals {
    let mut removals = Removals::default();
    let mut unread = head.bytes[Kind::Vital as usize];
    let mut run = Vec::new();
    for number in head.first..head.next {
        if unread == 0 {
            break;
        }
        let record = edit.entry(record_key(peer, Kind::Vital, number).bytes()).unwrap_or_default();
        let Some([continues, bytes @ ..]) = record.as_deref() else { continue };
        unread = unread.saturating_sub(OVERHEAD + 1 + bytes.len() as u64);
        run.extend_from_slice(bytes);
        if *continues == 0 {
            let mut rest = &run[..];
            while let Ok((_, note)) = Note::read(&mut rest) {
                removals.add(&note);
            }
            removals.seal(number + 1);
            run.clear();
        }
    }
    removals
}

impl Log {
    pub(crate) fn open(edit: &Edit<'_>) -> Result<Self> {
        let (server, sharding) = (edit.server(), &edit.layout().sharding);
        let loaded =
            || if sharding.has(server) { sharding.members().collect() } else { vec![server] };
        let servers: Arc<[_]> = Key::peers().get(edit)?.unwrap_or_else(loaded).into();
        let channel = |&peer| {
            let head = Key::head(peer).get(edit)?.unwrap_or_default();
            let removals = removals(edit, peer, &head);
            Ok((peer, Channel { head, removals, ..Channel::default() }))
        };
        let channels = servers.iter().map(channel).collect::<Result<_>>()?;
        let (stamps, unstamped) = (Vec::new(), edit.tally().edits);
        Ok(Self { servers, channels, generations: 0, stamps, edit: 0, unstamped })
    }

    pub(crate) fn begin(&mut self, edit: &Edit<'_>) {
        self.edit = edit.tally().edits + 1;
    }

    pub(crate) fn servers(&self) -> impl ExactSizeIterator<Item = ServerId> + use<> {
        let servers = self.servers.clone();
        (0..servers.len()).map(move |at| servers[at])
    }

    pub(crate) fn has(&self, server: ServerId) -> bool {
        self.channels.contains_key(&server)
    }

    /// Keeps a channel for each of `servers` and for no other, whatever the homes become.
    pub(crate) fn set_servers(&mut self, edit: &mut Edit<'_>, mut servers: Vec<ServerId>) {
        servers.push(edit.server());
        servers.sort_unstable();
        servers.dedup();
        for gone in self.servers().filter(|old| !servers.contains(old)) {
            self.reset(edit, gone, Tie::default());
            self.channels.remove(&gone);
            Key::head(gone).delete(edit);
        }
        for &new in &servers {
            if !self.has(new) {
                self.reset(edit, new, Tie::default());
            }
        }
        Key::peers().set(edit, &servers);
        self.servers = servers.into();
    }

    /// Begins the channel to `peer` anew, in both directions.
    pub(crate) fn reset(&mut self, edit: &mut Edit<'_>, peer: ServerId, tie: Tie) {
        if self.has(peer) {
            [Kind::Vital, Kind::Patch]
                .into_iter()
                .for_each(|kind| Key::records(peer, kind).wipe(edit));
        }
        self.generations += 1;
        let (head, generation) = (Head { tie, ..Head::default() }, self.generations);
        self.channels
            .insert(peer, Channel { head, generation, has_changed: true, ..Channel::default() });
    }

    /// It changes when the channel to `peer` begins anew, and is `None` while there is none.
    pub(crate) fn generation(&self, peer: ServerId) -> Option<u64> {
        self.channels.get(&peer).map(|channel| channel.generation)
    }

    pub(crate) fn tie(&self, peer: ServerId) -> &Tie {
        &self.head(peer).tie
    }

    pub(crate) fn tie_mut(&mut self, peer: ServerId) -> &mut Tie {
        &mut self.head_mut(peer).tie
    }

    fn head(&self, peer: ServerId) -> &Head {
        &self.channels[&peer].head
    }

    fn head_mut(&mut self, peer: ServerId) -> &mut Head {
        let channel = self.channels.get_mut(&peer).expect("a channel for each peer");
        channel.has_changed = true;
        &mut channel.head
    }

    /// The numbers of the records that `peer` has yet to apply.
    pub(crate) fn span(&self, peer: ServerId) -> std::ops::Range<u64> {
        self.head(peer).first..self.head(peer).next
    }

    /// Their bytes, with those of this step.
    pub(crate) fn backlog(&self, peer: ServerId) -> u64 {
        self.channels.get(&peer).map_or(0, |own| own.head.bytes.iter().sum::<u64>() + own.pending)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.servers().map(|peer| self.backlog(peer)).sum()
    }

    /// The peer with the most vital notes, if those of all peers are over `limit`.
    pub(crate) fn clogged(&self, limit: u64) -> Option<ServerId> {
        let vital = |peer: &ServerId| self.head(*peer).bytes[Kind::Vital as usize];
        let all: u64 = self.servers().map(|peer| vital(&peer)).sum();
        self.servers().max_by_key(vital).filter(|_| all > limit)
    }

    pub(crate) fn lapse(&self, peer: ServerId) -> &Lapse {
        &self.head(peer).lapse
    }

    pub(crate) fn set_lapse(&mut self, peer: ServerId, lapse: Lapse) {
        self.head_mut(peer).lapse = lapse;
    }

    pub(crate) fn lapsed(&self) -> impl Iterator<Item = ServerId> + '_ {
        self.servers().filter(|&peer| *self.lapse(peer) != Lapse::None)
    }

    /// Adds notes that are applied together, unless the peer has left. This step's patches come
    /// after its vital notes.
    pub(crate) fn append(&mut self, peer: ServerId, kind: Kind, depth: Depth, notes: &[Note]) {
        let (Some(channel), slot) = (self.channels.get_mut(&peer), usize::from(depth)) else {
            return;
        };
        self.stamps.resize(self.stamps.len().max(slot + 1), 0);
        self.stamps[slot] = self.edit;
        let runs = &mut channel.runs[kind as usize];
        let mut run = runs.pop_if(|run| run.len() < FULL_RECORD).unwrap_or_default();
        let before = run.len();
        for note in notes {
            channel.removals.add(note);
            note.write(depth, &mut run);
        }
        channel.pending += (run.len() - before) as u64;
        runs.push(run);
    }

    /// Makes records of this step's notes, and says whether there were any.
    pub(crate) fn seal(&mut self, edit: &mut Edit<'_>) -> bool {
        let mut any = false;
        for (&peer, channel) in &mut self.channels {
            let Channel { head, has_changed, runs, pending, removals, .. } = channel;
            for (kind, longest) in [(Kind::Vital, FRAGMENT), (Kind::Patch, usize::MAX)] {
                for run in runs[kind as usize].drain(..) {
                    let mut fragments = run.chunks(longest).peekable();
                    while let Some(bytes) = fragments.next() {
                        let record = [&[u8::from(fragments.peek().is_some())], bytes].concat();
                        head.bytes[kind as usize] += OVERHEAD + record.len() as u64;
                        edit.set_entry(record_key(peer, kind, head.next).bytes(), Some(record));
                        (head.next, *has_changed, any) = (head.next + 1, true, true);
                    }
                }
            }
            removals.seal(head.next);
            *pending = 0;
        }
        any
    }

    /// Drops the patches of the peers that have most, until the log is within `limit`.
    pub(crate) fn trim(&mut self, edit: &mut Edit<'_>, limit: u64) {
        while self.bytes() > limit {
            let patches = |peer: &ServerId| self.head(*peer).bytes[Kind::Patch as usize];
            let Some(peer) = self.servers().max_by_key(patches).filter(|peer| patches(peer) > 0)
            else {
                return;
            };
            Key::records(peer, Kind::Patch).wipe(edit);
            let head = self.head_mut(peer);
            (head.bytes[Kind::Patch as usize], head.lapse) = (0, Lapse::Away);
        }
    }

    pub(crate) fn save(&mut self, edit: &mut Edit<'_>) {
        for (&peer, channel) in &mut self.channels {
            if std::mem::take(&mut channel.has_changed) {
                Key::head(peer).set(edit, &channel.head);
            }
        }
    }

    /// Drops the records before `applied`.
    pub(crate) fn release(&mut self, edit: &mut Edit<'_>, peer: ServerId, applied: u64) {
        let first = self.head(peer).first;
        let Some(channel) = self.channels.get_mut(&peer).filter(|_| applied > first) else {
            return;
        };
        let Channel { head, has_changed, removals, .. } = channel;
        for number in first..applied {
            if let Ok(Some((kind, record))) = stored(edit, peer, number) {
                let bytes = &mut head.bytes[kind as usize];
                *bytes = bytes.saturating_sub(OVERHEAD + record.len() as u64);
                record_key(peer, kind, number).delete(edit);
            }
        }
        // A record that could not be read has not been counted off.
        if applied == head.next {
            head.bytes = [0; 2];
        }
        (head.first, *has_changed) = (applied, true);
        removals.release(applied);
    }

    /// Some records from `from` on, and the number of the one that follows them. One that cannot be
    /// read has no bytes, which tells the peer that it has lost notes.
    pub(crate) fn read(&self, edit: &Edit<'_>, peer: ServerId, from: u64) -> (Vec<Record>, u64) {
        /// So that neither reading nor applying them takes long.
        const MOST: u64 = 4096;
        let (mut records, mut next, mut total) = (Vec::new(), from, 0);
        while next < self.head(peer).next.min(from + MOST) && total < FRAGMENT {
            let record = stored(edit, peer, next).map(|found| found.map(|own| own.1));
            if let Some(record) = record.unwrap_or(Some(Vec::new())) {
                let (&flag, bytes) = record.split_first().unwrap_or((&0, &[]));
                records.push(Record { number: next, continues: flag != 0, bytes: bytes.to_vec() });
                total += bytes.len();
            }
            next += 1;
        }
        (records, next)
    }

    /// The peers that have yet to hear of an edge that `vertex` has lost.
    pub(crate) fn unaware_of_removals(&self, vertex: &Vertex) -> impl Iterator<Item = ServerId> {
        self.channels.iter().filter(|(_, own)| own.removals.concern(vertex)).map(|(&peer, _)| peer)
    }

    /// What `peers` must pass to have all that has been sealed.
    pub(crate) fn barrier(&self, peers: impl IntoIterator<Item = ServerId>) -> Barrier {
        let peers = peers.into_iter().filter(|&peer| self.has(peer));
        peers.map(|peer| (peer, self.head(peer).next)).collect()
    }

    /// The peers that have not passed `barrier`. A channel can have ended, or begun anew.
    pub(crate) fn laggards(&self, barrier: &Barrier) -> impl Iterator<Item = ServerId> {
        let is_late = |&&(peer, number): &&(ServerId, u64)| {
            self.channels.get(&peer).is_some_and(|own| own.head.first < number.min(own.head.next))
        };
        barrier.iter().filter(is_late).map(|late| late.0)
    }

    /// Begins a round, unless a peer has yet to get its replicas afresh.
    pub(crate) fn begin_round(&self, Round { depth, since }: Round) -> Option<Begun> {
        let mut deep = self.stamps.iter().skip(depth.into());
        self.lapsed().next().is_none().then(|| Begun {
            barrier: self.barrier(self.servers()),
            mark: self.edit,
            has_more: since <= self.unstamped || deep.any(|&stamp| stamp >= since),
        })
    }
}

/// A [`Round`] under way, and what it will say at its end.
pub(crate) struct Begun {
    pub(crate) barrier: Barrier,
    pub(crate) mark: u64,
    pub(crate) has_more: bool,
}
