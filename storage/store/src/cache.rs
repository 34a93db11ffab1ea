//! A bounded cache of parts whose readers take no lock and count no references, so that threads
//! which read the same hot part do not slow each other down.
//!
//! The table is `papaya`'s, which frees what was removed once no guard can still see it. Eviction
//! is by CLOCK: an entry that was read since it last came round gets another round.
//!
//! A write replaces the entries of what it changed. A reader could still be on its way to add what
//! it read before that write, so the writer first waits for all who are *filling*.

use std::collections::VecDeque;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam::sync::ShardedLock;
use crossbeam::utils::CachePadded;
use foldhash::fast::RandomState;
use hopbound_graph::{Id, LabelId, Part};
use papaya::{Compute, Equivalent, HashMap, LocalGuard, Operation};
use parking_lot::{Mutex, MutexGuard};

use crate::{Lookup, Store};

/// What an entry takes beside its bytes: its key in the table and in a queue, its share of their
/// spare room, and the allocator's due.
const ENTRY_BYTES: usize = 192;
/// So many threads can add entries side by side.
const QUEUES: usize = 16;
/// The most entries that are spared in a row, which bounds the time of an eviction.
const MOST_SPARED: usize = 128;
/// So many keys are looked up side by side.
const STRIDE: usize = 32;
/// So many threads can count their hits without sharing a cache line.
const STRIPES: usize = 128;

/// Names a part, or a piece of one. `I` is an id, owned or borrowed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Key<I> {
    /// The label, the part and the piece.
    pub(crate) kind: u64,
    pub(crate) id: I,
}

impl<I> Key<I> {
    #[inline]
    pub(crate) fn new(label: LabelId, part: Part, id: I, piece: Option<u32>) -> Self {
        let piece = piece.map_or(0, |piece| u64::from(piece) + 1);
        Self { kind: piece << 32 | u64::from(label.0) << 16 | u64::from(part.code()), id }
    }

    pub(crate) fn label(&self) -> LabelId {
        LabelId((self.kind >> 16) as u16)
    }
}

impl<I: std::borrow::Borrow<Id>> Hash for Key<I> {
    #[inline(always)]
    fn hash<H: Hasher>(&self, state: &mut H) {
        let id = match self.id.borrow() {
            Id::Int(int) => int.cast_unsigned(),
            other => hash_of(other),
        };
        state.write_u128(u128::from(self.kind) << 64 | u128::from(id));
    }
}

/// Out of line, to keep the loops over integers short.
#[inline(never)]
fn hash_of(id: &Id) -> u64 {
    id.stable_hash()
}

impl Equivalent<Key<Id>> for Key<&Id> {
    #[inline(always)]
    fn equivalent(&self, key: &Key<Id>) -> bool {
        match (self.id, &key.id) {
            (Id::Int(own), Id::Int(other)) => (own == other) & (self.kind == key.kind),
            (own, other) => self.kind == key.kind && own == other,
        }
    }
}

struct Entry {
    found: Lookup,
    is_used: AtomicBool,
}

impl Entry {
    /// Writes only once a round, so a hot entry's cache line stays shared.
    #[inline]
    fn read(&self) -> &Lookup {
        if !self.is_used.load(Relaxed) {
            self.is_used.store(true, Relaxed);
        }
        &self.found
    }
}

/// What some of the threads have looked for.
#[derive(Default)]
struct Stripe {
    hits: AtomicU64,
    misses: AtomicU64,
}

pub(crate) struct Cache {
    table: HashMap<Key<Id>, Entry, RandomState>,
    /// Each key of the table is in one of these, the oldest first.
    queues: [Mutex<VecDeque<Key<Id>>>; QUEUES],
    /// The queues take turns, both to gain and to lose an entry. So they stay equally long, and no
    /// entry comes round sooner than the others.
    added: AtomicUsize,
    evicted: AtomicUsize,
    bytes: AtomicUsize,
    budget: usize,
    filling: ShardedLock<()>,
    stripes: Box<[CachePadded<Stripe>]>,
}

impl Store {
    /// How many of the parts and pieces that queries wanted were in the cache,
    /// and how many were not. [`Store::lookup`] is too short to be counted.
    pub fn cache_hits_and_misses(&self) -> (u64, u64) {
        self.cache.stripes.iter().fold((0, 0), |(hits, misses), stripe| {
            (hits + stripe.hits.load(Relaxed), misses + stripe.misses.load(Relaxed))
        })
    }
}

