//! A delimited file, opened once, so that it can also be a pipe.

use std::path::Path;

use hopbound_graph::{Error, Progress, Result};

use super::decode::{Block, MAX_LINE};
use super::rows::is_comment;
use super::{Blocks, Cursor, Head, Hints, Layout, Text, error_at, error_in, header, layout};
use crate::field::Field;

/// A file whose top has been read and understood.
pub(crate) struct Sheet<'a> {
    pub(crate) layout: Layout,
    pub(crate) head: Head,
    pub(crate) text: Text<'a>,
    start: Block,
}

impl<'a> Sheet<'a> {
    pub(crate) fn open(path: &Path, hints: Hints<'_>, progress: &'a dyn Progress) -> Result<Self> {
        let mut text = Text::open(path, hints.options.encoding, progress)?;
        let mut start = Block { text: String::new(), line: 1 };
        let (mut rows, is_row) =
            (0, |line: &&str| !line.trim().is_empty() && !is_comment(line, false));
        while rows < 2
            && start.text.len() < MAX_LINE
            && let Some(block) = text.block()?
        {
            rows += block.text.lines().filter(is_row).take(2).count();
            start.text.push_str(&block.text);
        }
        let (layout, head) =
            layout::detect(&start.text, hints).map_err(|why| error_in(path, why))?;
        Ok(Self { layout, head, text, start })
    }

    /// The first column that has one of `names`, in any case.
    pub(crate) fn column(&self, names: &[&str]) -> Option<usize> {
        header::find(&self.head.columns, names)
    }

    /// An error in the header.
    pub(crate) fn refuse(&self, message: impl Into<String>) -> Error {
        error_at(self.text.path(), self.head.line, message)
    }

    /// Tells the user what was guessed about the file's top.
    pub(crate) fn warn(&self, progress: &dyn Progress) {
        for (line, remark) in &self.head.remarks {
            progress.warn(&error_at(self.text.path(), *line, remark).to_string());
        }
    }

    /// Hands `visit` each row. What it says against one ends the reading, with the file and line.
    pub(crate) fn each_row(
        self,
        mut visit: impl FnMut(&[Field<'_>]) -> Result<(), String>,
    ) -> Result<()> {
        let path = self.text.path().to_owned();
        let mut blocks = Blocks::resume(self.text, &self.layout, self.start);
        while let Some(block) = blocks.next()? {
            let mut cursor = Cursor::new(&block, &self.layout);
            while let Some((line, shape)) = cursor.advance() {
                shape
                    .and_then(|()| visit(&cursor.fields))
                    .map_err(|why| error_at(&path, line, why))?;
            }
        }
        Ok(())
    }
}
