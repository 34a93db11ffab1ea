//! The options of a node's replicator.

use std::num::NonZero;
use std::time::Duration;

use clap::Args;
use hopbound::ReplicatorOptions;

use crate::parse;

const HEADING: &str = "Writes and replication";

#[derive(Args, Clone, Copy)]
pub(crate) struct Replicating {
    /// Acknowledge writes without waiting for the disk. They still survive kill -9, but a power cut
    /// can lose the last ones and leave the servers at odds
    #[arg(long, help_heading = HEADING)]
    no_sync: bool,
    /// Pass over a replica that may be further behind than this, and read from its home
    #[arg(long, help_heading = HEADING, value_name = "TIME", value_parser = parse::span)]
    max_staleness: Option<Duration>,
    /// The most that a node keeps for peers that are behind. One that is further behind gets its
    /// replicas afresh [default: 256MiB]
    #[arg(long, help_heading = HEADING, value_name = "SIZE", value_parser = parse::some_bytes)]
    log_limit: Option<NonZero<u64>>,
    /// The most bytes a second that a node copies, for a new plan or such a peer [default: 1MiB for each core]
    #[arg(long, help_heading = HEADING, value_name = "SIZE", value_parser = parse::some_bytes)]
    copy_rate: Option<NonZero<u64>>,
}

impl Replicating {
    pub(crate) const PLAIN: Self =
        Self { no_sync: false, max_staleness: None, log_limit: None, copy_rate: None };

    pub(crate) fn options(self) -> ReplicatorOptions {
        let mut options = ReplicatorOptions::default();
        (options.syncs, options.max_staleness) = (!self.no_sync, self.max_staleness);
        options.log_bytes = self.log_limit.map_or(options.log_bytes, NonZero::get);
        options.copy_rate = self.copy_rate.unwrap_or(options.copy_rate);
        options
    }

    /// The same for the command line of a node.
    pub(crate) fn arguments(self) -> impl Iterator<Item = String> {
        let arguments = [
            self.no_sync.then(|| "--no-sync".into()),
            self.max_staleness.map(|limit| format!("--max-staleness={}ns", limit.as_nanos())),
            self.log_limit.map(|limit| format!("--log-limit={limit}")),
            self.copy_rate.map(|rate| format!("--copy-rate={rate}")),
        ];
        arguments.into_iter().flatten()
    }
}
