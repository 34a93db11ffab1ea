//! The store as one request sees it.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use arc_swap::Guard;
use hopbound_graph::{Id, LabelId, Part, PartKey, Replicas, ServerId};

use crate::database::Family;
use crate::edit::quarantine;
use crate::epoch::Epoch;
use crate::{Layout, Lookup, Place, Reader, Result, Stock, Store, Stored, Tally};

/// What the last edit left. The next one puts another in its place.
pub(crate) struct State {
    pub(crate) tally: Tally,
    /// The current epoch is the first.
    pub(crate) epochs: Vec<Epoch>,
    /// Whether parts are filed by two sets of homes.
    pub(crate) is_shifting: bool,
    pub(crate) stock: Arc<[Stock]>,
    /// The parts that are in quarantine, if any is.
    pub(crate) quarantine: Option<Arc<Replicas>>,
}

/// The replicas of one epoch, as they were at one moment.
///
/// No replica that a view holds is deleted while it lives, so keep one for a request and no longer.
/// It is no snapshot: each part is read as it is at that time.
pub struct View<'s> {
    pub(crate) store: &'s Store,
    state: Guard<Arc<State>>,
    /// The epoch's position.
    at: usize,
    horizon: u64,
    met_stale: Cell<bool>,
}

/// Keeps a view alive while its query waits for other servers.
pub struct Hold(Arc<State>, usize);

impl Store {
    /// The view of the current epoch.
    #[inline]
    #[doc(hidden)]
    pub fn view(&self) -> View<'_> {
        self.view_of(self.state.load(), 0)
    }

    /// The view of `epoch`, if that is open.
    #[inline]
    #[doc(hidden)]
    pub fn view_at(&self, epoch: u64) -> Option<View<'_>> {
        let state = self.state.load();
        let at = state.epochs.iter().position(|known| known.number == epoch)?;
        Some(self.view_of(state, at))
    }

    /// The view that `hold` has kept.
    #[doc(hidden)]
    pub fn resume(&self, hold: Hold) -> View<'_> {
        self.view_of(Guard::from_inner(hold.0), hold.1)
    }

    #[inline]
    fn view_of(&self, state: Guard<Arc<State>>, at: usize) -> View<'_> {
        View { store: self, state, at, horizon: self.freshness.horizon(), met_stale: false.into() }
    }
}

impl View<'_> {
    /// The store's server.
    #[inline]
    pub fn server(&self) -> ServerId {
        self.store.manifest().server
    }

    /// How the store stood.
    #[inline]
    pub fn tally(&self) -> &Tally {
        &self.state.tally
    }

    /// The epoch's number.
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.state.epochs[self.at].number
    }

    /// The epoch's plan.
    #[inline]
    pub fn layout(&self) -> &Arc<Layout> {
        &self.state.epochs[self.at].layout
    }

    /// By label, the server's own vertices as they were when it got its homes.
    pub fn stock(&self) -> &[Stock] {
        &self.state.stock
    }

    /// Whether vertices are coming to this server or leaving it.
    pub fn is_shifting(&self) -> bool {
        self.state.is_shifting
    }

    /// How many replicas the epoch has here.
    pub fn replicas(&self) -> u64 {
        self.state.epochs[self.at].held.count()
    }

    /// Whether a replica has been passed over for being too stale.
    pub fn met_stale(&self) -> bool {
        self.met_stale.get()
    }

    /// Keeps this view without borrowing the store.
    pub fn hold(&self) -> Hold {
        Hold(Arc::clone(&self.state), self.at)
    }

    /// The vertex's home, if this server lacks any of `parts`. This reads nothing.
    #[inline]
    pub fn remote(&self, label: LabelId, id: &Id, parts: &[Part]) -> Option<ServerId> {
        let home = self.layout().sharding.home(label, id);
        (home != self.server() && !self.has_copies(home, label, id, parts)).then_some(home)
    }

    /// Finds a part, with at most one read of RocksDB. Only a list of more than 64 KiB takes
    /// further reads, and is put together anew each time; a [`Reader`] avoids that.
    #[inline]
    pub fn lookup(&self, label: LabelId, id: &Id, part: Part) -> Result<Lookup> {
        let (reader, place) = (self.reader(), Place { label, id, part });
        let found = reader.shared(place)?;
        let Some(Stored::Long(directory)) = found.bytes().map(|bytes| Stored::new(part, bytes))
        else {
            return Ok(found);
        };
        let whole = reader.join(place, directory)?;
        Ok(found.map(|_| whole.into()))
    }

    /// The quicker way to many parts.
    #[inline]
    pub fn reader(&self) -> Reader<'_> {
        Reader::new(self)
    }

    #[inline]
    fn has_copies(&self, home: ServerId, label: LabelId, id: &Id, parts: &[Part]) -> bool {
        let held = &self.state.epochs[self.at].held;
        let is_usable =
            |&part: &Part| held.contains(label, part, id) && !self.is_quarantined(label, part, id);
        if !parts.iter().all(is_usable) {
            return false;
        }
        let is_fresh = parts.is_empty() || self.store.freshness.is_within(home, self.horizon);
        if !is_fresh {
            self.met_stale.set(true);
        }
        is_fresh
    }

    #[inline]
    fn is_quarantined(&self, label: LabelId, part: Part, id: &Id) -> bool {
        self.state.quarantine.as_ref().is_some_and(|parts| parts.contains(label, part, id))
    }

    fn is_home(&self, label: LabelId, id: &Id) -> bool {
        self.layout().sharding.home(label, id) == self.server()
    }

    /// Fails if any of `places` is an original that is in quarantine.
    #[inline]
    pub(crate) fn check_quarantine(&self, places: &[Place<'_>]) -> Result<()> {
        if self.state.quarantine.is_none() {
            return Ok(());
        }
        let is_refused = |own: &&Place<'_>| {
            self.is_quarantined(own.label, own.part, own.id) && self.is_home(own.label, own.id)
        };
        places.iter().find(is_refused).map_or(Ok(()), |own| Err(quarantine::refusal(&own.key())))
    }

    pub(crate) fn quarantined_original(&self) -> Option<PartKey> {
        self.state.quarantine.as_ref()?.after(None).find(|key| self.is_home(key.label, &key.id))
    }

    /// Where a part would be here, or else its home.
    pub(crate) fn family(&self, Place { label, id, part }: Place<'_>) -> Result<Family, ServerId> {
        match self.layout().sharding.home(label, id) {
            home if home == self.server() => Ok(Family::Originals),
            home if self.has_copies(home, label, id, &[part]) => Ok(Family::Replicas),
            home => Err(home),
        }
    }

    /// Whether what the cache has needs no look at the bitmaps. Once a store has been edited, a
    /// cached replica can be one that this view does not hold.
    #[inline]
    pub(crate) fn trusts(&self, cached: &Lookup) -> bool {
        ((self.state.tally.edits | self.horizon) == 0 || !matches!(cached, Lookup::Replica(_)))
            && !self.store.has_shifted.load(Acquire)
    }
}
