//! The phases of each kind of move, in their order.

use std::collections::VecDeque;
use std::num::NonZero;

use hopbound_graph::ServerId;
use hopbound_rpc::live::{Phase, Round};
use hopbound_store::Share;
use serde::{Deserialize, Serialize};

/// A phase, and what a server must know for it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Order {
    Stage {
        share: Box<Share>,
        /// The rate of copying, unless each server's own counts.
        rate: Option<NonZero<u64>>,
        /// The servers that join, and the stamps of their stores.
        joiners: Vec<(ServerId, u64)>,
    },
    Copy,
    Repair,
    Settle(Round),
    Hold,
    /// Serve the move's epoch.
    Switch,
    Drain,
    Discard,
    /// Begins a mend, in place of any move: serve this epoch, if it is open.
    Align(u64),
    /// These three name the restored servers.
    Mirror(Vec<ServerId>),
    Resend(Vec<ServerId>),
    Claim(Vec<ServerId>),
    /// Forget what repairs have learnt.
    Forget,
}

const SETTLE: Order = Order::Settle(Round { depth: 0, since: 0 });

impl Order {
    pub(super) fn phase(&self) -> Phase {
        match self {
            Self::Stage { .. } | Self::Align(_) => Phase::Stage,
            Self::Copy | Self::Resend(_) => Phase::Copy,
            Self::Repair => Phase::Repair,
            Self::Settle(round) => Phase::Settle(round.depth),
            Self::Hold => Phase::Hold,
            Self::Switch | Self::Forget => Phase::Switch,
            Self::Drain => Phase::Drain,
            Self::Discard => Phase::Discard,
            Self::Mirror(_) => Phase::Mirror,
            Self::Claim(_) => Phase::Claim,
        }
    }
}

/// What follows the staging of a plan. Homes hand over only while no note is under way, so if it
/// `shifts` them, writes wait from the end of one settling to the switch.
pub(super) fn of_plan(shifts: bool) -> VecDeque<Order> {
    let held = [Order::Hold, SETTLE].into_iter().filter(|_| shifts);
    let before = [Order::Copy, Order::Repair, SETTLE].into_iter();
    before.chain(held).chain([Order::Switch, Order::Drain, Order::Discard]).collect()
}

/// What follows the aligning of a mend. The marks of repairs count on each other, and some have
/// been lost, so all are forgotten at a moment when no note is under way.
pub(super) fn of_mend(restored: &[ServerId]) -> VecDeque<Order> {
    let [mirror, resend, claim] =
        [Order::Mirror, Order::Resend, Order::Claim].map(|order| order(restored.to_vec()));
    let copies = [Order::Drain, Order::Discard, mirror, SETTLE, resend, claim, SETTLE];
    copies.into_iter().chain([Order::Hold, SETTLE, Order::Forget, Order::Repair, SETTLE]).collect()
}
