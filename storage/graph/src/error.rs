//! What goes wrong with a graph's data.

use std::path::{Path, PathBuf};

/// The result type of this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A fault in the input or in encoded bytes.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input breaks a rule. Correct it and try again.
    #[error("{0}")]
    Invalid(String),
    /// The same, at a known place in a file.
    #[error("{}, line {line}: {message}", path.display())]
    Row {
        /// The file.
        path: PathBuf,
        /// The line, counted from 1.
        line: u64,
        /// What is wrong there.
        message: String,
    },
    /// Bytes do not follow their format.
    #[error("damaged data: {0}")]
    Damaged(String),
    /// The operating system refused to read or write a file.
    #[error("{}: {cause}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// The system's reason.
        cause: std::io::Error,
    },
}

impl Error {
    /// Turns an I/O error into one that names `path`; made for `map_err`.
    #[doc(hidden)]
    pub fn file(path: &Path) -> impl FnOnce(std::io::Error) -> Self {
        move |cause| Self::File { path: path.to_owned(), cause }
    }

    /// Says that `what` does not follow its format.
    #[cold]
    #[doc(hidden)]
    pub fn malformed(what: &str) -> Self {
        Self::Damaged(format!("malformed {what}"))
    }
}
