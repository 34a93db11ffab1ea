//! Finds many parts at once, and lends their bytes.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use bumpalo::Bump;
use hopbound_graph::{Error, Id, LabelId, List, ListWriter, Part, PartKey};
use papaya::LocalGuard;

use crate::cache::Key;
use crate::database::Family;
use crate::{Directory, Lookup, Result, View, key, pieces};

/// Names a part.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place<'a> {
    /// Its vertex's label.
    pub label: LabelId,
    /// Its vertex's id.
    pub id: &'a Id,
    /// Which of the vertex's parts it is.
    pub part: Part,
}

impl Place<'_> {
    pub(crate) fn key(&self) -> PartKey {
        PartKey { label: self.label, part: self.part, id: self.id.clone() }
    }
}

/// A part as it is stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stored<'a> {
    /// All its bytes.
    Whole(&'a [u8]),
    /// It is a long list, whose edges [`Reader::pieces`] has.
    Long(Directory<'a>),
}

impl<'a> Stored<'a> {
    #[inline]
    pub(crate) fn new(part: Part, bytes: &'a [u8]) -> Self {
        let directory = Directory::of(bytes).filter(|_| part != Part::Properties);
        directory.map_or(Self::Whole(bytes), Self::Long)
    }
}

/// A part, or with a number one piece of it.
#[derive(Clone, Copy)]
struct Wanted<'a>(Place<'a>, Option<u32>);

impl<'a> Wanted<'a> {
    #[inline]
    fn cache_key(self) -> Key<&'a Id> {
        let Self(Place { label, id, part }, piece) = self;
        Key::new(label, part, id, piece)
    }

    fn write_key(self, out: &mut Vec<u8>) -> Range<usize> {
        let start = out.len();
        key::write(self.0.label, self.0.part, self.0.id, out);
        self.1.into_iter().for_each(|piece| key::write_piece(piece, out));
        start..out.len()
    }
}

/// Lends the bytes of parts, with no lock and no copy.
///
/// While it lives, nothing that any thread evicts from the cache is freed. So keep one for a few
/// dozen parts, and never while waiting for anything else.
pub struct Reader<'s> {
    view: &'s View<'s>,
    guard: LocalGuard<'s>,
    /// The parts that are too large for the cache.
    own: Bump,
}

impl<'s> Reader<'s> {
    #[inline]
    pub(crate) fn new(view: &'s View<'s>) -> Self {
        Self { view, guard: view.store.cache.guard(), own: Bump::new() }
    }

