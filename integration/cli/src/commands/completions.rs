use std::io::{self, Write};

use anyhow::Result;
use clap::{Args, CommandFactory};
use clap_complete::Shell;

use crate::Arguments;

/// Print a script with which a shell completes the commands and their options
#[derive(Args)]
#[command(after_help = "\
Examples:
  source <(hopbound completions bash)
  hopbound completions fish > ~/.config/fish/completions/hopbound.fish")]
pub(crate) struct Completions {
    /// The shell that will read it
    shell: Shell,
}

impl Completions {
    pub(crate) fn run(self) -> Result<()> {
        // The generator panics if a write fails, as one to a closed pipe does.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Arguments::command(), "hopbound", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}
