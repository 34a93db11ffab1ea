//! A plan as a file. `docs/formats.md` has the layout.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use hopbound_graph::{Error, Result, codec, write_whole};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Plan, PlanId};

const MAGIC: &[u8; 8] = b"HOPBPLAN";
const VERSION: u32 = 1;
/// The magic number, the version, the body's length and the body's checksum.
const HEADER: usize = 8 + 4 + 8 + 8;

impl Plan {
    /// The contents of the plan's file.
    pub fn to_bytes(&self) -> Vec<u8> {
        let body = codec::encode(self);
        let (len, checksum) = (body.len() as u64, xxh3_64(&body));
        [MAGIC, &VERSION.to_le_bytes()[..], &len.to_le_bytes(), &checksum.to_le_bytes(), &body]
            .concat()
    }

    /// Reads the contents of a plan file, and says what is wrong with one that is not whole.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let fail = |message: String| Err(Error::Invalid(message));
        if !bytes.starts_with(MAGIC) {
            return fail("this is not a Hopbound plan".into());
        }
        let Some((header, body)) = bytes.split_at_checked(HEADER) else {
            return fail("the plan is cut short, within its header".into());
        };
        let number = |at: usize, len: usize| {
            header[at..at + len].iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
        };
        let (version, len, checksum) = (number(8, 4), number(12, 8), number(20, 8));
        if version != u64::from(VERSION) {
            return fail(format!(
                "the plan has format version {version}, and this Hopbound reads version {VERSION}"
            ));
        }
        if len > body.len() as u64 {
            return fail(format!(
                "the plan is cut short: it has {} of its {len} bytes",
                body.len()
            ));
        }
        if len < body.len() as u64 || checksum != xxh3_64(body) {
            return fail("the plan is damaged: its checksum does not match its contents".into());
        }
        codec::decode::<Self, { codec::FILE_LIMIT }>(body)?.decoded(PlanId(checksum))
    }

    /// Whether `path` is a regular file that begins as a plan does.
    #[doc(hidden)]
    pub fn is_at(path: &Path) -> bool {
        let mut start = [0; MAGIC.len()];
        path.is_file()
            && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && start == *MAGIC
    }

    /// Reads a plan file.
    pub fn read(path: &Path) -> Result<Self> {
        // Some other file, which may be huge or endless, is refused by its first bytes.
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|mut file| {
            Read::by_ref(&mut file).take(MAGIC.len() as u64).read_to_end(&mut bytes)?;
            if bytes == MAGIC { file.read_to_end(&mut bytes) } else { Ok(0) }
        });
        read.map_err(Error::file(path))?;
        Self::from_bytes(&bytes)
            .map_err(|error| Error::Invalid(format!("{}: {error}", path.display())))
    }

    /// Writes a plan file. After a crash, `path` has the whole plan or what it had before.
    pub fn write(&self, path: &Path) -> Result<()> {
        write_whole(path, |draft| std::fs::write(draft, self.to_bytes()).map_err(Error::file(path)))
    }
}
