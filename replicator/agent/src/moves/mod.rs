//! Moves the cluster to another plan, or mends it after a restore.
//!
//! The member with the lowest number *leads*: it orders each [phase](hopbound_rpc::live::Phase) of
//! an *agenda* once every server has done the one before. Each server, the lead too, does its
//! *duty*. Orders and reports are notes, so a move goes on by itself after any crash.

mod agenda;
mod duty;
mod lead;
mod proposal;
mod tasks;

pub(crate) use agenda::Order;
pub(crate) use duty::Duties;
pub(crate) use lead::{Lead, last_epoch, set_last_epoch};
pub use proposal::Proposal;