fn weight(id: &Id, len: usize) -> usize {
    ENTRY_BYTES + len + if let Id::Text(text) = id { 32 + text.len() } else { 0 }
}

fn len(found: &Lookup) -> usize {
    found.bytes().map_or(0, |bytes| bytes.len())
}

impl Cache {
    pub(crate) fn new(budget: usize) -> Self {
        let (added, evicted, bytes) = Default::default();
        Self {
            table: HashMap::default(),
            queues: Default::default(),
            added,
            evicted,
            bytes,
            budget,
            filling: ShardedLock::new(()),
            stripes: (0..STRIPES).map(|_| CachePadded::default()).collect(),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Whatever is found under a guard stays in memory until that is dropped.
    #[inline]
    pub(crate) fn guard(&self) -> LocalGuard<'_> {
        self.table.guard()
    }

    #[inline]
    pub(crate) fn get<'g>(&self, key: Key<&Id>, guard: &'g LocalGuard<'_>) -> Option<&'g Lookup> {
        self.table.get(&key, guard).map(Entry::read)
    }

    /// Hands `take` what each of `keys` has.
    ///
    /// A hit is a chain of misses of the processor's cache. So the links are followed in short
    /// loops over many keys, in which the processor can have several under way.
    #[inline]
    pub(crate) fn get_all<'g, 'k>(
        &self,
        mut keys: impl ExactSizeIterator<Item = Key<&'k Id>>,
        guard: &'g LocalGuard<'_>,
        mut take: impl FnMut(Option<&'g Lookup>),
    ) {
        let (wanted, mut misses) = (keys.len() as u64, 0);
        while keys.len() > 0 {
            let (mut entries, count) = ([None::<&Entry>; STRIDE], keys.len().min(STRIDE));
            let entries = &mut entries[..count];
            entries
                .iter_mut()
                .zip(&mut keys)
                .for_each(|(entry, key)| *entry = self.table.get(&key, guard));
            let parts = entries.iter().flatten().filter_map(|entry| entry.found.bytes());
            let ends = |bytes: &[u8]| bytes.first().unwrap_or(&0) ^ bytes.last().unwrap_or(&0);
            std::hint::black_box(parts.fold(0, |touched, bytes| touched ^ ends(bytes)));
            entries.iter().for_each(|entry| take(entry.map(Entry::read)));
            misses += entries.iter().filter(|entry| entry.is_none()).count() as u64;
        }
        self.count(wanted - misses, misses);
    }

    #[inline]
    fn count(&self, hits: u64, misses: u64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static OWN: usize = THREADS.fetch_add(1, Relaxed) % STRIPES;
        }
        let stripe = &self.stripes[OWN.with(|own| *own)];
        stripe.hits.fetch_add(hits, Relaxed);
        if misses > 0 {
            stripe.misses.fetch_add(misses, Relaxed);
        }
    }

    /// Whether a part of `len` bytes is worth what it would push out.
    pub(crate) fn admits(&self, id: &Id, len: usize) -> bool {
        weight(id, len) <= self.budget / 16
    }

    /// Adds an entry, unless another thread just did, and makes room for it.
    pub(crate) fn insert<'g>(
        &self,
        key: Key<&Id>,
        found: Lookup,
        guard: &'g LocalGuard<'_>,
    ) -> &'g Lookup {
        let (key, weight) =
            (Key { kind: key.kind, id: key.id.clone() }, weight(key.id, len(&found)));
        let entry = Entry { found, is_used: false.into() };
        let entry = match self.table.try_insert(key.clone(), entry, guard) {
            Ok(entry) => entry,
            Err(occupied) => return &occupied.current.found,
        };
        self.bytes.fetch_add(weight, Relaxed);
        self.make_room(guard);
        self.next_queue(&self.added).push_back(key);
        &entry.found
    }

    /// To be kept from before a read of RocksDB until what it found has been inserted.
    pub(crate) fn filling(&self) -> impl Sized + '_ {
        self.filling.read()
    }

    /// Gives the keys that have an entry what has just been written to RocksDB.
    pub(crate) fn overwrite(&self, written: impl Iterator<Item = (Key<Id>, Lookup)>) {
        drop(self.filling.write());
        let guard = self.guard();
        for (key, found) in written {
            let new = weight(&key.id, len(&found));
            // Counted first, since another thread can evict the new entry at once.
            self.bytes.fetch_add(new, Relaxed);
            let replace = |known: Option<(_, &Entry)>| match known {
                Some((_, old)) => {
                    let is_used = old.is_used.load(Relaxed).into();
                    Operation::Insert(Entry { found: found.clone(), is_used })
                }
                None => Operation::Abort(()),
            };
            let freed = match self.table.compute(key, replace, &guard) {
                Compute::Updated { old: (key, old), .. } => weight(&key.id, len(&old.found)),
                _ => new,
            };
            self.bytes.fetch_sub(freed, Relaxed);
        }
        self.make_room(&guard);
    }

    /// Drops the entries that `keeps` refuses, also those that readers are on their way to add.
    pub(crate) fn retain(&self, keeps: impl Fn(&Key<Id>, &Lookup) -> bool) {
        drop(self.filling.write());
        for queue in &self.queues {
            let guard = self.guard();
            queue.lock().retain(|key| {
                match self.table.remove_if(key, |key, entry| !keeps(key, &entry.found), &guard) {
                    Ok(Some((key, entry))) => {
                        self.bytes.fetch_sub(weight(&key.id, len(&entry.found)), Relaxed);
                        false
                    }
                    Ok(None) => false,
                    Err(_) => true,
                }
            });
        }
    }

    fn make_room(&self, guard: &LocalGuard<'_>) {
        let mut empty = 0;
        while self.bytes() > self.budget && empty < QUEUES {
            let has_evicted = self.evict(&mut self.next_queue(&self.evicted), guard);
            empty = if has_evicted { 0 } else { empty + 1 };
        }
    }

    fn next_queue(&self, turn: &AtomicUsize) -> MutexGuard<'_, VecDeque<Key<Id>>> {
        self.queues[turn.fetch_add(1, Relaxed) % QUEUES].lock()
    }

    /// Evicts one entry of `queue`, unless it is empty.
    fn evict(&self, queue: &mut VecDeque<Key<Id>>, guard: &LocalGuard<'_>) -> bool {
        let mut spared = 0;
        while let Some(key) = queue.pop_front() {
            let may_go =
                |_: &_, entry: &Entry| spared >= MOST_SPARED || !entry.is_used.swap(false, Relaxed);
            match self.table.remove_if(&key, may_go, guard) {
                Ok(Some((key, entry))) => {
                    self.bytes.fetch_sub(weight(&key.id, len(&entry.found)), Relaxed);
                    return true;
                }
                Ok(None) => {}
                Err(_) => {
                    queue.push_back(key);
                    spared += 1;
                }
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use hopbound_graph::random::Random;

    use super::*;

    /// Says whether it was a hit.
    fn read(cache: &Cache, int: i64) -> bool {
        let (id, guard) = (Id::Int(int), cache.guard());
        let key = Key { kind: 0, id: &id };
        let part = Lookup::Original(int.to_le_bytes().repeat(int as usize % 40).into());
        let hit = cache.get(key, &guard);
        assert_eq!(*hit.unwrap_or_else(|| cache.insert(key, part.clone(), &guard)), part);
        hit.is_some()
    }

    #[test]
    fn a_scan_does_not_push_out_what_is_in_use() {
        let cache = Cache::new(1 << 20);
        let hits = (1000..100_000).filter(|&int| read(&cache, int) | read(&cache, int % 300));
        assert_eq!(hits.count(), 99_000 - 300);
    }

    #[test]
    fn threads_keep_the_count_and_the_budget() {
        let cache = &Cache::new(100_000);
        std::thread::scope(|scope| {
            for seed in 0..4 {
                let mut random = Random::new(&[seed]);
                scope.spawn(move || {
                    (0..20_000).for_each(|_| _ = read(cache, random.below(900) as i64))
                });
            }
        });
        let table = cache.table.pin();
        let held: usize = table.iter().map(|(key, entry)| weight(&key.id, len(&entry.found))).sum();
        assert!(held == cache.bytes() && (90_000..=100_000).contains(&held), "{held}");
        assert_eq!(table.len(), cache.queues.iter().map(|queue| queue.lock().len()).sum());
    }
}
