//! The rows of a delimited file whose layout is known, in blocks that can be read apart.

use hopbound_graph::Result;
use memchr::{memchr, memrchr};

use super::decode::{Block, MAX_LINE};
use super::split::{Flaw, MAX_COLUMNS};
use super::{Dialect, Text, count_lines, error_at, is_spreadsheet_error};
use crate::field::{Field, begins_as_number};

/// What it takes to read a file's rows.
#[derive(Debug, Clone)]
pub(crate) struct Layout {
    pub(crate) dialect: Dialect,
    /// How many fields a row has.
    pub(crate) width: usize,
    /// A row may have more fields than that.
    pub(crate) open_ended: bool,
    /// Where the dialect has no quotes, they still count in a row that shows it was written with them.
    pub(crate) quotes_if_needed: bool,
    /// The line at which the rows begin, below any title and header.
    pub(crate) first_line: u64,
    /// The header's line, which must not come again as a row.
    pub(crate) header: Option<String>,
    /// Each row begins with a number, so any line that begins with `#` or `%` is a comment.
    pub(crate) numbered: bool,
}

/// Whether `text` begins with a comment. Where rows can begin with text, `#rust` is not one.
pub(super) fn is_comment(text: &str, numbered: bool) -> bool {
    let text = text.trim_start_matches([' ', '\t']);
    match text.as_bytes() {
        [b'#' | b'%'] | [b'#' | b'%', b' ' | b'\t' | b'\r' | b'\n' | b'#' | b'%', ..] => true,
        [b'#' | b'%', ..] => numbered && !is_spreadsheet_error(text),
        _ => false,
    }
}

/// The first line of `text`, with its ending.
pub(super) fn first_line(text: &str) -> &str {
    &text[..memchr(b'\n', text.as_bytes()).map_or(text.len(), |end| end + 1)]
}

impl Layout {
    /// Rows of numbers with no header, from `first_line` on.
    pub(crate) fn of_numbers(delimiter: u8, width: usize, first_line: u64) -> Self {
        let dialect = Dialect { delimiter, quotes: true };
        Self {
            dialect,
            width,
            open_ended: false,
            quotes_if_needed: false,
            first_line,
            header: None,
            numbered: true,
        }
    }

    #[inline]
    fn split<'a>(&self, text: &'a str, fields: &mut Vec<Field<'a>>) -> (usize, Option<Flaw>) {
        let split = self.dialect.split(text, fields);
        let is_continued = || {
            let next = first_line(&text[split.0..]).trim_ascii();
            !next.is_empty() && next.split(char::from(self.dialect.delimiter)).count() != self.width
        };
        let needs_quotes = |field: &Field<'_>| {
            let text = field.text();
            text.starts_with('"')
                && (fields.len() != self.width || text.contains("\"\"") || is_continued())
        };
        match self.quotes_if_needed && fields.iter().any(needs_quotes) {
            true => Dialect { quotes: true, ..self.dialect }.split(text, fields),
            false => split,
        }
    }

    /// What follows a row's line, if `tail` is plainly all of that row after its second field.
    #[inline]
    fn past_tail<'a>(&self, tail: &'a [u8]) -> Option<&'a [u8]> {
        let delimiter = self.dialect.delimiter;
        match tail {
            [b'\n', next @ ..] | [b'\r', b'\n', next @ ..] => {
                Some(next).filter(|_| self.width == 2)
            }
            [first, ..] if *first == delimiter => {
                let (tail, next) = tail.split_at(memchr(b'\n', tail)?);
                let fields = match delimiter {
                    b' ' => tail
                        .split(|byte| b" \t\r".contains(byte))
                        .filter(|field| !field.is_empty())
                        .count(),
                    _ => tail.iter().filter(|&&byte| byte == delimiter).count(),
                };
                Some(&next[1..]).filter(|_| 2 + fields == self.width && !tail.contains(&b'"'))
            }
            _ => None,
        }
    }

    /// The length of the rows of `text` that do not end inside quotes.
    fn whole_rows(&self, text: &str) -> usize {
        let (mut at, mut fields) = (0, Vec::new());
        while let Some(quote) = memchr(b'"', &text.as_bytes()[at..]) {
            at += memrchr(b'\n', &text.as_bytes()[at..at + quote]).map_or(0, |end| end + 1);
            at += match is_comment(&text[at..], self.numbered) {
                true => first_line(&text[at..]).len(),
                false => match self.split(&text[at..], &mut fields) {
                    (_, Some(Flaw::Unclosed)) => return at,
                    (len, _) => len,
                },
            };
        }
        text.len()
    }
}

