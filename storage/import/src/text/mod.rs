//! Text files, however they were saved: bytes become blocks of lines, and lines become rows.

mod decode;
pub(crate) mod header;
mod layout;
mod rows;
mod sheet;
mod split;

use std::path::Path;

use hopbound_graph::{Error, Progress, Result};

pub(crate) use decode::Text;
pub(crate) use layout::{Head, Hints};
pub(crate) use rows::{Blocks, Cursor, Layout};
pub(crate) use sheet::Sheet;
pub(crate) use split::Dialect;

/// Hands `visit` each line of a text file, however it was saved. An [`Error::Invalid`] that `visit`
/// returns is given the file and the line.
pub fn each_line(
    path: &Path,
    progress: &dyn Progress,
    mut visit: impl FnMut(&str) -> Result<()>,
) -> Result<()> {
    Text::open(path, None, progress)?
        .each_line(|line, text| visit(text).map_err(|error| at_line(path, line, error)))
}

/// Gives an [`Error::Invalid`] its place.
#[cold]
pub(crate) fn at_line(path: &Path, line: u64, error: Error) -> Error {
    match error {
        Error::Invalid(message) => error_at(path, line, message),
        other => other,
    }
}

/// An error at a line of a file.
#[cold]
pub(crate) fn error_at(path: &Path, line: u64, message: impl Into<String>) -> Error {
    Error::Row { path: path.to_owned(), line, message: message.into() }
}

/// An error about a file or a folder as a whole.
#[cold]
pub(crate) fn error_in(path: &Path, message: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("{}: {message}", path.display()))
}

/// `text` in quotes for a message, with control characters escaped and a long tail cut.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Whether `text` begins with what a spreadsheet shows where a formula failed.
pub(crate) fn is_spreadsheet_error(text: &str) -> bool {
    const ERRORS: [&str; 9] =
        ["#N/A", "#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#ERROR!"];
    text.starts_with('#') && ERRORS.iter().any(|error| text.starts_with(error))
}

fn count_lines(bytes: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', bytes).count() as u64
}
