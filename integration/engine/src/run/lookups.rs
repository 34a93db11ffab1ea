//! Counts where the parts were that a run wanted.

use std::ops::AddAssign;

use hopbound_store::Lookup;

#[derive(Clone, Copy, Default)]
pub(crate) struct Lookups {
    /// With those of vertices that turn out to have gone.
    pub(crate) original: u64,
    pub(crate) replica: u64,
    /// The parts of the states that were sent to their homes.
    pub(crate) remote: u64,
}

impl Lookups {
    /// Counts parts that were read here.
    #[inline]
    pub(crate) fn read<B>(&mut self, found: &[Lookup<B>]) {
        let replicas = found.iter().filter(|part| matches!(part, Lookup::Replica(_))).count();
        self.replica += replicas as u64;
        self.original += (found.len() - replicas) as u64;
    }
}

impl AddAssign for Lookups {
    #[inline]
    fn add_assign(&mut self, more: Self) {
        self.original += more.original;
        self.replica += more.replica;
        self.remote += more.remote;
    }
}