    /// Finds each of `places`. Those that are not cached are read from RocksDB in one batch.
    #[inline]
    pub fn parts(&self, places: &[Place<'_>]) -> Result<Vec<Lookup<Stored<'_>>>> {
        self.view.check_quarantine(places)?;
        self.find(places.len(), |at| Wanted(places[at], None), Stored::new)
    }

    /// The pieces at these `positions` in the directory of the long list at `place`, also in one batch.
    #[inline]
    pub fn pieces(
        &self,
        place: Place<'_>,
        directory: Directory<'_>,
        positions: &[usize],
    ) -> Result<impl Iterator<Item = hopbound_graph::Result<List<'_>>>> {
        let wanted = |at: usize| Wanted(place, Some(directory.number(positions[at])));
        let found = self.find(positions.len(), wanted, |_, bytes| bytes)?;
        Ok(positions.iter().zip(found).map(move |(&piece, found)| {
            directory.list(piece, found.bytes().copied().unwrap_or_default())
        }))
    }

    #[inline]
    fn find<'r, 'p, B>(
        &'r self,
        count: usize,
        wanted: impl Fn(usize) -> Wanted<'p>,
        view: impl Fn(Part, &'r [u8]) -> B,
    ) -> Result<Vec<Lookup<B>>> {
        let (mut found, mut misses) = (Vec::with_capacity(count), Vec::new());
        let keys = (0..count).map(|at| wanted(at).cache_key());
        self.view.store.cache.get_all(keys, &self.guard, |hit| {
            let wanted = wanted(found.len());
            found.push(match hit.filter(|hit| self.view.trusts(hit)) {
                Some(hit) => hit.map(|bytes| view(wanted.0.part, bytes)),
                None => match (self.view.family(wanted.0), hit) {
                    (Err(home), _) => Lookup::Remote(home),
                    (Ok(family), Some(hit)) => {
                        found_in(family, hit.bytes().map(|bytes| view(wanted.0.part, bytes)))
                    }
                    (Ok(family), None) => {
                        misses.push((family, found.len(), wanted));
                        Lookup::Absent
                    }
                },
            });
        });
        if !misses.is_empty() {
            self.fetch(&mut misses, &mut |at, part, read| {
                found[at] = read.map(|bytes| view(part, bytes));
            })?;
        }
        Ok(found)
    }

    fn fetch<'r>(
        &'r self,
        misses: &mut [(Family, usize, Wanted<'_>)],
        take: &mut dyn FnMut(usize, Part, Lookup<&'r [u8]>),
    ) -> Result<()> {
        let (cache, mut keys) = (&self.view.store.cache, Vec::with_capacity(16 * misses.len()));
        let _filling = cache.filling();
        misses.sort_by_key(|miss| miss.0 as u8);
        for misses in misses.chunk_by(|a, b| a.0 == b.0) {
            let spans = Vec::from_iter(misses.iter().map(|miss| miss.2.write_key(&mut keys)));
            let keys = spans.into_iter().map(|span| &keys[span]);
            let read = self.view.store.database.get_all(misses[0].0, keys, |at, value| {
                let (family, position, wanted) = misses[at];
                let strayed = value.map_or_else(|| self.strayed(family, wanted), |_| Ok(None))?;
                let value = value.or(strayed.as_deref());
                let read = found_in(family, value);
                let lent = if cache.admits(wanted.0.id, value.map_or(0, <[u8]>::len)) {
                    let shared = read.map(|&bytes| bytes.into());
                    cache.insert(wanted.cache_key(), shared, &self.guard).map(|bytes| &**bytes)
                } else {
                    read.map(|bytes| &*self.own.alloc_slice_copy(bytes))
                };
                take(position, wanted.0.part, lent);
                Ok(())
            });
            read.inspect_err(|_| self.suspect(misses[0].0, misses.iter().map(|miss| miss.2)))?;
        }
        Ok(())
    }

    /// Hears that a read of `wanted` has failed, and leaves it to the editor to fetch replicas again.
    #[cold]
    fn suspect<'p>(&self, family: Family, wanted: impl Iterator<Item = Wanted<'p>>) {
        if family == Family::Replicas {
            self.view.store.database.health.lock().suspect(wanted.map(|own| own.0.key()));
        }
    }

    /// What is stored at `place`, in bytes that outlast this reader.
    #[inline]
    pub(crate) fn shared(&self, place: Place<'_>) -> Result<Lookup> {
        self.view.check_quarantine(&[place])?;
        let wanted = Wanted(place, None);
        match self.view.store.cache.get(wanted.cache_key(), &self.guard) {
            Some(hit) if self.view.trusts(hit) => Ok(hit.clone()),
            Some(hit) => Ok((self.view.family(place))
                .map_or_else(Lookup::Remote, |family| found_in(family, hit.bytes().cloned()))),
            None => self.fetch_one(wanted),
        }
    }

    fn fetch_one(&self, wanted: Wanted<'_>) -> Result<Lookup> {
        thread_local! {
            static KEY: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
        }
        let family = match self.view.family(wanted.0) {
            Ok(family) => family,
            Err(home) => return Ok(Lookup::Remote(home)),
        };
        let _filling = self.view.store.cache.filling();
        let bytes = KEY.with_borrow_mut(|key| {
            key.clear();
            wanted.write_key(key);
            self.view.store.database.get(family, key, |bytes| Arc::<[u8]>::from(bytes))
        });
        let bytes = match bytes {
            Ok(None) => self.strayed(family, wanted),
            read => read,
        };
        let bytes = bytes.inspect_err(|_| self.suspect(family, [wanted].into_iter()))?;
        let (cache, len) = (&self.view.store.cache, bytes.as_ref().map_or(0, |bytes| bytes.len()));
        let found = found_in(family, bytes);
        if cache.admits(wanted.0.id, len) {
            cache.insert(wanted.cache_key(), found.clone(), &self.guard);
        }
        Ok(found)
    }

    /// What `family` lacks. A missing original is no vertex. Anything else is filed by other homes
    /// than this view's, or has been deleted at its new home, or else the store is damaged.
    #[cold]
    fn strayed(&self, family: Family, wanted: Wanted<'_>) -> Result<Option<Arc<[u8]>>> {
        let (store, mut key) = (self.view.store, Vec::new());
        let what = match (family, wanted.1) {
            (Family::Originals, None) => return Ok(None),
            (_, None) => "a replica",
            (_, Some(_)) => "a piece of a list",
        };
        wanted.write_key(&mut key);
        // It can be filed anew between any two reads.
        for family in [family.other(), family] {
            if let found @ Some(_) = store.database.get(family, &key, |bytes| bytes.into())? {
                return Ok(found);
            }
        }
        match wanted.1.is_none() && self.may_be_deleted(wanted.0) {
            true => Ok(None),
            false => {
                Err(Error::Damaged(format!("the store lacks {what} of vertex {}", wanted.0.id))
                    .into())
            }
        }
    }

    /// Whether a part that this view holds as a replica can have been deleted as an original, which
    /// leaves nothing for older views. If it is still held and its home is elsewhere, it is lost.
    fn may_be_deleted(&self, Place { label, id, part }: Place<'_>) -> bool {
        let latest = self.view.store.state.load();
        let is_home = latest.epochs[0].layout.sharding.home(label, id) == self.view.server();
        let epoch = latest.epochs.iter().find(|epoch| epoch.number == self.view.epoch());
        let is_held = epoch.is_some_and(|epoch| epoch.held.contains(label, part, id));
        latest.is_shifting && (is_home || !is_held)
    }

    /// The long list at `place` as one.
    #[cold]
    pub(crate) fn join(&self, place: Place<'_>, directory: Directory<'_>) -> Result<Vec<u8>> {
        let (mut writer, mut whole) = (ListWriter::default(), Vec::new());
        for list in self.pieces(place, directory, &Vec::from_iter(0..directory.pieces()))? {
            list.and_then(|list| pieces::copy(list, 0..list.len(), &mut writer))?;
        }
        writer.finish(&mut whole);
        Ok(whole)
    }
}

#[inline]
fn found_in<B>(family: Family, value: Option<B>) -> Lookup<B> {
    match (value, family) {
        (Some(bytes), Family::Originals) => Lookup::Original(bytes),
        (Some(bytes), _) => Lookup::Replica(bytes),
        (None, _) => Lookup::Absent,
    }
}
