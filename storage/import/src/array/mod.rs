//! NumPy's arrays, in `.npy` files or in memory, read a block of rows at a time.

pub(crate) mod element;
mod header;

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use hopbound_graph::{Error, Result};

use crate::text::error_in;

/// About as many bytes are read at once.
const BLOCK: u64 = 4 << 20;

/// An array of booleans, integers or floats.
pub struct Array<'a> {
    /// Its file, or what messages call it.
    pub(crate) path: PathBuf,
    pub(crate) element: u8,
    pub(crate) shape: Vec<u64>,
    is_big_endian: bool,
    is_by_column: bool,
    numbers: Numbers<'a>,
}

enum Numbers<'a> {
    Memory(&'a [u8]),
    /// In the file, from this byte on.
    File(u64),
}

/// Whether `path` is a file that begins as an array does.
pub(crate) fn is_array(path: &Path) -> bool {
    let mut start = [0; header::MAGIC.len()];
    File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == header::MAGIC
}

impl<'a> Array<'a> {
    /// The array whose numbers are `bytes`, little-endian and row after row. `dtype` is NumPy's
    /// name for their type, and messages call the array `name`.
    pub fn new(name: &str, dtype: &str, shape: Vec<u64>, bytes: &'a [u8]) -> Result<Self> {
        let path = PathBuf::from(name);
        let element = element::named(dtype)
            .ok_or_else(|| error_in(&path, format_args!("the dtype {dtype} cannot be stored")))?;
        let numbers = Numbers::Memory(bytes);
        Self { path, element, shape, is_big_endian: false, is_by_column: false, numbers }
            .of_size(bytes.len() as u64)
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        let about = path.metadata().map_err(Error::file(path))?;
        if !about.is_file() {
            return Err(error_in(path, "an array must be a regular file"));
        }
        let file = File::open(path).map_err(Error::file(path))?;
        let header::Header { element, is_big_endian, is_by_column, shape, end } =
            header::read(file).map_err(|why| error_in(path, why))?;
        let (path, numbers) = (path.to_owned(), Numbers::File(end));
        Self { path, element, shape, is_big_endian, is_by_column, numbers }
            .of_size(about.len().saturating_sub(end))
    }

    fn of_size(self, bytes: u64) -> Result<Self> {
        let width = element::width(self.element) as u64;
        if self.shape.iter().try_fold(width, |all, &size| all.checked_mul(size)) == Some(bytes) {
            return Ok(self);
        }
        Err(self.refuse(&format!("{bytes} bytes do not fit that; it may be cut short")))
    }

    /// Such as `float32 of shape (100, 8)`.
    pub(crate) fn summary(&self) -> String {
        let sizes = Vec::from_iter(self.shape.iter().map(u64::to_string)).join(", ");
        let comma = if self.shape.len() == 1 { "," } else { "" };
        format!("{} of shape ({sizes}{comma})", element::name(self.element))
    }

    /// An error about the array's type or shape.
    pub(crate) fn refuse(&self, reason: &str) -> Error {
        error_in(&self.path, format_args!("this is {}, and {reason}", self.summary()))
    }

    /// An array of two dimensions, with its rows as columns.
    pub(crate) fn transposed(mut self) -> Self {
        self.shape.reverse();
        Self { is_by_column: !self.is_by_column, ..self }
    }

    pub(crate) fn rows(&self) -> u64 {
        self.shape.first().copied().unwrap_or(1)
    }

    pub(crate) fn row_bytes(&self) -> u64 {
        let columns = self.shape.get(1).copied().unwrap_or(1);
        columns.saturating_mul(element::width(self.element) as u64)
    }

    /// The next rows from `first` on, little-endian and row after row. There are two dimensions at
    /// most, and a row is not empty.
    pub(crate) fn block(&self, first: u64) -> Result<Vec<u8>> {
        let (width, row_bytes) = (element::width(self.element), self.row_bytes());
        let count = (BLOCK / row_bytes).max(1).min(self.rows() - first);
        let mut block = vec![0; (count * row_bytes) as usize];
        if self.is_by_column {
            let mut column = vec![0; count as usize * width];
            for at in 0..row_bytes as usize / width {
                self.fill((at as u64 * self.rows() + first) * width as u64, &mut column)?;
                let place = at * width..(at + 1) * width;
                let rows = block.chunks_exact_mut(row_bytes as usize);
                for (row, number) in rows.zip(column.chunks_exact(width)) {
                    row[place.clone()].copy_from_slice(number);
                }
            }
        } else {
            self.fill(first * row_bytes, &mut block)?;
        }
        if self.is_big_endian {
            block.chunks_exact_mut(width).for_each(<[u8]>::reverse);
        }
        Ok(block)
    }

    fn fill(&self, from: u64, out: &mut [u8]) -> Result<()> {
        match self.numbers {
            Numbers::Memory(bytes) => out.copy_from_slice(&bytes[from as usize..][..out.len()]),
            Numbers::File(start) => File::open(&self.path)
                .and_then(|mut file| {
                    file.seek(SeekFrom::Start(start + from))?;
                    file.read_exact(out)
                })
                .map_err(Error::file(&self.path))?,
        }
        Ok(())
    }
}
