//! Makes the empty stores of a cluster for IndraDB.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use indradb::Identifier;

/// Makes the empty stores of a cluster for IndraDB. Run `hopbound node` on each of them.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// A new or empty folder for each server, that of server 0 first
    #[arg(required = true, value_name = "DIR")]
    dirs: Vec<PathBuf>,
    /// Give this edge type lists of its own, so that a query of it neither reads nor copies the
    /// other edges. Repeat it for each type. Types that are not named work too
    #[arg(long = "edge-type", value_name = "NAME", value_parser = identifier)]
    edge_types: Vec<Identifier>,
}

fn identifier(name: &str) -> Result<Identifier, &'static str> {
    name.parse().or(Err("IndraDB's names have up to 255 bytes of letters, digits, - and _"))
}

fn main() -> ExitCode {
    let Arguments { dirs, edge_types } = Arguments::parse();
    match hopbound_indradb::create_stores(&dirs, &edge_types) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let cause = std::error::Error::source(&error).unwrap_or(&error);
            eprintln!("error: {}", hopbound_graph::printable(&cause.to_string()));
            ExitCode::from(2)
        }
    }
}
