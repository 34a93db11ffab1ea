//! The `hopbound` command. Each file under `commands` is one subcommand, with its options.

mod commands;
mod exit;
mod input;
mod local;
mod measure;
mod monitoring;
mod output;
mod parse;
mod planning;
mod replicating;
mod report;
mod signals;
mod spare;
mod spool;
mod terminal;
mod workloads;

use std::process::ExitCode;

use clap::Parser;

/// Bounds the network hops of short queries on a sharded graph, with as few replicas as it can.
#[derive(Parser)]
#[command(
    name = "hopbound",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  hopbound demo
  hopbound generate snb --persons 1000 --out social
  hopbound plan social --workload snb-short --servers 3 --bound 1 --out social.plan
  hopbound up social social.plan --dir cluster
  hopbound query is3 --cluster cluster/cluster.toml --root 7

The exit status is 0 for success, 1 when the answer is no, and 2 for bad input or usage."
)]
struct Arguments {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let Arguments { command } = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => return exit::usage(&error),
    };
    // Nodes and clients keep a connection for each peer and thread. Without more, fewer fit.
    _ = rlimit::increase_nofile_limit(1 << 20);
    exit::status(command.run())
}
