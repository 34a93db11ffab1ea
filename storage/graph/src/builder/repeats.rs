//! Drops repeated edges while they arrive, so that memory goes by the graph and not by its file.
//!
//! To sort the rows whenever they fill their vector would slow every large graph. So the distinct
//! rows are first estimated from a sample, and the rows are sorted only if that halves them.

use std::hash::{BuildHasher, Hash};

use foldhash::HashSet;
use foldhash::quality::RandomState;
use rayon::prelude::*;

/// About how many rows a sample has if none is repeated. The estimate is then within a tenth.
const SAMPLE: usize = 1024;
/// Fewer rows than this are not worth a look.
const FEWEST: usize = 4 * SAMPLE;

/// Adds `row`, and returns how many earlier rows were dropped as repeats to make room for it.
#[inline]
pub(super) fn push<T: Hash + Ord + Send>(rows: &mut Vec<T>, row: T) -> u64 {
    let is_full = rows.len() == rows.capacity() && rows.len() >= FEWEST;
    let dropped = if is_full { make_room(rows) } else { 0 };
    rows.push(row);
    dropped
}

#[cold]
fn make_room<T: Hash + Ord + Send>(rows: &mut Vec<T>) -> u64 {
    let before = rows.len();
    if estimate_distinct(rows) <= before / 2 {
        rows.par_sort_unstable();
        rows.dedup();
    }
    // As many again must come before the next look, so a row costs a constant number of them.
    rows.reserve(rows.len());
    (before - rows.len()) as u64
}

/// Samples by hash, so that a row and its repeats are all in the sample or all out of it.
fn estimate_distinct<T: Hash>(rows: &[T]) -> usize {
    let (hasher, one_in) = (RandomState::default(), rows.len() / SAMPLE);
    let highest = u64::MAX / one_in as u64;
    let hashes = rows.iter().map(|row| hasher.hash_one(row));
    HashSet::from_iter(hashes.filter(|&hash| hash <= highest)).len() * one_in
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::random::Random;

    #[test]
    fn room_goes_by_the_distinct_rows_and_none_of_them_is_lost() {
        for distinct in [1, 3000, 20_000] {
            let (mut random, mut rows, mut dropped) = (Random::new(&[1]), Vec::new(), 0);
            let all = Vec::from_iter((0..500_000).map(|_| random.below(distinct)));
            all.iter().for_each(|&row| dropped += push(&mut rows, row));
            assert!(rows.capacity() <= FEWEST.max(6 * distinct), "{distinct}");
            assert_eq!(rows.len() + dropped as usize, all.len());
            assert_eq!(BTreeSet::from_iter(rows), BTreeSet::from_iter(all));
        }
    }
}
