//! A Parquet file whose pages are counted against an allowance before they are unpacked.
//!
//! The library takes whatever memory a page's header asks for, and has no setting to limit that.
//! It does ask for a reader at each header, which is where this looks at the size.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use parquet::errors::{ParquetError, Result};
use parquet::file::reader::{ChunkReader, Length};

use crate::allowance::Allowance;

/// Clones share the file and the allowance.
#[derive(Clone)]
pub(super) struct Pages(Arc<(File, Mutex<Allowance>)>);

impl Pages {
    pub(super) fn new(file: File, allowance: Allowance) -> Self {
        Self(Arc::new((file, allowance.into())))
    }

    pub(super) fn spend(&self, bytes: usize) -> Result<()> {
        let mut allowance = self.0.1.lock().unwrap_or_else(PoisonError::into_inner);
        allowance.spend(bytes).map_err(ParquetError::General)
    }

    pub(super) fn renew(&self) {
        self.0.1.lock().unwrap_or_else(PoisonError::into_inner).renew();
    }
}

/// The unpacked size of the page whose header begins `bytes`. In Thrift's compact protocol, a
/// header begins with the page's type and that size, each as a tag and a zigzag varint.
fn unpacked_size(bytes: &[u8]) -> Option<usize> {
    const NEXT_I32: u8 = 0x15;
    let [NEXT_I32, _page_type, NEXT_I32, varint @ ..] = bytes else { return None };
    let last = varint.iter().take(5).position(|&byte| byte < 0x80)?;
    let zigzag =
        varint[..=last].iter().rev().fold(0, |sum, byte| sum << 7 | usize::from(byte & 0x7f));
    Some(zigzag >> 1)
}

impl Length for Pages {
    fn len(&self) -> u64 {
        self.0.0.len()
    }
}

impl ChunkReader for Pages {
    type T = BufReader<File>;

    fn get_read(&self, start: u64) -> Result<Self::T> {
        let mut reader = self.0.0.get_read(start)?;
        // The file's last 8 bytes are read in this way too. They are a length and a mark.
        if self.len().saturating_sub(start) > 8 {
            self.spend(unpacked_size(reader.fill_buf()?).unwrap_or(0))?;
        }
        Ok(reader)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        self.0.0.get_bytes(start, length)
    }
}
