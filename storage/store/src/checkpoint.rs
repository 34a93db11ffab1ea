//! A copy of a running store, and a store from such a copy.

use std::fs::File;
use std::path::{Path, PathBuf};

use hopbound_graph::Vertex;

use crate::database::Family;
use crate::{Database, Edit, Error, Options, Result, Store, folder};

/// A folder within a store's that is deleted when this is dropped. Its name is fixed, so that the
/// next use clears away what a killed one left.
pub(crate) struct Scratch(pub(crate) PathBuf);

impl Scratch {
    /// The folder is not there yet.
    pub(crate) fn at(path: PathBuf) -> Self {
        drop(Self(path.clone()));
        Self(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // If this fails, the next use says so when it cannot make the folder.
        _ = std::fs::remove_dir_all(&self.0);
    }
}

impl Store {
    /// The files of a RocksDB checkpoint, by name: the store as one edit has left it. They are
    /// open and have no path, so their room is free again when they are dropped.
    ///
    /// Returns `None` while vertices come or go, since such a copy could not be restored.
    /// Take one at a time.
    #[doc(hidden)]
    pub fn checkpoint(&self) -> Result<Option<Vec<(String, File)>>> {
        let scratch = Scratch::at(self.database.path().join("hopbound-checkpoint"));
        let (dir, before) = (&scratch.0, self.view());
        self.database.checkpoint(dir)?;
        let open = |entry: std::io::Result<std::fs::DirEntry>| {
            let entry = entry?;
            Ok((entry.file_name().to_string_lossy().into(), File::open(entry.path())?))
        };
        let files = dir.read_dir().and_then(|entries| entries.map(open).collect());
        let files = files.map_err(hopbound_graph::Error::file(dir))?;
        // The view from before keeps a shift that begins meanwhile from ending.
        Ok((!before.is_shifting() && !self.view().is_shifting()).then_some(files))
    }

    /// Makes a store in `dir`, which must be new or empty. `fill` puts the files of a
    /// [checkpoint](Store::checkpoint) there. The store loses its replicas, which are out of date,
    /// and `renew` edits it. It does not open until all that is done.
    #[doc(hidden)]
    pub fn restore(
        dir: &Path,
        fill: impl FnOnce(&Path) -> hopbound_graph::Result<()>,
        renew: impl FnOnce(&mut Edit<'_>) -> Result<()>,
    ) -> Result<()> {
        Self::make(dir, fill, |database| Self::renewed(database, renew).map(drop))
    }

    /// What [`Store::restore`] does once the files are there.
    #[doc(hidden)]
    pub fn renewed(
        database: Database,
        renew: impl FnOnce(&mut Edit<'_>) -> Result<()>,
    ) -> Result<Database> {
        let store = Self::new(database)?;
        if store.view().is_shifting() {
            let reason = "the backup was taken while the cluster was resharded; restore another";
            return Err(hopbound_graph::Error::Invalid(reason.into()).into());
        }
        store.database.clear(Family::Replicas)?;
        let mut edit = store.edit()?;
        edit.enter(edit.tally().epoch, (**edit.layout()).clone())?;
        renew(&mut edit)?;
        edit.commit(true)?;
        Ok(store.into_database())
    }

    /// Makes a store in `dir`, which must be new or empty, by whatever `build` does to its empty
    /// database. It does not open until that has succeeded.
    #[doc(hidden)]
    pub fn assemble(dir: &Path, build: impl FnOnce(Database) -> Result<()>) -> Result<()> {
        Self::make(dir, |_| Ok(()), build)
    }

    fn make(
        dir: &Path,
        fill: impl FnOnce(&Path) -> hopbound_graph::Result<()>,
        build: impl FnOnce(Database) -> Result<()>,
    ) -> Result<()> {
        folder::claim(dir).map_err(|error| match error {
            Error::Foreign(dir) => Error::NotEmpty(dir),
            other => other,
        })?;
        let made = fill(dir)
            .map_err(Error::from)
            .and_then(|()| build(Database::open_unmarked(dir, &Options::default())?));
        if made.is_err() {
            // The folder was empty, and is left so for the next try.
            for entry in dir.read_dir().into_iter().flatten().flatten() {
                _ = std::fs::remove_file(entry.path());
            }
        }
        made.and_then(|()| folder::mark(dir))?;
        // This gives it its first watermark.
        Self::new(Database::open(dir, &Options::default())?)?.sync()
    }

    /// Copies the vertices of `other` whose home is this store's server.
    #[doc(hidden)]
    pub fn adopt(&self, other: &Self) -> Result<()> {
        /// The vertices in one edit.
        const FEW: usize = 1024;
        let (from, layout) = (other.edit()?, self.view().layout().clone());
        for (label, _) in layout.schema.labels() {
            let mut ids = from.own_ids(label, None, FEW)?;
            while let Some(last) = ids.last().cloned() {
                let mut edit = self.edit()?;
                ids.retain(|id| layout.sharding.home(label, id) == edit.server());
                for vertex in ids.into_iter().map(|id| Vertex { label, id }) {
                    for key in layout.schema.parts(label).into_iter().map(|part| vertex.key(part)) {
                        edit.put(&key, from.whole(&key)?.as_deref())?;
                    }
                }
                edit.commit(false)?;
                ids = from.own_ids(label, Some(&last), FEW)?;
            }
        }
        from.commit(false)
    }
}
