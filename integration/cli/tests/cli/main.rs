//! Runs the built command as a user would. Tests on real graphs need `HOPBOUND_DATA`.

mod access;
mod applying;
mod bad_input;
mod cluster;
mod crashes;
mod damage;
mod disks;
mod etcd;
mod formats;
mod growing;
mod harness;
mod losses;
mod monitoring;
mod operations;
mod planning;
mod queries;
mod real_graphs;
mod resharding;
mod round_trips;
mod sampling;
mod shells;
mod terminals;
mod tradeoffs;
mod writing;
