//! Works out a delimited file's layout from its first rows.
//!
//! Each delimiter is tried on a sample. A header that the caller knows settles it. Failing that,
//! the delimiter is the one under which most rows agree.

use std::collections::BTreeMap;

use super::rows::{first_line, is_comment};
use super::split::MAX_COLUMNS;
use super::{Dialect, Layout, count_lines, is_spreadsheet_error, quoted};
use crate::field::{begins_as_number, is_whole};
use crate::{Ids, Options};

/// The earlier one wins a tie.
const DELIMITERS: [u8; 5] = *b"\t|;, ";
const SAMPLE_ROWS: usize = 256;
/// How many rows of title can stand above a header.
const MAX_TITLE: usize = 16;

/// What the caller knows of a file.
#[derive(Clone, Copy)]
pub(crate) struct Hints<'a> {
    pub(crate) options: &'a Options,
    /// Whether these are the names of the columns that the caller looks for.
    pub(crate) knows: &'a dyn Fn(&[String]) -> bool,
    /// The file may be a list of ids, so words are neither columns nor a header of other names.
    pub(crate) is_list: bool,
}

/// The top of a table.
#[derive(Debug, Clone, Default)]
pub(crate) struct Head {
    /// The names of the columns, which are empty if there is no header.
    pub(crate) columns: Vec<String>,
    pub(crate) has_header: bool,
    /// The line of the header, or else of the first row.
    pub(crate) line: u64,
    /// The first rows that have the right width.
    pub(crate) sample: Vec<Vec<String>>,
    /// Guesses that the user should hear of, and their lines.
    pub(crate) remarks: Vec<(u64, String)>,
}

impl Head {
    /// Whether the file has neither a header nor a row.
    pub(crate) fn is_empty(&self) -> bool {
        !self.has_header && self.sample.is_empty()
    }
}

struct Row<'a> {
    line: u64,
    text: &'a str,
    /// At least one.
    fields: Vec<String>,
}

impl Row<'_> {
    fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_empty()).count()
    }

    /// The fields as a header has them, which some programs write as a comment.
    fn names(&self) -> Vec<String> {
        let unmarked = |name: &String| name.trim_start_matches(['#', '%']).trim().to_owned();
        let first = self.fields.first().map(unmarked);
        let is_mark = first.as_deref() == Some("") && !self.fields[0].is_empty();
        let rest = self.fields.iter().skip(1).map(|name| name.trim().to_owned());
        first.filter(|_| !is_mark).into_iter().chain(rest).collect()
    }
}

/// The sample under one delimiter.
struct Trial<'a> {
    dialect: Dialect,
    rows: Vec<Row<'a>>,
    /// The last comment above the rows.
    comment: Option<Row<'a>>,
    /// The most common number of fields above one, and how many rows have it.
    width: usize,
    agreeing: usize,
    /// The position of a header that the caller knows.
    known: Option<usize>,
}

impl<'a> Trial<'a> {
    fn new(text: &'a str, delimiter: u8, numbered: bool, hints: Hints<'_>) -> Self {
        let dialect = Dialect { delimiter, quotes: !hints.options.no_quotes };
        let (mut rows, mut comment, mut fields) = (Vec::new(), None, Vec::new());
        let (mut rest, mut line) = (text, 1);
        while !rest.is_empty() && rows.len() < SAMPLE_ROWS {
            let is_comment = is_comment(rest, numbered) || (line == 1 && declared(rest).is_some());
            let (len, flaw) =
                dialect.split(if is_comment { first_line(rest) } else { rest }, &mut fields);
            let mut fields = Vec::from_iter(fields.iter().map(|field| field.text().into_owned()));
            fields.resize(fields.len().max(1), String::new());
            let row = Row { line, text: &rest[..len], fields };
            (rest, line) = (&rest[len..], line + count_lines(row.text.as_bytes()));
            if is_comment && rows.is_empty() {
                comment = Some(row);
            } else if !is_comment && (flaw.is_some() || !is_blank(row.text)) {
                rows.push(row);
            }
        }
        let mut widths = BTreeMap::<_, (usize, _)>::new();
        for (at, row) in rows.iter().enumerate().filter(|(_, row)| row.fields.len() > 1) {
            // A row that begins with a number outweighs a title in a file of two or three rows.
            let rank = (begins_as_number(&row.fields[0]), std::cmp::Reverse(at));
            widths.entry(row.fields.len()).or_insert((0, rank)).0 += 1;
        }
        let (width, (agreeing, _)) =
            widths.into_iter().max_by_key(|(_, votes)| *votes).unwrap_or((1, Default::default()));
        let mut trial = Self { dialect, rows, comment, width, agreeing, known: None };
        trial.known = trial.find_known(hints);
        trial
    }

