//! Undoes compression, encodings and line endings.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use hopbound_graph::{Error, Progress, Result};
use memchr::{memchr, memchr2, memrchr};

use super::{count_lines, error_at, error_in};

/// Far above any real row, and small enough that a file without line breaks fails at once.
pub(super) const MAX_LINE: usize = 16 << 20;
/// The first block is small, since detection reads no more than that.
const FIRST_BLOCK: usize = 64 << 10;
/// A thread's share of a file at a time. It fits in a core's cache.
const BLOCK: usize = 512 << 10;

const NOT_TEXT: [(&[u8], &str); 11] = [
    (b"\xfd7zXZ", "compressed with xz; use gzip or zstd"),
    (b"BZh91AY&SY", "compressed with bzip2; use gzip or zstd"),
    (b"PK\x03\x04", "a zip archive, a workbook or a PyTorch file; unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "a workbook; save it as CSV"),
    (b"\x93NUMPY", "a NumPy array; save it as CSV"),
    (b"\x80\x02", "a Python pickle; save it as CSV"),
    (b"PAR1\x15", "a Parquet file, where text is expected"),
    (b"<?xml", "XML, such as GraphML; export it as CSV"),
    (b"<!DOCTYPE", "a web page"),
    (b"version https://", "a Git LFS pointer, and not the file that it stands for"),
    (b"HOPBPLAN", "a plan"),
];

type Bytes<'a> = Box<dyn Read + 'a>;

/// Reports the bytes that it reads as progress.
struct Metered<'a>(File, &'a dyn Progress);

impl Read for Metered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| self.1.advance(count as u64))
    }
}

/// Whole lines, and the number of the first.
#[derive(Default)]
pub(crate) struct Block {
    pub(crate) text: String,
    pub(crate) line: u64,
}

/// What the bytes above ASCII have turned out to be.
#[derive(Clone, Copy, PartialEq)]
enum Charset {
    Unknown,
    Utf8,
    Windows1252,
}

/// Reads a file as blocks of UTF-8 in which a line feed ends each line.
pub(crate) struct Text<'a> {
    path: PathBuf,
    progress: &'a dyn Progress,
    bytes: Bytes<'a>,
    compression: Option<&'static str>,
    /// The encoding, if the user or the first bytes gave it.
    declared: Option<&'static Encoding>,
    charset: Charset,
    /// Whether a carriage return alone ends a line, once the first line has shown it.
    bare_returns: Option<bool>,
    /// The beginning of the next line, and its number.
    rest: Vec<u8>,
    line: u64,
    longest_line: usize,
}

/// The first bytes of `bytes`, and a reader that still has them.
fn peek(mut bytes: Bytes<'_>) -> io::Result<(Vec<u8>, Bytes<'_>)> {
    let mut start = Vec::new();
    bytes.by_ref().take(16).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(bytes))))
}

fn unpack(bytes: Bytes<'_>) -> io::Result<(Option<&'static str>, Bytes<'_>)> {
    let (start, bytes) = peek(bytes)?;
    Ok(match start[..] {
        [0x1f, 0x8b, ..] => (Some("gzip"), Box::new(flate2::read::MultiGzDecoder::new(bytes))),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            (Some("zstd"), Box::new(zstd::Decoder::new(bytes)?))
        }
        _ => (None, bytes),
    })
}

