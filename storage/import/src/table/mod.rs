//! Tables, in delimited text or in Parquet, and how their rows become vertices and edges.
//!
//! A format says what each table holds, as a [`Draft`]. [`assemble`] finds out what the drafts
//! leave open, and makes the schema. Rows are then parsed on every core, and reach the sink in the
//! order of their files.

mod assemble;
mod draft;
mod mapping;
mod parallel;
mod parquet;
mod parquet_pages;
mod survey;

use std::path::{Path, PathBuf};

use encoding_rs::Encoding;
use hopbound_graph::{Error, Progress, Result, Silent};

pub(crate) use assemble::assemble;
pub(crate) use draft::{Draft, End, Name, Origin, Property, Shape};
pub(crate) use parquet::is_parquet;

use crate::Options;
use crate::field::{Field, Kind};
use crate::text::{Blocks, Cursor, Head, Hints, Layout, Sheet, Text, error_at};

/// Makes something of a run of rows. Several runs are under way at once.
pub(crate) trait Gather: Sync {
    type Batch: Default + Send;

    /// Adds a row to `batch`, or says what is wrong with it and leaves `batch` as it was.
    fn row(&self, batch: &mut Self::Batch, line: u64, fields: &[Field<'_>]) -> Result<(), String>;

    /// Takes any number of the next rows in a quicker way, and says how many.
    fn shortcut(&self, _batch: &mut Self::Batch, _cursor: &mut Cursor<'_>) -> u64 {
        0
    }
}

/// What came of a run of rows.
#[derive(Default)]
pub(crate) struct Gathered<B> {
    pub(crate) batch: B,
    /// How many rows there were, good or bad.
    pub(crate) rows: u64,
    /// The lines of the bad rows, and their faults.
    pub(crate) faults: Vec<(u64, String)>,
}

impl<B> Gathered<B> {
    fn count(&mut self, line: u64, outcome: Result<(), String>) {
        self.rows += 1;
        if let Err(fault) = outcome {
            self.faults.push((line, fault));
        }
    }
}

#[derive(Clone)]
pub(crate) struct Table {
    pub(crate) path: PathBuf,
    pub(crate) head: Head,
    /// `None` in a Parquet file.
    pub(crate) layout: Option<Layout>,
    /// The kind of each column, where the file has kinds.
    kinds: Vec<Kind>,
    encoding: Option<&'static Encoding>,
    saved_as: Vec<String>,
}

impl Table {
    /// Reads the top of a table. `knows` tells whether names are those of a header.
    pub(crate) fn open(
        path: &Path,
        options: &Options,
        knows: &dyn Fn(&[String]) -> bool,
    ) -> Result<Self> {
        let (head, layout, kinds, saved_as) = if is_parquet(path)? {
            let (head, kinds) = parquet::head(path)?;
            (head, None, kinds, vec!["Parquet".into()])
        } else {
            let sheet = Sheet::open(path, Hints { options, knows, is_list: false }, &Silent)?;
            (sheet.head, Some(sheet.layout), Vec::new(), sheet.text.saved_as())
        };
        Ok(Self {
            path: path.to_owned(),
            head,
            layout,
            kinds,
            encoding: options.encoding,
            saved_as,
        })
    }

    /// A text file whose format lays down its `layout`.
    pub(crate) fn laid_out(path: &Path, layout: Layout, options: &Options) -> Result<Self> {
        let saved_as = Text::open(path, options.encoding, &Silent)?.saved_as();
        let head = Head {
            columns: vec![String::new(); layout.width],
            line: layout.first_line,
            ..Head::default()
        };
        let (layout, encoding) = (Some(layout), options.encoding);
        Ok(Self { path: path.to_owned(), head, layout, kinds: Vec::new(), encoding, saved_as })
    }

    /// The first values of a column.
    pub(crate) fn sample(&self, column: usize) -> impl Iterator<Item = &str> {
        self.head.sample.iter().filter_map(move |row| row.get(column).map(String::as_str))
    }

    /// Where semicolons set the fields apart, that is because commas are taken.
    fn has_decimal_commas(&self) -> bool {
        self.layout.as_ref().is_some_and(|layout| layout.dialect.delimiter == b';')
    }

    /// How the table was saved, in a few words.
    pub(crate) fn describe(&self) -> String {
        let header = if self.head.has_header { "a header" } else { "no header" };
        let layout =
            self.layout.iter().flat_map(|layout| [layout.dialect.describe(), header.into()]);
        self.saved_as.iter().cloned().chain(layout).collect::<Vec<_>>().join(", ")
    }

    /// An error at a line, or in Parquet at a row.
    pub(crate) fn error(&self, line: u64, message: impl Into<String>) -> Error {
        let (path, message) = (self.path.display(), message.into());
        match (&self.layout, line) {
            (Some(_), _) => error_at(&self.path, line, message),
            (None, 0) => Error::Invalid(format!("{path}: {message}")),
            (None, _) => Error::Invalid(format!("{path}, row {line}: {message}")),
        }
    }

    /// An error in the header.
    pub(crate) fn refuse(&self, message: impl Into<String>) -> Error {
        self.error(self.head.line, message)
    }

    /// Gathers the rows in parallel, and hands `consume` the batches in their order.
    pub(crate) fn scan<G: Gather>(
        &self,
        gather: &G,
        progress: &dyn Progress,
        consume: impl FnMut(Gathered<G::Batch>) -> Result<()>,
    ) -> Result<()> {
        let Some(layout) = &self.layout else {
            return parquet::scan(&self.path, gather, progress, consume);
        };
        let mut blocks = Blocks::new(Text::open(&self.path, self.encoding, progress)?, layout);
        let work = |block| {
            let (mut cursor, mut done) = (Cursor::new(&block, layout), Gathered::default());
            loop {
                done.rows += gather.shortcut(&mut done.batch, &mut cursor);
                let Some((line, shape)) = cursor.advance() else { return done };
                let outcome =
                    shape.and_then(|()| gather.row(&mut done.batch, line, &cursor.fields));
                done.count(line, outcome);
            }
        };
        parallel::in_order(|| blocks.next(), work, consume)
    }
}
