//! Seeded randomness whose output is part of the product.
//!
//! Homes, samples and generated graphs must come out the same in every release and on every
//! machine. General-purpose crates reserve the right to change their streams, so the few lines
//! of SplitMix64 (Steele, Lea and Flood, 2014) stand here.

const GAMMA: u64 = 0x9e37_79b9_7f4a_7c15;

/// The first output of SplitMix64 from the state `x`: a bijection that scatters its input.
#[inline]
pub fn mix(x: u64) -> u64 {
    let x = x.wrapping_add(GAMMA);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// A number that no other process draws, for an id. It comes from the operating system each time,
/// since forked children share any state that a generator keeps in memory.
pub fn unique() -> u64 {
    getrandom::u64().expect("the operating system has random numbers")
}

/// A SplitMix64 stream.
#[derive(Debug, Clone)]
pub struct Random(u64);

impl Random {
    /// A stream that depends on every one of `seeds`, and on their order.
    #[inline]
    pub fn new(seeds: &[u64]) -> Self {
        Self(seeds.iter().fold(0, |state, seed| mix(state ^ seed)))
    }

    /// The next 64 bits.
    #[inline]
    pub fn bits(&mut self) -> u64 {
        let out = mix(self.0);
        self.0 = self.0.wrapping_add(GAMMA);
        out
    }

    /// A number in `0..n`, biased by at most `n` in 2⁶⁴. Zero if `n` is.
    #[inline]
    pub fn below(&mut self, n: usize) -> usize {
        ((u128::from(self.bits()) * n as u128) >> 64) as usize
    }

    /// A number in `[0, 1)`.
    #[inline]
    pub fn unit(&mut self) -> f64 {
        (self.bits() >> 11) as f64 / (1u64 << 53) as f64
    }

    /// True with the given probability.
    pub fn chance(&mut self, probability: f64) -> bool {
        self.unit() < probability
    }

    /// One of `items`, which must not be empty.
    pub fn pick<'a, T>(&mut self, items: &'a [T]) -> &'a T {
        &items[self.below(items.len())]
    }

    /// Puts `items` in a uniformly random order.
    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last + 1));
        }
    }

    /// Sets `chosen` to `min(k, n)` distinct numbers from `0..n`, ascending, with every such set
    /// equally likely. This is Floyd's algorithm, whose cost does not depend on `n`.
    #[inline]
    pub fn subset(&mut self, n: usize, k: usize, chosen: &mut Vec<usize>) {
        chosen.clear();
        if k >= n {
            chosen.extend(0..n);
        } else if n <= 64 {
            self.subset_of_few::<1>(n, k, chosen);
        } else if n <= 256 {
            self.subset_of_few::<4>(n, k, chosen);
        } else if k <= 12 && i32::try_from(n).is_ok() {
            self.small_subset::<12>(n, k, chosen);
        } else if k <= 32 && i32::try_from(n).is_ok() {
            self.small_subset::<32>(n, k, chosen);
        } else {
            self.any_subset(n, k, chosen);
        }
    }

    /// With a bit for each number.
    #[inline]
    fn subset_of_few<const WORDS: usize>(&mut self, n: usize, k: usize, chosen: &mut Vec<usize>) {
        let mut words = [0u64; WORDS];
        for last in n - k..n {
            let drawn = self.below(last + 1);
            let is_taken = words[drawn / 64 % WORDS] >> (drawn % 64) & 1 == 1;
            let new = std::hint::select_unpredictable(is_taken, last, drawn);
            words[new / 64 % WORDS] |= 1 << (new % 64);
        }
        for (start, mut word) in (0..).step_by(64).zip(words) {
            while word != 0 {
                chosen.push(start + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        }
    }

    /// Compares all with all, which takes no branch and several numbers at a time.
    #[inline]
    fn small_subset<const MOST: usize>(&mut self, n: usize, k: usize, chosen: &mut Vec<usize>) {
        let mut taken = [i32::MAX; MOST];
        for (slot, last) in taken.iter_mut().zip(n - k..n) {
            *slot = self.below(last + 1) as i32;
        }
        loop {
            chosen.clear();
            chosen.resize(k, usize::MAX);
            for &own in &taken[..k] {
                let rank: u32 = taken.iter().map(|&other| u32::from(other < own)).sum();
                chosen[rank as usize] = own as usize;
            }
            // Equal numbers have one rank, and leave a gap.
            if !chosen.contains(&usize::MAX) {
                return;
            }
            for (at, last) in (n - k..n).enumerate() {
                if taken[..at].contains(&taken[at]) {
                    taken[at] = last as i32;
                }
            }
        }
    }

    fn any_subset(&mut self, n: usize, k: usize, chosen: &mut Vec<usize>) {
        let mut set = foldhash::HashSet::with_capacity_and_hasher(k, Default::default());
        for last in n - k..n {
            if !set.insert(self.below(last + 1)) {
                set.insert(last);
            }
        }
        chosen.extend(set);
        chosen.sort_unstable();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn is_splitmix64() {
        let mut random = Random::new(&[]);
        assert_eq!([random.bits(), random.bits()], [0xe220_a839_7b1d_cdaf, 0x6e78_9e6a_a1b9_65f4]);
    }

    #[test]
    fn subsets_are_distinct_and_as_large_as_they_can_be() {
        let mut chosen = Vec::new();
        for (n, k) in [(0, 3), (3, 0), (3, 3), (3, 9), (50, 49), (3000, 2000)] {
            Random::new(&[7]).subset(n, k, &mut chosen);
            assert_eq!(chosen.len(), n.min(k));
            assert!(chosen.is_sorted_by(|a, b| a < b) && chosen.iter().all(|&i| i < n));
        }
    }

    #[test]
    fn every_way_to_a_subset_draws_the_same() {
        let (mut quick, mut plain) = (Vec::new(), Vec::new());
        for n in [33, 64, 65, 256, 257, 300, 5_000_000, i32::MAX as usize, 1 << 40] {
            for (k, seed) in (1..=32).flat_map(|k| (0..20).map(move |seed| (k, seed))) {
                plain.clear();
                Random::new(&[seed]).subset(n, k, &mut quick);
                Random::new(&[seed]).any_subset(n, k, &mut plain);
                assert_eq!(quick, plain, "{k} of {n} with seed {seed}");
            }
        }
    }

    #[test]
    fn every_subset_is_equally_likely() {
        let mut counts = BTreeMap::<Vec<usize>, f64>::new();
        for seed in 0..35_000 {
            let mut chosen = Vec::new();
            Random::new(&[seed]).subset(7, 3, &mut chosen);
            *counts.entry(chosen).or_default() += 1.0;
        }
        let chi_squared: f64 = counts.values().map(|n| (n - 1000.0).powi(2) / 1000.0).sum();
        assert_eq!(counts.len(), 35);
        assert!(chi_squared < 65.2, "{chi_squared} is past the 99.9% point for 34 degrees");
    }
}
