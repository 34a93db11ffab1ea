//! Copies what can be read of a damaged store's originals into a new store.

use std::collections::BTreeMap;
use std::path::Path;

use hopbound_graph::{IdSet, LabelId, ListWriter, PartKey, Progress, Schema, ServerId, Vertex};
use rocksdb::{DB, DBRecoveryMode, IteratorMode, ReadOptions, ReadTier};

use crate::checkpoint::Scratch;
use crate::database::Family;
use crate::folder::{self, Folder};
use crate::watermark::{CURRENT, Watermark, current_manifest, manifest_number};
use crate::{
    Blank, Database, Edit, Error, Manifest, Options, Result, Store, Stored, edit, key, part_size,
    pieces,
};

/// The vertices in one edit.
const FEW: usize = 1024;

/// What a salvage has kept, and what is lost.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Salvaged {
    /// The store's server.
    pub server: ServerId,
    /// Why the old store does not open, unless it does.
    pub damage: Option<String>,
    /// How many vertices the new store has.
    pub vertices: u64,
    /// How many of the last changes to originals are lost, as `writes` in a status counts them. It
    /// is `None` if that is not known, or if earlier ones can be lost too.
    pub lost_writes: Option<u64>,
    /// The parts that could not be read, and are now empty.
    pub lost_parts: Vec<PartKey>,
    /// How many vertices are missing altogether, if that is known.
    pub lost_vertices: Option<u64>,
    /// The names of the labels, edge types and properties.
    pub schema: Schema,
}

