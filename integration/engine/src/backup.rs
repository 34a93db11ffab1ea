//! Copies a running server's store to a folder, and makes a store of that again.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::time::SystemTime;

use hopbound_graph::{Error as FileError, Progress, ServerId, sync_path, write_whole};
use hopbound_rpc::live::{Backup as Step, Errand, Outcome};
use hopbound_rpc::{Client, Error};
use hopbound_store::Store;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

const VERSION: u32 = 1;
/// Describes the other files. A folder that has it is whole.
const INDEX: &str = "backup.json";

/// A backup of one server.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Backup {
    version: u32,
    /// The server.
    pub server: ServerId,
    /// Its cluster's [origin](hopbound_rpc::Catalog::origin).
    #[serde(with = "hex")]
    pub origin: u64,
    /// The [homes](hopbound_rpc::Catalog::homes_epoch) that it had.
    pub homes_epoch: u64,
    /// The servers that had those homes.
    pub members: Vec<ServerId>,
    /// When it was asked for, in milliseconds since 1970. It has every write that was acknowledged before.
    pub taken: u64,
    files: Vec<Entry>,
    /// That of all the other fields, in hexadecimal. The first backups had none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    checksum: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    name: String,
    bytes: u64,
    #[serde(with = "hex")]
    xxh3: u64,
}

/// Many readers of JSON round large numbers.
mod hex {
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(super) fn serialize<S: Serializer>(number: &u64, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(&format_args!("{number:016x}"))
    }

    pub(super) fn deserialize<'d, D: Deserializer<'d>>(from: D) -> Result<u64, D::Error> {
        u64::from_str_radix(&String::deserialize(from)?, 16).map_err(de::Error::custom)
    }
}

/// A file's name comes from a server or from an index, and must not lead out of the folder.
fn is_plain(name: &str) -> bool {
    Path::new(name).file_name().is_some_and(|own| own == name) && name != INDEX
}

/// Verifies every block of the checkpoint in `dir`, and returns how many writes it has had. RocksDB
/// makes a checkpoint without reading any, so the files' own checksums say only that they are the
/// node's. `None` is a host's database that only that host can open.
fn verify(dir: &Path) -> Result<Option<u64>, String> {
    match Store::verify(dir) {
        Ok(tally) => Ok(Some(tally.writes)),
        Err(hopbound_store::Error::OfHost(_)) => Ok(None),
        Err(error) => Err(error.cause().replace(&format!("{}/", dir.display()), "")),
    }
}

/// Writes the pages that `next` gives to `path`, up to an empty one, and waits for the disk.
fn copy<E: From<FileError>>(
    path: &Path,
    progress: &dyn Progress,
    mut next: impl FnMut(u64) -> Result<Vec<u8>, E>,
) -> Result<(u64, u64), E> {
    let (mut file, mut hash, mut len) =
        (File::create(path).map_err(FileError::file(path))?, Xxh3::new(), 0);
    loop {
        let page = next(len)?;
        if page.is_empty() {
            file.sync_all().map_err(FileError::file(path))?;
            return Ok((len, hash.digest()));
        }
        file.write_all(&page).map_err(FileError::file(path))?;
        hash.update(&page);
        progress.advance(page.len() as u64);
        len += page.len() as u64;
    }
}

impl Backup {
    /// Copies a checkpoint of `server` to `dir` on this machine, which appears whole or not at all.
    /// Queries and writes go on. The error is [`Error::Refused`] while the cluster is resharded, and
    /// [`Error::Failed`] if the copy has a damaged block.
    pub fn take<E: From<Error> + From<FileError>>(
        client: &mut Client,
        server: ServerId,
        dir: &Path,
        progress: &dyn Progress,
    ) -> Result<Self, E> {
        let mut outcome = None;
        let written = write_whole(dir, |draft| {
            std::fs::create_dir(draft).map_err(FileError::file(dir))?;
            let made = outcome.insert(Self::download::<E>(client, server, draft, progress));
            made.as_ref().map(drop).map_err(|_| FileError::Invalid(String::new()))
        });
        let backup = outcome.transpose()?;
        written?;
        Ok(backup.expect("a folder that has been written was filled"))
    }

