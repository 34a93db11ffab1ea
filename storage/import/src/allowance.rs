//! A ceiling on what a reader keeps in memory, by the size of its files.
//!
//! Most rows stream, but some readers must keep theirs. A compressed file of a few kilobytes can
//! hold gigabytes of them. No file that is not compressed comes near the ceiling.

use std::path::Path;

/// Any file may take this much.
const BASE: u64 = 64 << 20;
/// And so much for each of its bytes. The most that plain text takes is about 30.
const PER_BYTE: u64 = 100;

/// What a reader may still keep.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    whole: u64,
    spent: u64,
}

impl Allowance {
    /// That of these files together. A pipe has no size to go by, and so no ceiling.
    pub(crate) fn of<'a>(paths: impl IntoIterator<Item = &'a Path>) -> Self {
        let size = |path: &Path| {
            path.metadata().ok().filter(|file| file.is_file()).map_or(u64::MAX, |file| file.len())
        };
        let shares = paths.into_iter().map(|path| size(path).saturating_mul(PER_BYTE));
        Self { whole: shares.fold(BASE, u64::saturating_add), spent: 0 }
    }

    /// Counts `bytes` more, or says why the file is refused.
    pub(crate) fn spend(&mut self, bytes: usize) -> Result<(), String> {
        self.spent = self.spent.saturating_add(bytes as u64);
        if self.spent <= self.whole {
            return Ok(());
        }
        Err(format!(
            "this unpacks to more than {} MiB in memory, which is over {PER_BYTE} times its size; \
             if that is right, save it without compression",
            self.whole >> 20
        ))
    }

    /// Notes that all that was kept has been let go.
    pub(crate) fn renew(&mut self) {
        self.spent = 0;
    }
}