impl Store {
    /// Makes a store in `dir`, which must be new or empty, from the originals that can be read in
    /// `damaged`, where it changes nothing. It is the store that `given` describes, and otherwise the
    /// one that the damaged store says it is. `renew` edits it last.
    #[doc(hidden)]
    pub fn salvage(
        damaged: &Path,
        (dir, given): (&Path, Option<Blank>),
        progress: &dyn Progress,
        renew: impl FnOnce(&mut Edit<'_>) -> Result<()>,
    ) -> Result<Salvaged> {
        let options = Options::default();
        if !folder::is_marked(damaged) {
            let message = format!("{} is not the folder of a store", damaged.display());
            return Err(hopbound_graph::Error::Invalid(message).into());
        }
        let folder = Folder::lock(damaged, &options)?;
        let damage = folder::inspect(damaged, &options, &folder.blocks).err().map(Error::cause);
        let hopeless = |advice: &str, cause: Error| {
            let (path, cause) = (damaged.display(), cause.cause());
            hopbound_graph::Error::Invalid(format!("{path} cannot be salvaged; {advice}: {cause}"))
        };
        let mut salvaged = None;
        Self::assemble(dir, |database| {
            let links = Scratch::at(dir.join("hopbound-salvage"));
            let (old, acknowledged) = open_leniently(damaged, &links.0, &options)
                .map_err(|cause| hopeless("restore it from a backup", cause))?;
            let blank = match given {
                Some(given) => old.check_owner(&given, damaged).map(|()| given)?,
                None => old.describe().map_err(|cause| {
                    hopeless("name its server and its running cluster, or restore a backup", cause)
                })?,
            };
            let vertices = old.find_vertices(&blank, &links.0);
            database.make_blank(blank)?;
            let new = Self::new(database)?;
            let lost_parts = new.copy_intact(&old, &vertices, progress)?;
            let (view, before) = (new.view(), old.tally().ok().flatten());
            let vertices = view.tally().vertices;
            // During a move, the tally can count the vertices that come and go too.
            let at_rest = before.as_ref().filter(|own| own.open.len() == 1 && own.closed.is_none());
            salvaged = Some(Salvaged {
                server: new.server(),
                damage,
                vertices,
                lost_vertices: at_rest.map(|tally| tally.vertices.saturating_sub(vertices)),
                lost_writes: acknowledged
                    .zip(before)
                    .map(|(all, own)| all.saturating_sub(own.writes)),
                lost_parts,
                schema: view.layout().schema.clone(),
            });
            let mut edit = new.edit()?;
            renew(&mut edit)?;
            edit.commit(true)
        })?;
        Ok(salvaged.expect("a store that has been assembled was filled"))
    }

    /// Returns the parts of `vertices` that cannot be read in `old`, for which it puts empty ones.
    fn copy_intact(
        &self,
        old: &Database,
        vertices: &BTreeMap<LabelId, IdSet>,
        progress: &dyn Progress,
    ) -> Result<Vec<PartKey>> {
        progress.begin("salvaging", vertices.values().map(IdSet::len).sum());
        let mut lost = Vec::new();
        for (&label, ids) in vertices {
            let parts = self.view().layout().schema.parts(label);
            let mut ids = ids.iter().peekable();
            while ids.peek().is_some() {
                let mut edit = self.edit()?;
                for vertex in ids.by_ref().take(FEW).map(|id| Vertex { label, id }) {
                    progress.advance(1);
                    let keys = parts.iter().map(|&part| vertex.key(part));
                    let reads = Vec::from_iter(keys.map(|key| (old.original(&key), key)));
                    // An older table can still name a vertex that has been deleted.
                    if reads.iter().any(|own| matches!(own.0, Ok(None)))
                        && reads.iter().all(|own| !matches!(own.0, Ok(Some(_))))
                    {
                        continue;
                    }
                    for (read, key) in reads {
                        let bytes = read.ok().flatten();
                        edit.insert(&key, bytes.as_deref().unwrap_or_default())?;
                        lost.extend(bytes.is_none().then_some(key));
                    }
                }
                edit.commit(false)?;
            }
        }
        Ok(lost)
    }
}

/// Makes the folder `links`, with a link to each of these files of `dir`.
fn link(dir: &Path, names: impl Iterator<Item = String>, links: &Path) -> Result<()> {
    let failed = || hopbound_graph::Error::file(links);
    let dir = dir.canonicalize().map_err(hopbound_graph::Error::file(dir))?;
    std::fs::create_dir(links).map_err(failed())?;
    for name in names {
        std::os::unix::fs::symlink(dir.join(&name), links.join(name)).map_err(failed())?;
    }
    Ok(())
}

/// Opens the store in `dir` read-only, through `links` to its files, with whatever can be read. If it
/// lacks none but its last writes, this also returns how many it had.
fn open_leniently(dir: &Path, links: &Path, options: &Options) -> Result<(Database, Option<u64>)> {
    let entries = dir.read_dir().map_err(hopbound_graph::Error::file(dir))?.flatten();
    let names = Vec::from_iter(entries.filter_map(|entry| entry.file_name().into_string().ok()));
    let manifests = names.iter().filter_map(|name| Some((manifest_number(name)?, name)));
    let manifest = manifests.max_by_key(|own| (Some(own.0) == current_manifest(dir), own.0));
    let (_, manifest) = manifest.ok_or_else(|| Error::RocksDb("it has no MANIFEST file".into()))?;
    link(dir, names.iter().filter(|&name| name != CURRENT).cloned(), links)?;
    let current = std::fs::write(links.join(CURRENT), format!("{manifest}\n"));
    current.map_err(hopbound_graph::Error::file(links))?;

    let mut db_options = options.database_options();
    let open = |db_options: &rocksdb::Options| {
        // The replicas are not kept, so their damage must not be in the way.
        let mut families = options.column_families();
        families.remove(Family::Replicas as usize);
        DB::open_cf_descriptors_read_only(db_options, links, families, false)
    };
    let prefix = open(&db_options);
    let is_prefix = |own: &Watermark| prefix.as_ref().is_ok_and(|db| own.has_prefix(db));
    let acknowledged = Watermark::read(dir).filter(is_prefix).map(|watermark| watermark.writes);
    let db = prefix.or_else(|_| {
        db_options.set_paranoid_checks(false);
        db_options.set_wal_recovery_mode(DBRecoveryMode::SkipAnyCorruptedRecord);
        open(&db_options)
    })?;
    Ok((Database::new(db.into(), None, options), acknowledged))
}

/// These read single keys wherever they can, since those get past damaged tables that lack them.
impl Database {
    fn describe(&self) -> Result<Blank> {
        let missing = || Error::NotLoaded(self.path().to_owned());
        let manifest = self.manifest()?.ok_or_else(missing)?;
        let epoch = self.tally()?.ok_or_else(missing)?.epoch;
        let Manifest { server, origin, fingerprint, .. } = manifest;
        Ok(Blank { server, origin, fingerprint, epoch, layout: edit::read_layout(self, epoch)? })
    }

