//! How full the servers may be.

use std::fmt;
use std::ops::RangeInclusive;

use hopbound_graph::{Error, Result, ServerId, Sharding};

use crate::past::SURCHARGE;

/// Limits on the bytes of each server, originals and replicas together. They steer the search, and
/// every algorithm's finished plan is held to them.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Limits {
    /// The most bytes of each server. One figure stands for all servers, and none for no limit.
    /// Vacant server numbers can be left out.
    pub capacity: Vec<u64>,
    /// The most [imbalance](crate::Sizes::imbalance).
    pub imbalance: Option<f64>,
}

/// Why a plan is not within its [`Limits`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Misfit {
    /// This server is the furthest above its capacity.
    #[non_exhaustive]
    Capacity {
        /// The server.
        server: ServerId,
        /// The bytes that it would hold.
        needed: u64,
        /// The bytes that it may.
        capacity: u64,
    },
    /// The servers are too far apart.
    #[non_exhaustive]
    Imbalance {
        /// The fullest server.
        fullest: ServerId,
        /// The emptiest server.
        emptiest: ServerId,
        /// The imbalance.
        found: f64,
        /// By how many bytes they are too far apart.
        shortfall: u64,
    },
}

impl Misfit {
    /// The server that is too full.
    pub fn server(&self) -> ServerId {
        match *self {
            Self::Capacity { server, .. } | Self::Imbalance { fullest: server, .. } => server,
        }
    }

    /// By how many bytes it is.
    pub fn shortfall(&self) -> u64 {
        match *self {
            Self::Capacity { needed, capacity, .. } => needed - capacity,
            Self::Imbalance { shortfall, .. } => shortfall,
        }
    }
}

impl fmt::Display for Misfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shortfall = self.shortfall();
        match self {
            Self::Capacity { server, needed, capacity } => write!(
                f,
                "server {server} needs {needed} bytes and has room for {capacity}, so it is short by {shortfall} bytes"
            ),
            Self::Imbalance { fullest, emptiest, found, .. } => write!(
                f,
                "the imbalance is {found:.4}: server {fullest} is {shortfall} bytes too far above server {emptiest}"
            ),
        }
    }
}

/// Orders plans, the better first: by how far they are outside the limits, and then by their bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Merit {
    excess: u64,
    bytes: u64,
}

impl Merit {
    pub(crate) fn fits(self) -> bool {
        self.excess == 0
    }

    /// With the surcharge for so many bytes of replicas that are not in place yet.
    pub(crate) fn copying(self, bytes: u64) -> Self {
        Self { bytes: self.bytes + bytes / SURCHARGE, ..self }
    }
}

/// [`Limits`] as they bear on the servers of one sharding.
#[derive(Clone)]
pub(crate) struct Room {
    /// By server number, with 0 for a vacant one. Empty for no limit.
    pub(crate) capacity: Vec<u64>,
    imbalance: Option<f64>,
    members: Vec<ServerId>,
}

/// In each of these methods, `totals` are the bytes of each server number.
impl Room {
    pub(crate) fn new(limits: &Limits, sharding: &Sharding) -> Result<Self> {
        let (members, numbers) = (Vec::from_iter(sharding.members()), sharding.servers().into());
        let (given, servers) = (limits.capacity.len(), members.len());
        if ![0, 1, servers, numbers].contains(&given) {
            let message = format!(
                "there are {servers} servers and {given} capacities; give one for all, or one each"
            );
            return Err(Error::Invalid(message));
        }
        if let Some(limit) = limits.imbalance.filter(|limit| !(*limit >= 0.0 && limit.is_finite()))
        {
            let message = format!("an imbalance limit is a number from 0 up, not {limit}");
            return Err(Error::Invalid(message));
        }
        let mut capacity = vec![0; if given == 0 { 0 } else { numbers }];
        for (&server, &next) in members.iter().zip(limits.capacity.iter().cycle()) {
            let at = usize::from(server);
            capacity[at] = if given == numbers { limits.capacity[at] } else { next };
        }
        Ok(Self { capacity, imbalance: limits.imbalance, members })
    }

    /// The same servers with no limits.
    pub(crate) fn unlimited(&self) -> Self {
        Self { capacity: Vec::new(), imbalance: None, members: self.members.clone() }
    }

    /// These limits or, if there are none, a capacity 2% above the fullest of `totals`.
    pub(crate) fn or_near(&self, totals: &[u64]) -> Self {
        let fullest = totals.iter().copied().max().unwrap_or(0);
        match self.capacity.is_empty() && self.imbalance.is_none() {
            true => Self { capacity: vec![fullest + fullest / 50; totals.len()], ..self.clone() },
            false => self.clone(),
        }
    }

    pub(crate) fn capacity_of(&self, server: usize) -> u64 {
        self.capacity.get(server).copied().unwrap_or(u64::MAX)
    }

    fn loads<'s>(&'s self, totals: &'s [u64]) -> impl Iterator<Item = Load> + Clone + 's {
        self.members.iter().map(|&server| (server, totals[usize::from(server)]))
    }

    /// How far apart the fullest and the emptiest server may be.
    fn spread(&self, totals: &[u64]) -> u64 {
        let mean = totals.iter().sum::<u64>() as f64 / self.members.len() as f64;
        self.imbalance.map_or(u64::MAX, |limit| (limit * mean) as u64)
    }

    /// Where each server should be for the imbalance to be within its limit, with a little to spare.
    pub(crate) fn band(&self, totals: &[u64]) -> RangeInclusive<u64> {
        let (least, most) = extremes(self.loads(totals));
        let spread = self.spread(totals) / 16 * 15;
        most.1.saturating_sub(spread)..=least.1.saturating_add(spread)
    }

    pub(crate) fn merit(&self, totals: &[u64]) -> Merit {
        let (least, most) = extremes(self.loads(totals));
        let above = self
            .loads(totals)
            .map(|(server, total)| total.saturating_sub(self.capacity_of(server.into())));
        let apart = (most.1 - least.1).saturating_sub(self.spread(totals));
        Merit { excess: above.sum::<u64>() + apart, bytes: totals.iter().sum() }
    }

    pub(crate) fn misfit(&self, totals: &[u64]) -> Option<Misfit> {
        let above = self
            .loads(totals)
            .map(|(server, needed)| (server, needed, self.capacity_of(server.into())));
        let worst = above.filter(|over| over.1 > over.2).max_by_key(|over| over.1 - over.2);
        if let Some((server, needed, capacity)) = worst {
            return Some(Misfit::Capacity { server, needed, capacity });
        }
        let ((emptiest, least), (fullest, most)) = extremes(self.loads(totals));
        let shortfall = (most - least).saturating_sub(self.spread(totals));
        (shortfall > 0).then(|| Misfit::Imbalance {
            fullest,
            emptiest,
            found: imbalance(self.loads(totals)),
            shortfall,
        })
    }
}

/// A server and its bytes.
type Load = (ServerId, u64);

/// The fullest server's bytes less the emptiest's, divided by the mean.
pub(crate) fn imbalance(loads: impl Iterator<Item = Load> + Clone) -> f64 {
    let ((least, most), servers) = (extremes(loads.clone()), loads.clone().count());
    (most.1 - least.1) as f64 * servers as f64 / loads.map(|load| load.1).sum::<u64>().max(1) as f64
}

/// The emptiest and the fullest server.
fn extremes(loads: impl Iterator<Item = Load> + Clone) -> (Load, Load) {
    let least = loads.clone().min_by_key(|load| load.1).unwrap_or_default();
    (least, loads.max_by_key(|load| load.1).unwrap_or_default())
}