/// Cuts a file between rows.
pub(crate) struct Blocks<'a> {
    text: Text<'a>,
    layout: &'a Layout,
    /// Lines that have been read and not handed out.
    held: Block,
}

impl<'a> Blocks<'a> {
    pub(crate) fn new(text: Text<'a>, layout: &'a Layout) -> Self {
        Self::resume(text, layout, Block::default())
    }

    /// Goes on in a file of which the lines `held` have been read.
    pub(super) fn resume(text: Text<'a>, layout: &'a Layout, held: Block) -> Self {
        Self { text, layout, held }
    }

    pub(crate) fn next(&mut self) -> Result<Option<Block>> {
        let mut block = std::mem::take(&mut self.held);
        loop {
            let above = self.layout.first_line.saturating_sub(block.line) as usize;
            let lines = block.text.split_inclusive('\n').take(above);
            let (count, len) = lines.fold((0, 0), |sum, line| (sum.0 + 1, sum.1 + line.len()));
            block.text.drain(..len);
            block.line += count;

            let whole = self.layout.whole_rows(&block.text);
            if whole > 0 {
                if whole < block.text.len() {
                    let text = block.text.split_off(whole);
                    self.held =
                        Block { text, line: block.line + count_lines(block.text.as_bytes()) };
                }
                return Ok(Some(block));
            }
            let more = if block.text.len() > MAX_LINE { None } else { self.text.block()? };
            match more {
                Some(more) if block.text.is_empty() => block = more,
                Some(more) => block.text.push_str(&more.text),
                None if block.text.is_empty() => return Ok(None),
                None => {
                    return Err(error_at(self.text.path(), block.line, "a quote is not closed"));
                }
            }
        }
    }
}