    /// Fails if the store in `dir`, which this is, still says that it is another than `given`.
    fn check_owner(&self, given: &Blank, dir: &Path) -> Result<()> {
        match self.manifest().ok().flatten() {
            Some(own) if own.server != given.server => Err(Error::OtherServer {
                path: dir.to_owned(),
                owner: own.server,
                wanted: given.server,
            }),
            Some(own) if own.origin != given.origin => Err(Error::OtherGraph(dir.to_owned())),
            _ => Ok(()),
        }
    }

    /// All the bytes of an original, which are well-formed.
    fn original(&self, part: &PartKey) -> Result<Option<Vec<u8>>> {
        let read = |piece| self.get(Family::Originals, &key::of(part, piece), <[u8]>::to_vec);
        let Some(mut bytes) = read(None)? else { return Ok(None) };
        if let Stored::Long(directory) = Stored::new(part.part, &bytes) {
            let mut writer = ListWriter::default();
            for at in 0..directory.pieces() {
                let piece = read(Some(directory.number(at)))?.unwrap_or_default();
                let list = directory.list(at, &piece)?;
                pieces::copy(list, 0..list.len(), &mut writer)?;
            }
            bytes.clear();
            writer.finish(&mut bytes);
        }
        part_size(part.part, &bytes)?;
        Ok(Some(bytes))
    }

    /// The server's own vertices, as far as any part of them can be found.
    fn find_vertices(&self, store: &Blank, links: &Path) -> BTreeMap<LabelId, IdSet> {
        let (layout, mut vertices) = (&store.layout, BTreeMap::<_, IdSet>::new());
        let mut add = |key: &[u8]| {
            if let Some((PartKey { label, id, .. }, _)) = key::read(key)
                && label.index() < layout.schema.labels().len()
                && layout.sharding.home(label, &id) == store.server
            {
                vertices.entry(label).or_default().insert(&id);
            }
        };
        let visit = |key: &[u8]| {
            add(key);
            Ok(true)
        };
        if !self.scan_around_damage(&[], visit).unwrap_or(false) {
            self.scan_each_table(links, &mut add);
        }
        vertices
    }

    /// Hands `visit` the keys that the log and each table of the originals have, old ones too. A scan
    /// merges all tables, so one damaged block hides the keys of the others in its range.
    fn scan_each_table(&self, links: &Path, visit: &mut impl FnMut(&[u8])) {
        let mut in_memory = ReadOptions::default();
        in_memory.set_read_tier(ReadTier::Memtable);
        // What cannot be found counts as lost.
        _ = self.scan_with(in_memory, Family::Originals, key::ALL, |key, _| {
            visit(key);
            Ok(true)
        });
        for (name, _) in self.tables().into_iter().filter(|table| table.1 == Family::Originals) {
            _ = scan_table(links, name, visit);
        }
    }
}

/// Hands `visit` the keys of one table in `dir`. RocksDB reads a table only as a database's, so this
/// makes one of it: by ingestion if a load wrote it, and otherwise by RocksDB's repair.
fn scan_table(dir: &Path, name: String, visit: &mut impl FnMut(&[u8])) -> Result<()> {
    let (alone, options) = (Scratch::at(dir.join("table")), rocksdb::Options::default());
    if DB::open_default(&alone.0)?.ingest_external_file(vec![dir.join(&name)]).is_err() {
        drop(Scratch(alone.0.clone()));
        link(dir, [name].into_iter(), &alone.0)?;
        DB::repair(&options, &alone.0)?;
    }
    let families = DB::list_cf(&options, &alone.0)?;
    let db = DB::open_cf_for_read_only(&options, &alone.0, &families, false)?;
    for handle in families.iter().filter_map(|family| db.cf_handle(family)) {
        let entries = db.iterator_cf(handle, IteratorMode::Start);
        entries.map_while(Result::ok).for_each(|(key, _)| visit(&key));
    }
    Ok(())
}