    fn download<E: From<Error> + From<FileError>>(
        client: &mut Client,
        server: ServerId,
        dir: &Path,
        progress: &dyn Progress,
    ) -> Result<Self, E> {
        let (number, taken) = (hopbound_graph::random::unique(), SystemTime::UNIX_EPOCH.elapsed());
        let status = client.member(server)?;
        let mut ask = |step| client.errand(server, Errand::Backup(step));
        let Outcome::Files(listed) = ask(Step::Begin(number))? else {
            return Err(Error::unexpected(server).into());
        };
        progress
            .begin(&format!("backing up server {server}"), listed.iter().map(|own| own.1).sum());
        let mut files = Vec::new();
        for (position, (name, bytes)) in (0..).zip(listed) {
            let read = |offset| match ask(Step::Read(number, position, offset))? {
                Outcome::Bytes(page) if offset + page.len() as u64 <= bytes => Ok::<_, E>(page),
                _ => Err(Error::unexpected(server).into()),
            };
            match is_plain(&name).then(|| copy(&dir.join(&name), progress, read)).transpose()? {
                Some((len, xxh3)) if len == bytes => files.push(Entry { name, bytes, xxh3 }),
                _ => return Err(Error::unexpected(server).into()),
            }
        }
        ask(Step::End(number))?;
        let (origin, homes_epoch, members) = (status.origin, status.homes_epoch, status.members);
        if client.member(server)?.homes_epoch != homes_epoch {
            return Err(Error::Refused(
                "the cluster has been resharded meanwhile; back it up again".into(),
            )
            .into());
        }
        let damaged = |cause: &str| {
            let advice = "`hopbound check` says more, and `--repair` mends replicas";
            Error::failed(
                server,
                format!("its store is damaged, so it has not been backed up ({advice}): {cause}"),
            )
        };
        match verify(dir).map_err(|cause| damaged(&cause))? {
            Some(writes) if writes < status.writes => Err(damaged("the copy lacks writes"))?,
            Some(_) => {}
            None => progress.warn(&format!(
                "only its host can open the backup of server {server}, so its blocks are not verified"
            )),
        }
        let taken = taken.map_or(0, |span| span.as_millis() as u64);
        let (version, checksum) = (VERSION, None);
        let mut backup =
            Self { version, server, origin, homes_epoch, members, taken, files, checksum };
        backup.checksum = Some(backup.digest());
        let (path, text) = (dir.join(INDEX), serde_json::to_vec_pretty(&backup));
        std::fs::write(&path, text.expect("plain fields")).map_err(FileError::file(&path))?;
        Ok(backup)
    }

    fn digest(&self) -> String {
        let text = serde_json::to_vec(&Self { checksum: None, ..self.clone() });
        format!("{:016x}", xxh3_64(&text.expect("plain fields")))
    }

    /// Reads what the backup in `dir` says of itself.
    pub fn read(dir: &Path) -> hopbound_graph::Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            version: u32,
        }
        let path = dir.join(INDEX);
        let fail = |why: String| FileError::Invalid(format!("{}: {why}", dir.display()));
        let text = match std::fs::read(&path) {
            Err(_) if dir.is_dir() && !path.exists() => {
                Err(fail(format!("it has no {INDEX}, so it is no backup")))?
            }
            read => read.map_err(FileError::file(dir))?,
        };
        let damaged = |cause| fail(format!("its {INDEX} is damaged: {cause}"));
        match serde_json::from_slice(&text).map_err(damaged)? {
            Head { version: VERSION } => {
                let backup: Self = serde_json::from_slice(&text).map_err(damaged)?;
                match &backup.checksum {
                    Some(checksum) if *checksum != backup.digest() => {
                        Err(fail(format!("its {INDEX} is damaged: its checksum does not match")))
                    }
                    _ => Ok(backup),
                }
            }
            Head { version } => Err(fail(format!(
                "the backup has version {version}, and this Hopbound reads version {VERSION}"
            ))),
        }
    }

    /// The bytes of its files.
    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|own| own.bytes).sum()
    }

    /// Makes a store in `data`, which must be new or empty, from this backup in `dir`, and verifies
    /// each file and each block. A node that is started on it rejoins its cluster by itself, if that still has the
    /// backup's homes; otherwise see [`regather`](crate::regather).
    pub fn restore(
        &self,
        dir: &Path,
        data: &Path,
        progress: &dyn Progress,
    ) -> hopbound_store::Result<()> {
        progress.begin("restoring", self.bytes());
        let restore_file = |data: &Path, Entry { name, bytes, xxh3 }: &Entry| {
            let path = dir.join(name);
            let damaged =
                || FileError::Invalid(format!("{}: the backup's file is damaged", path.display()));
            let mut file = File::open(is_plain(name).then_some(&path).ok_or_else(damaged)?)
                .map_err(FileError::file(&path))?;
            let read = |_| {
                let mut page = Vec::new();
                (&mut file)
                    .take(1 << 20)
                    .read_to_end(&mut page)
                    .map(|_| page)
                    .map_err(FileError::file(&path))
            };
            (copy(&data.join(name), progress, read)? == (*bytes, *xxh3))
                .then_some(())
                .ok_or_else(damaged)
        };
        let fill = |data: &Path| {
            self.files.iter().try_for_each(|entry| restore_file(data, entry))?;
            verify(data).map_err(|cause| {
                FileError::Invalid(format!("{}: the backup is damaged: {cause}", dir.display()))
            })?;
            sync_path(data)
        };
        Store::restore(data, fill, hopbound_agent::renew)
    }
}