impl<'a> Text<'a> {
    /// A byte-order mark overrules `encoding`.
    pub(crate) fn open(
        path: &Path,
        encoding: Option<&'static Encoding>,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let file = File::open(path).map_err(Error::file(path))?;
        let (compression, bytes) =
            unpack(Box::new(Metered(file, progress))).map_err(Error::file(path))?;
        let (start, bytes) = peek(bytes).map_err(Error::file(path))?;
        if let Some((_, kind)) = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic)) {
            return Err(error_in(path, format_args!("this is {kind}")));
        }
        let unmarked = match start[..] {
            [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
            [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
            _ => None,
        };
        let declared = Encoding::for_bom(&start).map(|marked| marked.0).or(encoding).or(unmarked);
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(declared.filter(|&encoding| encoding != UTF_8));
        Ok(Self {
            path: path.to_owned(),
            progress,
            bytes: Box::new(decoder.utf8_passthru(true).strip_bom(true).build(bytes)),
            compression,
            declared,
            charset: if declared.is_some() { Charset::Utf8 } else { Charset::Unknown },
            bare_returns: None,
            rest: Vec::new(),
            line: 1,
            longest_line: MAX_LINE,
        })
    }

    /// The same with lines of any length that fits in memory.
    pub(crate) fn with_long_lines(self) -> Self {
        Self { longest_line: usize::MAX, ..self }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// The compression, and the encoding as far as the file has been read.
    pub(crate) fn saved_as(&self) -> Vec<String> {
        let found = if self.charset == Charset::Windows1252 { WINDOWS_1252 } else { UTF_8 };
        let encoding = self.declared.unwrap_or(found).name();
        self.compression.into_iter().chain([encoding]).map(str::to_owned).collect()
    }

    /// The next lines, unless the file has ended.
    pub(crate) fn block(&mut self) -> Result<Option<Block>> {
        let size = if self.line == 1 { FIRST_BLOCK } else { BLOCK };
        let mut bytes = std::mem::take(&mut self.rest);
        loop {
            let old = bytes.len();
            if bytes.try_reserve(size).is_err() {
                return Err(self.error(&[], "too long for the memory that there is"));
            }
            let read = self.bytes.by_ref().take(size as u64).read_to_end(&mut bytes);
            let unreadable = |cause| self.error(&bytes, format!("cannot be read: {cause}"));
            let has_ended = read.map_err(unreadable)? < size;
            let fresh = self.mend_endings(&mut bytes, old, has_ended);
            if let Some(at) = memchr(0, &bytes[old..]) {
                return Err(self.error(&bytes[..old + at], "a zero byte, so this is not text"));
            }
            if memchr(b'\n', &bytes[fresh..]).map_or(bytes.len(), |at| fresh + at)
                > self.longest_line
            {
                return Err(self.error(&[], format!("longer than {} MiB", MAX_LINE >> 20)));
            }
            if has_ended {
                break;
            }
            if let Some(at) = memrchr(b'\n', &bytes[fresh..]) {
                self.rest = bytes.split_off(fresh + at + 1);
                break;
            }
        }
        if bytes.is_empty() {
            return Ok(None);
        }
        let block = Block { text: self.decode(bytes)?, line: self.line };
        self.line += count_lines(block.text.as_bytes());
        Ok(Some(block))
    }

    /// Hands `visit` the number and the text of each line, without its ending.
    pub(crate) fn each_line(
        &mut self,
        mut visit: impl FnMut(u64, &str) -> Result<()>,
    ) -> Result<()> {
        while let Some(block) = self.block()? {
            for (line, text) in (block.line..).zip(block.text.split_terminator('\n')) {
                visit(line, text.trim_end_matches('\r'))?;
            }
        }
        Ok(())
    }

    /// An error at the line that follows the bytes `before`.
    fn error(&self, before: &[u8], message: impl Into<String>) -> Error {
        error_at(&self.path, self.line + count_lines(before), message)
    }

    /// Turns carriage returns into line feeds if they alone end lines. The bytes before `old` have
    /// been here before. Returns where a new line feed can first be.
    fn mend_endings(&mut self, bytes: &mut [u8], old: usize, has_ended: bool) -> usize {
        let fresh = if self.bare_returns.is_some() { old } else { 0 };
        if self.bare_returns.is_none()
            && let Some(at) = memchr2(b'\r', b'\n', bytes)
        {
            let next = bytes[at..].iter().find(|&&byte| byte != b'\r');
            self.bare_returns = next.map(|&byte| byte != b'\n').or(has_ended.then_some(true));
        }
        if self.bare_returns == Some(true) {
            bytes[fresh..].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        }
        fresh
    }

    /// The first line that is not ASCII settles the charset, and the others must agree with it.
    fn decode(&mut self, bytes: Vec<u8>) -> Result<String> {
        const MIXED: &str = "the file mixes UTF-8 with another encoding; save all of it as UTF-8";
        let bytes = match String::from_utf8(bytes) {
            Ok(text) if self.charset == Charset::Utf8 || text.is_ascii() => return Ok(text),
            Ok(text) => text.into_bytes(),
            Err(error) => error.into_bytes(),
        };
        let lines = (self.line..).zip(bytes.split(|&byte| byte == b'\n'));
        for (line, bytes) in lines.filter(|(_, bytes)| !bytes.is_ascii()) {
            let own = str::from_utf8(bytes).map_or(Charset::Windows1252, |_| Charset::Utf8);
            if self.charset == Charset::Unknown {
                self.charset = own;
                if own == Charset::Windows1252 {
                    let guess = "not UTF-8, so the file is read as Windows-1252; if it is not, save it as UTF-8";
                    self.progress.warn(&error_at(&self.path, line, guess).to_string());
                }
            } else if self.charset != own {
                let message = if self.declared.is_some() { "not UTF-8 text" } else { MIXED };
                return Err(error_at(&self.path, line, message));
            }
        }
        let encoding = if self.charset == Charset::Utf8 { UTF_8 } else { WINDOWS_1252 };
        Ok(encoding.decode_without_bom_handling(&bytes).0.into_owned())
    }
}
