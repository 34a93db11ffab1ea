//! Numbers the ids of one label.
//!
//! Numbers go by ascending id, so they are known only at the end. Until then an id has a *ticket*.
//! A small integer is its own ticket, and costs one bit, which stays in the processor's cache. Any
//! other id gets its ticket from a hash map. What counts as small grows with the input, so one id
//! can have a ticket of each kind; both lead to the same number.

use foldhash::HashMap;
use rayon::prelude::*;

use crate::graph::Vertices;
use crate::{Error, Id, IdTable, Result};

/// Marks a ticket from a hash map. The rest is the order of its arrival.
const HASHED: u32 = 1 << 31;
/// The most vertices that a label is sure to have room for.
pub const MAX_VERTICES: u64 = HASHED as u64 - 1;
/// Integers are small up to so many times the ids that have come, so their bitmap takes at most a
/// byte for each.
const SMALL_PER_ID: u64 = 8;
const ALWAYS_SMALL: u64 = 1 << 16;

#[derive(Default)]
struct Bits(Vec<u64>);

impl Bits {
    /// Sets a bit if the bitmap reaches it, and says whether it does.
    #[inline]
    fn set_within(&mut self, at: u64) -> bool {
        let word = usize::try_from(at / 64).ok().and_then(|word| self.0.get_mut(word));
        word.map(|word| *word |= 1 << (at % 64)).is_some()
    }

    /// Sets a bit, and says whether it is new.
    fn insert(&mut self, at: u32) -> bool {
        let (word, bit) = (at as usize / 64, 1 << (at % 64));
        self.0.resize(self.0.len().max(word + 1), 0);
        let is_new = self.0[word] & bit == 0;
        self.0[word] |= bit;
        is_new
    }

    fn iter(&self) -> impl Iterator<Item = i64> {
        (0..).zip(&self.0).flat_map(|(at, &word)| {
            let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests
                .take_while(|&rest| rest != 0)
                .map(move |rest| at * 64 + i64::from(rest.trailing_zeros()))
        })
    }
}

#[derive(Default)]
pub(super) struct Arrivals {
    /// How many ids have come, with their repeats, but for those of edges that were dropped.
    pub(super) mentions: u64,
    small: Bits,
    ints: HashMap<i64, u32>,
    others: HashMap<Id, u32>,
    /// The small and the hashed tickets of the vertices that had a row of their own.
    described: [Bits; 2],
    /// How many those are.
    pub(super) rows: usize,
    /// The tickets of those that have properties, and the size of these.
    sizes: Vec<(u32, u64)>,
}

impl Arrivals {
    #[inline]
    pub(super) fn ticket(&mut self, id: &Id) -> Result<u32> {
        self.mentions += 1;
        match id {
            Id::Int(int) => self.int_ticket(*int),
            _ => match self.others.get(id) {
                Some(&ticket) => Ok(ticket),
                None => {
                    self.next_hashed().inspect(|&next| _ = self.others.insert(id.clone(), next))
                }
            },
        }
    }

    /// The caller counts the mention.
    #[inline]
    pub(super) fn int_ticket(&mut self, int: i64) -> Result<u32> {
        let code = int.cast_unsigned();
        if self.small.set_within(code) {
            return Ok(code as u32);
        }
        if code < (SMALL_PER_ID * self.mentions).clamp(ALWAYS_SMALL, HASHED.into()) {
            self.small.insert(code as u32);
            return Ok(code as u32);
        }
        let next = self.next_hashed()?;
        Ok(*self.ints.entry(int).or_insert(next))
    }

    #[inline]
    fn next_hashed(&self) -> Result<u32> {
        match (self.ints.len() + self.others.len()) as u64 {
            count @ ..MAX_VERTICES => Ok(HASHED | count as u32),
            _ => Err(Error::Invalid(format!("a label has more than {MAX_VERTICES} vertices"))),
        }
    }

    /// Notes a vertex's own row and the size of its properties. Says whether it is its first.
    pub(super) fn describe(&mut self, id: &Id, bytes: u64) -> Result<bool> {
        // A hashed ticket is the older of an id's two, so an earlier row would have had that one.
        let older = if let Id::Int(int) = id { self.ints.get(int).copied() } else { None };
        let ticket = older.map_or_else(|| self.ticket(id), Ok)?;
        let is_first = self.described[usize::from(ticket >= HASHED)].insert(ticket & !HASHED);
        self.rows += usize::from(is_first);
        self.sizes.extend((bytes > 0).then_some((ticket, bytes)));
        Ok(is_first)
    }

    pub(super) fn finish(mut self) -> (Vertices, Numbers) {
        fn sorted<K: Ord + Send>(tickets: HashMap<K, u32>) -> Vec<(K, u32)> {
            let mut pairs = Vec::from_iter(tickets);
            pairs.par_sort_unstable();
            pairs
        }
        let hashed = vec![0; self.ints.len() + self.others.len()];
        let (ints, others) = (sorted(self.ints), sorted(self.others));
        let (now_small, large): (Vec<_>, Vec<_>) =
            ints.into_iter().partition(|(int, _)| self.small.set_within(int.cast_unsigned()));
        let (below, above) = large.split_at(large.partition_point(|(int, _)| *int < 0));
        let ids = below.iter().map(|pair| pair.0).chain(self.small.iter());
        let ids: Vec<_> = ids.chain(above.iter().map(|pair| pair.0)).collect();

        let mut count = below.len() as u32;
        let mut numbers = Numbers { small: Vec::new(), hashed, count: ids.len() + others.len() };
        for word in self.small.0 {
            numbers.small.push((word, count));
            count += word.count_ones();
        }
        let tickets = |pairs: &[(i64, u32)]| Vec::from_iter(pairs.iter().map(|pair| pair.1));
        let later = tickets(above).into_iter().chain(others.iter().map(|pair| pair.1));
        let small =
            Vec::from_iter(now_small.iter().map(|&(int, ticket)| (numbers.of(int as u32), ticket)));
        for (number, ticket) in (0..).zip(tickets(below)).chain(small).chain((count..).zip(later)) {
            numbers.hashed[(ticket & !HASHED) as usize] = number;
        }

        let mut property_bytes = vec![0; if self.sizes.is_empty() { 0 } else { numbers.count }];
        for (ticket, bytes) in self.sizes {
            property_bytes[numbers.of(ticket) as usize] = bytes;
        }
        let ids = IdTable::new(ids, others.into_iter().map(|pair| pair.0).collect());
        (Vertices { ids, property_bytes }, numbers)
    }
}

/// Each ticket's number.
pub(super) struct Numbers {
    /// The words of the bitmap of small ids, and the number of the first id in each.
    small: Vec<(u64, u32)>,
    hashed: Vec<u32>,
    /// How many vertices there are.
    pub(super) count: usize,
}

impl Numbers {
    #[inline]
    pub(super) fn of(&self, ticket: u32) -> u32 {
        if ticket >= HASHED {
            return self.hashed[(ticket & !HASHED) as usize];
        }
        let (word, first) = self.small[ticket as usize / 64];
        first + (word & ((1 << (ticket % 64)) - 1)).count_ones()
    }
}
