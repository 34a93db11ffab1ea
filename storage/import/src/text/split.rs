//! Splits a row into its fields.
//!
//! The `csv` crate does not serve here: it has no runs of spaces as a delimiter, and it reads on
//! past a faulty quote, which joins rows without a word.

use std::borrow::Cow;

use memchr::memchr;

use crate::field::Field;

/// Four times what a spreadsheet has.
pub(super) const MAX_COLUMNS: usize = 1 << 16;

/// How fields are set apart.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Dialect {
    /// An ASCII character. A space stands for any run of spaces and tabs.
    pub(crate) delimiter: u8,
    /// Fields may be quoted, and padded with blanks. Otherwise they are taken as they stand.
    pub(crate) quotes: bool,
}

/// What is wrong with a row's quotes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Flaw {
    Unclosed,
    TextAfterQuote,
}

impl Dialect {
    /// The delimiter of a file that has one column.
    pub(crate) const NONE: u8 = b'\n';

    /// Splits the row with which `text` begins, and returns its length with its line ending.
    /// One field stands for all those beyond [`MAX_COLUMNS`], and is empty only if they all are.
    pub(super) fn split<'a>(
        self,
        text: &'a str,
        fields: &mut Vec<Field<'a>>,
    ) -> (usize, Option<Flaw>) {
        let (bytes, delimiter) = (text.as_bytes(), self.delimiter);
        let spaced = delimiter == b' ';
        let ends = |byte: u8| byte == delimiter || byte == b'\n' || (spaced && byte == b'\t');
        let is_blank = |byte: u8| matches!(byte, b' ' | b'\t' | b'\r');
        let pads = |byte: u8| is_blank(byte) && (spaced || (self.quotes && byte != delimiter));
        let past_line =
            |at: usize| memchr(b'\n', &bytes[at..]).map_or(text.len(), |end| at + end + 1);
        fields.clear();
        let mut at = 0;
        loop {
            let start = skip(bytes, at, pads);
            match bytes.get(start) {
                None | Some(b'\n') if spaced => return (past_line(start), None),
                Some(b'"') if self.quotes => {
                    let Some(end) = past_quotes(bytes, start) else {
                        return (text.len(), Some(Flaw::Unclosed));
                    };
                    fields.push(Field::Text(unescape(&text[start + 1..end - 1])));
                    at = skip(bytes, end, |byte| is_blank(byte) && !ends(byte));
                    if bytes.get(at).is_some_and(|&byte| !ends(byte)) {
                        return (past_line(at), Some(Flaw::TextAfterQuote));
                    }
                }
                _ => {
                    at = skip(bytes, start, |byte| !ends(byte));
                    let field = &text[start..at];
                    let field = if self.quotes {
                        field.trim_ascii_end()
                    } else {
                        field.trim_end_matches('\r')
                    };
                    fields.push(Field::Text(field.into()));
                }
            }
            if fields.len() > MAX_COLUMNS + 1
                && let Some(surplus) = fields.pop().filter(|field| !field.is_empty())
            {
                fields[MAX_COLUMNS] = surplus;
            }
            match bytes.get(at) {
                None => return (at, None),
                Some(b'\n') => return (at + 1, None),
                Some(_) => at += 1,
            }
        }
    }

    pub(crate) fn describe(self) -> String {
        match self.delimiter {
            Self::NONE => "one column".into(),
            b' ' => "spaces".into(),
            b'\t' => "tabs".into(),
            b',' => "commas".into(),
            b';' => "semicolons".into(),
            b'|' => "bars".into(),
            other => format!("delimiter {:?}", char::from(other)),
        }
    }
}

#[inline]
fn skip(bytes: &[u8], from: usize, test: impl Fn(u8) -> bool) -> usize {
    from + bytes[from..].iter().take_while(|&&byte| test(byte)).count()
}

/// The end of the quoted field that begins at `at`. A doubled quote does not end it.
fn past_quotes(bytes: &[u8], mut at: usize) -> Option<usize> {
    while bytes.get(at) == Some(&b'"') {
        at += 2 + memchr(b'"', &bytes[at + 1..])?;
    }
    Some(at)
}

/// A line break in a field is a line feed, whichever system saved the file.
fn unescape(field: &str) -> Cow<'_, str> {
    match memchr::memchr2(b'"', b'\r', field.as_bytes()) {
        None => field.into(),
        Some(_) => field.replace("\"\"", "\"").replace("\r\n", "\n").into(),
    }
}

#[cfg(test)]
mod tests {
    use hopbound_graph::random::Random;

    use super::*;

    fn fields(text: &str, delimiter: u8) -> Result<Vec<String>, Flaw> {
        let mut fields = Vec::new();
        let (len, flaw) = Dialect { delimiter, quotes: true }.split(text, &mut fields);
        assert!(flaw.is_some() || len == text.len(), "{text:?}");
        flaw.map_or(Ok(fields.iter().map(|field| field.text().into()).collect()), Err)
    }

    #[test]
    fn padding_goes_and_faulty_quotes_are_found() {
        for (text, delimiter) in [(" 1 , 2 \r\n", b','), ("  1 \t 2 ", b' '), ("\"1\" \"2\"", b' ')]
        {
            assert_eq!(fields(text, delimiter).unwrap(), ["1", "2"], "{text}");
        }
        assert_eq!(fields("\"1,2\n3,4\n", b','), Err(Flaw::Unclosed));
        assert_eq!(fields("\"1\"x,2", b','), Err(Flaw::TextAfterQuote));
    }

    #[test]
    fn reads_what_the_csv_crate_writes() {
        let mut random = Random::new(&[1]);
        for _ in 0..5000 {
            let delimiter = *random.pick(b",;|\t");
            let row: Vec<String> = (0..2 + random.below(3))
                .map(|_| {
                    let alphabet = ['"', ',', ' ', '\t', ';', '|', '\n', '1', 'é'];
                    let text: String =
                        (0..random.below(6)).map(|_| *random.pick(&alphabet)).collect();
                    text.trim_matches([' ', '\t']).into()
                })
                .collect();
            let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
            writer.write_record(&row).unwrap();
            let text = String::from_utf8(writer.into_inner().unwrap()).unwrap();
            assert_eq!(fields(&text, delimiter).unwrap(), row, "{text:?}");
        }
    }
}
