//! Names a round of changes that was sent and not acknowledged, so that another client can send it.

use std::fmt;
use std::str::FromStr;

use hopbound_graph::codec;
use xxhash_rust::xxh3::xxh3_64;

use super::rounds::Shares;
use crate::Error;

/// The changes that a failed write may have made in part. As text it can be handed to another
/// process, for [`Client::resume_write`](super::Client::resume_write).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pending {
    pub(super) session: u128,
    pub(super) number: u64,
    pub(super) count: usize,
    pub(super) homes_epoch: u64,
    /// A server takes any write of this session and number for the same, so the client must be sure.
    checksum: u64,
}

impl Pending {
    pub(super) fn new((session, number): (u128, u64), homes_epoch: u64, round: &Shares) -> Self {
        let count = round.values().map(Vec::len).sum();
        Self { session, number, count, homes_epoch, checksum: xxh3_64(&codec::encode(round)) }
    }
}

impl fmt::Display for Pending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { session, number, count, homes_epoch, checksum } = self;
        write!(f, "v1-{session:x}-{number:x}-{count:x}-{homes_epoch:x}-{checksum:x}")
    }
}

impl FromStr for Pending {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let read = || {
            let fields = Vec::from_iter(text.split('-'));
            let ["v1", session, number, count, homes_epoch, checksum] = fields[..] else {
                return None;
            };
            Some(Self {
                session: u128::from_str_radix(session, 16).ok()?,
                number: u64::from_str_radix(number, 16).ok()?,
                count: usize::from_str_radix(count, 16).ok()?,
                homes_epoch: u64::from_str_radix(homes_epoch, 16).ok()?,
                checksum: u64::from_str_radix(checksum, 16).ok()?,
            })
        };
        read().ok_or_else(|| Error::Invalid("this is not what a failed write has printed".into()))
    }
}