    fn find_known(&self, hints: Hints<'_>) -> Option<usize> {
        let is_header = |&at: &usize| {
            let (header, below) = (&self.rows[at], &self.rows[at + 1..]);
            let is_title = |row: &Row<'_>| match header.fields.len() {
                1 => is_numbered(below) && !is_whole(&row.fields[0]),
                _ if begins_as_number(&row.fields[0]) && row.filled() > 1 => false,
                _ => row.filled() != header.filled() || is_numbered(below),
            };
            (hints.knows)(&header.names()) && self.rows[..at].iter().all(is_title)
        };
        // A title can have a known name among its words, but the rows do not follow it.
        let is_followed = |&at: &usize| {
            let (width, below) = (self.rows[at].fields.len(), &self.rows[at + 1..]);
            below.is_empty() || below.iter().any(|row| row.fields.len() == width)
        };
        let top = if hints.options.header == Some(false) { 0 } else { MAX_TITLE + 1 };
        let mut headers = (0..self.rows.len().min(top)).filter(is_header);
        headers
            .clone()
            .find(is_followed)
            .or(headers.next().filter(|_| self.dialect.delimiter != b' '))
    }

    /// How well the delimiter fits, unless it does not fit at all.
    fn fit(&self, hints: Hints<'_>) -> Option<impl Ord + use<>> {
        let header = self.known.map(|at| &self.rows[at].fields).filter(|names| names.len() > 1);
        let is_pair = |row: &&Row<'_>| {
            row.fields.len() > 1 && row.fields[..2].iter().all(|field| is_whole(field))
        };
        let pairs = self.rows.iter().filter(is_pair).count();
        let spaced = self.dialect.delimiter == b' ';
        let is_common =
            self.agreeing > 0 && 2 * self.agreeing >= self.rows.len() + usize::from(hints.is_list);
        let is_words = spaced && hints.is_list && pairs == 0;
        let fits = header.is_some() || (!is_words && (is_common || (pairs > 0 && !hints.is_list)));
        fits.then_some((
            header.is_some() && !spaced,
            header.is_some(),
            pairs,
            !spaced,
            self.agreeing,
        ))
    }

    fn best(text: &'a str, numbered: bool, hints: Hints<'_>) -> Self {
        let trial = |delimiter| Self::new(text, delimiter, numbered, hints);
        if let Some(delimiter) = hints.options.delimiter.or_else(|| declared(text)) {
            return trial(delimiter);
        }
        let fitting = DELIMITERS
            .into_iter()
            .rev()
            .filter(|&byte| text.contains(char::from(byte)))
            .map(trial)
            .filter_map(|trial| Some((trial.fit(hints)?, trial)));
        let best = fitting.max_by(|a, b| a.0.cmp(&b.0)).map(|(_, trial)| trial);
        let lone = trial(Dialect::NONE);
        // Below a header of one name, spaces are part of the ids.
        let is_lone = |best: &Self| {
            lone.known.is_some()
                && best.dialect.delimiter == b' '
                && best.known.is_none_or(|at| best.rows[at].fields.len() == 1)
        };
        best.filter(|best| !is_lone(best)).unwrap_or(lone)
    }

    /// How many rows at the top are words above columns of numbers or codes.
    fn words_on_top(&self) -> usize {
        let is_words = |row: &&Row<'_>| {
            let is_short = row.filled() < self.width.min(2) || row.fields.len() != self.width;
            let filled = row.fields.iter().filter(|field| !field.is_empty());
            let mut telling = filled.take(if is_short { 1 } else { usize::MAX });
            !telling.any(|field| begins_as_number(field) || is_spreadsheet_error(field))
        };
        let count = self.rows.iter().take(MAX_TITLE + 1).take_while(is_words).count();
        let is_code = |row: &Row<'_>| {
            row.fields[0].contains(|c: char| c.is_ascii_digit() || "@/".contains(c))
        };
        match &self.rows[..] {
            rows if is_numbered(&rows[count..]) => count,
            [first, rest @ ..] if rest.len() > 1 && !is_code(first) && rest.iter().all(is_code) => {
                1
            }
            _ => 0,
        }
    }

    fn conclude(mut self, numbered: bool, hints: Hints<'_>) -> (Layout, Head) {
        let mut head = Head::default();
        let top = match (self.known, hints.options.header) {
            (Some(at), _) => at + 1,
            (None, Some(true)) => self.words_on_top().max(1).min(self.rows.len()),
            (None, None) if !hints.is_list => self.words_on_top(),
            (None, _) => 0,
        };
        let rows = self.rows.split_off(top);
        let is_sure = self.known.is_some() || hints.options.header.is_some();
        let mut header = self.rows.pop_if(|row| is_sure || row.fields.len() == self.width);
        for title in &self.rows {
            let text = quoted(title.text.trim());
            head.remarks.push((title.line, format!("{text} is taken for a title, and not read")));
        }
        if let Some(row) = header.as_ref().filter(|_| !is_sure) {
            head.remarks
                .push((row.line, format!("{} is taken for the header", quoted(row.text.trim()))));
        }
        let first_line = match (&header, rows.first()) {
            (Some(header), _) => header.line + count_lines(header.text.as_bytes()).max(1),
            (None, first) => first.map_or(1, |row| row.line),
        };
        if header.is_none() && hints.options.header != Some(false) {
            header = self
                .comment
                .filter(|row| row.names().len() == self.width && (hints.knows)(&row.names()));
        }
        head.has_header = header.is_some();
        head.line = header.as_ref().or(rows.first()).map_or(1, |row| row.line);
        head.columns = header.as_ref().map_or(vec![String::new(); self.width], Row::names);
        // Delimiters that trail a header make no columns, so rows need not have them.
        let is_unused =
            |at: usize| rows.iter().all(|row| row.fields.get(at).is_none_or(String::is_empty));
        while let [_, .., last] = &head.columns[..]
            && last.is_empty()
            && is_unused(head.columns.len() - 1)
        {
            head.columns.pop();
        }
        let width = head.columns.len();
        let layout = Layout {
            dialect: self.dialect,
            width,
            open_ended: false,
            quotes_if_needed: false,
            first_line,
            header: header.map(|row| row.text.trim_ascii_end().to_owned()),
            numbered: numbered && is_numbered(&rows),
        };
        head.sample =
            rows.into_iter().map(|row| row.fields).filter(|fields| fields.len() >= width).collect();
        (layout, head)
    }
}

