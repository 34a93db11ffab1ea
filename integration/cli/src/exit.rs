//! What a command's outcome means for its exit status.

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use hopbound_graph::is_unprintable;
use hopbound_planner as planner;
use hopbound_rpc as rpc;

use crate::terminal::say;

const NO: u8 = 1;
const BAD_INPUT: u8 = 2;

/// The input was fine, and the answer is no.
#[derive(Debug)]
pub(crate) struct No(pub(crate) String);

impl std::fmt::Display for No {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for No {}

/// Prints the help, or what is wrong with the arguments. A shell can put any file's name among
/// those, and clap would quote it as it stands.
pub(crate) fn usage(error: &clap::Error) -> ExitCode {
    let is_risky = std::env::args_os().any(|word| word.to_string_lossy().contains(is_unprintable));
    if !(error.use_stderr() && is_risky) {
        error.exit();
    }
    error.to_string().lines().for_each(say);
    ExitCode::from(BAD_INPUT)
}

/// Prints the error, if there is one.
pub(crate) fn status(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // The reader has all that it wants, as with `| head`.
    if error.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    say(format_args!("error: {error:#}"));
    let is_no = error.is::<No>()
        || error.downcast_ref().is_some_and(|error| !matches!(error, rpc::Error::Invalid(_)))
        || error.downcast_ref().is_some_and(|error| !matches!(error, planner::Error::Input(_)));
    ExitCode::from(if is_no { NO } else { BAD_INPUT })
}
