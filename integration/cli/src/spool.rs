//! Keeps changes between their reading and their writing, on disk if they are many.

use std::io::{self, Read, Seek, Write};

use hopbound_graph::{Change, codec};
use tempfile::SpooledTempFile;

const IN_MEMORY: usize = 64 << 20;
const BATCH_CHANGES: usize = 16 << 10;
const BATCH_BYTES: usize = 4 << 20;

pub(crate) struct Spool {
    file: SpooledTempFile,
    batches: usize,
    batch: Vec<Change>,
    bytes: usize,
}

impl Spool {
    pub(crate) fn new() -> Self {
        Self { file: SpooledTempFile::new(IN_MEMORY), batches: 0, batch: Vec::new(), bytes: 0 }
    }

    pub(crate) fn push(&mut self, change: Change) -> io::Result<()> {
        self.bytes += change.bytes();
        self.batch.push(change);
        if self.batch.len() >= BATCH_CHANGES || self.bytes >= BATCH_BYTES {
            let bytes = codec::encode(&std::mem::take(&mut self.batch));
            self.file.write_all(&bytes.len().to_le_bytes())?;
            self.file.write_all(&bytes)?;
            (self.batches, self.bytes) = (self.batches + 1, 0);
        }
        Ok(())
    }

    /// The changes in order, some thousands at a time.
    pub(crate) fn batches(self) -> io::Result<impl Iterator<Item = anyhow::Result<Vec<Change>>>> {
        let Self { mut file, batches, batch, .. } = self;
        file.rewind()?;
        let read = move |_| {
            let mut len = [0; size_of::<usize>()];
            file.read_exact(&mut len)?;
            let mut bytes = vec![0; usize::from_le_bytes(len)];
            file.read_exact(&mut bytes)?;
            Ok(codec::decode::<_, { codec::FILE_LIMIT }>(&bytes)?)
        };
        Ok((0..batches).map(read).chain([Ok(batch)]))
    }
}
