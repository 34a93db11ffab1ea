//! Copies what can be read of a damaged store's originals into a new store.

use std::collections::BTreeMap;
use std::path::Path;

use hopbound_graph::{IdSet, LabelId, PartKey, Progress, ServerId, Vertex};
use rocksdb::{DB, DBRecoveryMode, IteratorMode, ReadOptions, ReadTier};

use crate::checkpoint::Scratch;
use crate::database::Family;
use crate::folder::{self, CURRENT, Folder};
use crate::watermark::Watermark;
use crate::{Database, Edit, Error, Options, Result, Store, key};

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
    /// How many of the last changes to originals are known to be lost, as `writes` in a status counts
    /// them. It is `None` if the store has no record of how many it had.
    pub lost_writes: Option<u64>,
    /// The parts that could not be read, and are now empty.
    pub lost_parts: Vec<PartKey>,
    /// How many vertices are missing altogether.
    pub lost_vertices: u64,
    /// The names of the labels, edge types and properties.
    pub schema: hopbound_graph::Schema,
}

impl Store {
    /// Makes a store in `dir`, which must be new or empty, from the originals that can be read in
    /// `damaged`, where it changes nothing. `renew` edits the new store last.
    #[doc(hidden)]
    pub fn salvage(
        damaged: &Path,
        dir: &Path,
        progress: &dyn Progress,
        renew: impl FnOnce(&mut Edit<'_>) -> Result<()>,
    ) -> Result<Salvaged> {
        let options = Options::default();
        if !folder::is_marked(damaged) {
            return Err(Error::NotLoaded(damaged.to_owned()));
        }
        let folder = Folder::lock(damaged, &options)?;
        let damage = folder::inspect(damaged, &options, &folder.blocks).err().map(Error::cause);
        let mut salvaged = None;
        Self::assemble(dir, |database| {
            let links = Scratch::at(dir.join("hopbound-salvage"));
            let old = open_leniently(damaged, &links.0, &options).map_err(|cause| {
                let (path, cause) = (damaged.display(), cause.cause());
                let message =
                    format!("{path} cannot be salvaged; restore it from a backup: {cause}");
                hopbound_graph::Error::Invalid(message)
            })?;
            let (manifest, view) = (old.manifest(), old.view());
            let epoch = (view.epoch(), (**view.layout()).clone());
            database.make_blank(manifest.server, (manifest.origin, manifest.fingerprint), epoch)?;
            let new = Self::new(database)?;
            let lost_parts = new.copy_intact(&old, &old.find_vertices(&links.0), progress)?;
            let vertices = new.view().tally().vertices;
            let acknowledged = Watermark::read(damaged).map(|watermark| watermark.writes);
            // While homes shift, the tally counts the vertices that come and go too.
            let expected = if view.is_shifting() { vertices } else { view.tally().vertices };
            salvaged = Some(Salvaged {
                server: manifest.server,
                damage,
                vertices,
                lost_writes: acknowledged.map(|all| all.saturating_sub(view.tally().writes)),
                lost_parts,
                lost_vertices: expected.saturating_sub(vertices),
                schema: view.layout().schema.clone(),
            });
            let mut edit = new.edit()?;
            renew(&mut edit)?;
            edit.commit(true)
        })?;
        Ok(salvaged.expect("a store that has been assembled was filled"))
    }

    /// The server's own vertices, as far as any part of them can be found.
    fn find_vertices(&self, links: &Path) -> BTreeMap<LabelId, IdSet> {
        let (view, mut vertices) = (self.view(), BTreeMap::<_, IdSet>::new());
        let layout = view.layout();
        let mut add = |key: &[u8]| {
            if let Some((PartKey { label, id, .. }, _)) = key::read(key)
                && label.index() < layout.schema.labels().len()
                && layout.sharding.home(label, &id) == self.server()
            {
                vertices.entry(label).or_default().insert(&id);
            }
        };
        if !self.database.scan_around_damage(&mut add) {
            self.database.scan_each_table(links, &mut add);
        }
        vertices
    }

    /// Returns the parts of `vertices` that cannot be read in `old`, for which it puts empty ones.
    fn copy_intact(
        &self,
        old: &Self,
        vertices: &BTreeMap<LabelId, IdSet>,
        progress: &dyn Progress,
    ) -> Result<Vec<PartKey>> {
        progress.begin("salvaging", vertices.values().map(IdSet::len).sum());
        let (from, mut lost) = (old.edit()?, Vec::new());
        for (&label, ids) in vertices {
            let parts = from.layout().schema.parts(label);
            let mut ids = ids.iter().peekable();
            while ids.peek().is_some() {
                let mut edit = self.edit()?;
                for vertex in ids.by_ref().take(FEW).map(|id| Vertex { label, id }) {
                    progress.advance(1);
                    let keys = Vec::from_iter(parts.iter().map(|&part| vertex.key(part)));
                    // An older table can still name a vertex that has been deleted.
                    if keys.iter().any(|key| matches!(from.whole(key), Ok(None)))
                        && keys.iter().all(|key| from.intact(key).is_none())
                    {
                        continue;
                    }
                    for key in keys {
                        let bytes = from.intact(&key);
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

/// Opens the store in `dir` read-only, through `links` to its files, with whatever can be read.
fn open_leniently(dir: &Path, links: &Path, options: &Options) -> Result<Store> {
    let entries = dir.read_dir().map_err(hopbound_graph::Error::file(dir))?.flatten();
    let names = Vec::from_iter(entries.filter_map(|entry| entry.file_name().into_string().ok()));
    let number = |name: &str| name.strip_prefix("MANIFEST-")?.parse::<u64>().ok();
    let manifests = names.iter().filter(|name| number(name).is_some());
    let named = std::fs::read_to_string(dir.join(CURRENT)).unwrap_or_default();
    let manifest = manifests.max_by_key(|&name| (name == named.trim_end(), number(name)));
    let manifest = manifest.ok_or_else(|| Error::RocksDb("it has no MANIFEST file".into()))?;
    link(dir, names.iter().filter(|&name| name != CURRENT).cloned(), links)?;
    let current = std::fs::write(links.join(CURRENT), format!("{manifest}\n"));
    current.map_err(hopbound_graph::Error::file(links))?;

    let mut db_options = options.database_options();
    db_options.set_track_and_verify_wals_in_manifest(false);
    let open = |db_options: &rocksdb::Options| {
        DB::open_cf_descriptors_read_only(db_options, links, options.column_families(), false)
    };
    // The log up to its first damage is a state that the store has had, so that is tried first.
    let db = open(&db_options).or_else(|_| {
        db_options.set_paranoid_checks(false);
        db_options.set_wal_recovery_mode(DBRecoveryMode::SkipAnyCorruptedRecord);
        open(&db_options)
    })?;
    Store::new(Database::new(db.into(), None, options))
}

impl Database {
    /// Hands `visit` the keys of the originals, but for those that sort near a damaged block. Says
    /// whether there was none.
    fn scan_around_damage(&self, visit: &mut impl FnMut(&[u8])) -> bool {
        let (mut from, mut is_whole) = (Vec::new(), true);
        loop {
            let mut last = from.clone();
            let scanned = self.scan(Family::Originals, &from..key::END, |key, _| {
                visit(key);
                key.clone_into(&mut last);
                Ok(true)
            });
            if scanned.is_ok() {
                return is_whole;
            }
            is_whole = false;
            let can_seek =
                |key: &[u8]| self.scan(Family::Originals, key..key::END, |_, _| Ok(false)).is_ok();
            let Some(next) = first_after(&last, can_seek) else { return false };
            from = next;
        }
    }

    /// Hands `visit` the keys that the log and each table of the originals have, old ones too. A scan
    /// merges all tables, so one damaged block hides the keys of the others in its range. RocksDB's
    /// repair rewrites a copy of that table without the block.
    fn scan_each_table(&self, links: &Path, visit: &mut impl FnMut(&[u8])) {
        let mut in_memory = ReadOptions::default();
        in_memory.set_read_tier(ReadTier::Memtable);
        _ = self.scan_with(in_memory, Family::Originals, key::ALL, |key, _| {
            visit(key);
            Ok(true)
        });
        let options = rocksdb::Options::default();
        for (name, _) in self.tables().into_iter().filter(|table| table.1 == Family::Originals) {
            let alone = Scratch::at(links.join("table"));
            let mut repaired = || -> Result<()> {
                link(links, [name.clone()].into_iter(), &alone.0)?;
                DB::repair(&options, &alone.0)?;
                let families = DB::list_cf(&options, &alone.0)?;
                let db = DB::open_cf_for_read_only(&options, &alone.0, &families, false)?;
                for handle in families.iter().filter_map(|family| db.cf_handle(family)) {
                    let entries = db.iterator_cf(handle, IteratorMode::Start);
                    entries.map_while(Result::ok).for_each(|(key, _)| visit(&key));
                }
                Ok(())
            };
            // What cannot be found counts as lost.
            _ = repaired();
        }
    }
}

/// The first key after `last` for which `holds` is true, if it is false for some keys and then true.
/// It sets bits from the lowest up until that holds, and then clears each that it can.
fn first_after(last: &[u8], holds: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
    /// Long enough to tell apart any two keys with integer ids or UUIDs.
    const WIDTH: usize = 32;
    let mut key = last.to_vec();
    key.resize(last.len().max(WIDTH), 0);
    let bits = 8 * key.len();
    let highest = (0..bits).rev().find(|bit| {
        key[bit / 8] |= 0x80 >> (bit % 8);
        key[..] > *last && holds(&key)
    })?;
    for bit in highest..bits {
        key[bit / 8] ^= 0x80 >> (bit % 8);
        if key[..] <= *last || !holds(&key) {
            key[bit / 8] ^= 0x80 >> (bit % 8);
        }
    }
    Some(key)
}
