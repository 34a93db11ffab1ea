//! What a replica costs a state that wants it.
//!
//! Only the four basic operations are used, since every machine rounds those alike.

/// With so many others who want it, a replica is free.
const CROWD: usize = 63;

/// The share of a replica's bytes that a state pays, by how many others want it.
///
/// In truth the first pays all and the rest nothing. Then nobody ever gives up a large replica that
/// a few others want too, though all of them together would gain. So the search begins by charging
/// the n-th a share of 1 ÷ n², and lets that fade.
pub(super) struct Shares {
    beside: [f32; CROWD + 1],
    /// What so many pay together.
    together: [f32; CROWD + 1],
}

impl Shares {
    /// With a `strength` from 0, for true prices, to 1.
    pub(super) fn new(strength: f32) -> Self {
        let beside: [f32; CROWD + 1] = std::array::from_fn(|others| match others {
            0 => 1.0,
            CROWD => 0.0,
            _ => strength / ((others + 1) * (others + 1)) as f32,
        });
        Self { beside, together: std::array::from_fn(|count| beside[..count].iter().sum()) }
    }

    #[inline]
    pub(super) fn beside(&self, others: u16) -> f32 {
        self.beside[usize::from(others).min(CROWD)]
    }

    /// What `change` more pay where there are `count`, or what fewer get back.
    #[inline]
    pub(super) fn of_change(&self, count: u16, change: i32) -> f32 {
        let together = |count: i32| self.together[count.clamp(0, CROWD as i32) as usize];
        together(i32::from(count) + change) - together(count.into())
    }
}