/// Whether a row has nothing but blanks and delimiters.
fn is_blank(text: &str) -> bool {
    text.bytes().all(|byte| DELIMITERS.contains(&byte) || matches!(byte, b'\r' | b'\n' | b'"'))
}

/// Whether at least half of the rows begin with a number.
fn is_numbered(rows: &[Row<'_>]) -> bool {
    let is_number = |row: &&Row<'_>| is_whole(&row.fields[0]);
    !rows.is_empty() && 2 * rows.iter().filter(is_number).count() >= rows.len()
}

/// The delimiter in a first line such as `sep=;`, which is meant for Excel.
fn declared(text: &str) -> Option<u8> {
    match first_line(text).trim_end_matches(['\r', '\n']).as_bytes() {
        [b's', b'e', b'p', b'=', delimiter] if DELIMITERS.contains(delimiter) => Some(*delimiter),
        _ => None,
    }
}

/// The layout and the head of the file that begins with `text`.
pub(super) fn detect(text: &str, hints: Hints<'_>) -> Result<(Layout, Head), String> {
    let (mut layout, mut head) = Trial::best(text, true, hints).conclude(true, hints);
    if !layout.numbered || hints.options.ids == Some(Ids::Text) {
        (layout, head) = Trial::best(text, false, hints).conclude(false, hints);
    }
    if layout.width > MAX_COLUMNS {
        return Err(format!("there are more than {MAX_COLUMNS} columns"));
    }
    Ok((layout, head))
}