/// Goes through the rows of a block, and passes over comments and empty rows.
pub(crate) struct Cursor<'a> {
    layout: &'a Layout,
    rest: &'a str,
    line: u64,
    /// The fields of the current row.
    pub(crate) fields: Vec<Field<'a>>,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(block: &'a Block, layout: &'a Layout) -> Self {
        Self { layout, rest: &block.text, line: block.line, fields: Vec::new() }
    }

    /// Moves to the next row. Returns its line, and what is wrong with its shape.
    pub(crate) fn advance(&mut self) -> Option<(u64, Result<(), String>)> {
        while !self.rest.is_empty() {
            let line = self.line;
            let outcome = if is_comment(self.rest, self.layout.numbered) {
                self.comment()
            } else {
                self.row()
            };
            if outcome != Ok(false) {
                return Some((line, outcome.map(drop)));
            }
        }
        None
    }

    fn take(&mut self, len: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(len);
        self.rest = rest;
        self.line += count_lines(taken.as_bytes());
        taken
    }

    fn comment(&mut self) -> Result<bool, String> {
        let text = self.take(first_line(self.rest).len());
        let Layout { dialect, width, numbered, .. } = *self.layout;
        dialect.split(text, &mut self.fields);
        let filled = self.fields.iter().filter(|field| !field.is_empty()).count();
        if !numbered && dialect.delimiter != b' ' && self.fields.len() == width && filled > 1 {
            return Err(
                "this can be a comment or a row; remove it, or quote its first field".into()
            );
        }
        Ok(false)
    }

    /// Splits a row, and says whether there is anything in it.
    fn row(&mut self) -> Result<bool, String> {
        let (len, flaw) = self.layout.split(self.rest, &mut self.fields);
        let text = self.take(len).trim_ascii_end();
        if flaw.is_some() {
            return Err(match count_lines(text.as_bytes()) {
                0 => "text follows a closing quote".into(),
                more => {
                    format!("text follows the quote that closes this row's, {more} lines below")
                }
            });
        }
        let (width, found) = (self.layout.width, self.fields.len());
        if text.is_empty() || self.fields.iter().all(Field::is_empty) {
            return Ok(false);
        }
        if found < width
            || !(self.layout.open_ended || self.fields[width..].iter().all(Field::is_empty))
        {
            let over = if found > MAX_COLUMNS { "over " } else { "" };
            return Err(format!("expected {width} fields, found {over}{}", found.min(MAX_COLUMNS)));
        }
        let is_header = self.layout.header.as_deref() == Some(text.trim_start_matches('\u{feff}'));
        if is_header && !begins_as_number(text) {
            return Err("the header comes again".into());
        }
        Ok(true)
    }

    /// Hands `take` each of the next rows that begins with two plain integers and has no quotes,
    /// until it declines one, and returns how many it took. Nearly all of a large edge list goes
    /// this way.
    #[inline]
    pub(crate) fn plain_pairs(&mut self, mut take: impl FnMut([i64; 2]) -> bool) -> u64 {
        let delimiter = self.layout.dialect.delimiter;
        let (mut rest, mut rows) = (self.rest.as_bytes(), 0);
        while let Some((from, [between, after @ ..])) = plain_integer(rest)
            && (*between == delimiter || (delimiter == b' ' && *between == b'\t'))
            && let Some((to, tail)) = plain_integer(after)
            && let Some(next) = self.layout.past_tail(tail)
            && take([from, to])
        {
            (rest, rows) = (next, rows + 1);
        }
        self.rest = &self.rest[self.rest.len() - rest.len()..];
        self.line += rows;
        rows
    }
}

/// The integer with which `bytes` begin, unless it has a sign or leading zeros, and the rest.
#[inline]
fn plain_integer(bytes: &[u8]) -> Option<(i64, &[u8])> {
    const POWERS: [u64; 9] =
        [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];
    let (mut value, mut len) = digits(*bytes.first_chunk()?);
    while len == 8 || len == 16 {
        let (low, more @ 1..) = digits(*bytes[len..].first_chunk()?) else { break };
        (value, len) = (value.checked_mul(POWERS[more])?.checked_add(low)?, len + more);
    }
    let value = i64::try_from(value).ok()?;
    (len == 1 || (len > 1 && bytes[0] != b'0')).then(|| (value, &bytes[len..]))
}

/// The value and the count of the leading digits, all eight bytes at once: a loop would end at a
/// different place for each id, which the processor cannot predict.
#[inline]
fn digits(bytes: [u8; 8]) -> (u64, usize) {
    const EACH: u64 = u64::from_le_bytes([1; 8]);
    let word = u64::from_le_bytes(bytes) ^ (EACH * u64::from(b'0'));
    let above_nine = (word.wrapping_add(EACH * 0x76) | word) & (EACH * 0x80);
    let len = above_nine.trailing_zeros() / 8;
    let word = word.unbounded_shl(64 - 8 * len);
    let twos = (word * 10 + (word >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (twos * 100 + (twos >> 16)) & 0x0000_ffff_0000_ffff;
    ((fours & 0xffff) * 10_000 + (fours >> 32), len as usize)
}

#[cfg(test)]
mod tests {
    use hopbound_graph::random::Random;

    use super::*;

    #[test]
    fn the_quick_integers_agree_with_the_standard_library() {
        let mut random = Random::new(&[2]);
        for _ in 0..50_000 {
            let mut bytes = [0; 32].map(|_| b'0' + random.below(10) as u8);
            bytes[random.below(22)] = random.bits() as u8;
            let len = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count().min(24);
            let text = str::from_utf8(&bytes[..len]).unwrap();
            let expected = text.parse::<i64>().ok().filter(|int| int.to_string() == text);
            assert_eq!(plain_integer(&bytes), expected.map(|int| (int, &bytes[len..])), "{text}");
        }
    }
}
