//! Files that appear whole or not at all, and that survive a power cut once they have appeared.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::path::Path;

use tempfile::TempDir;

use crate::{Error, Result};

/// How the name of a folder begins in which something is being written.
const DRAFT: &str = ".hopbound-draft-";

/// Waits until the disk has a file's bytes, or a folder's names.
pub fn sync_path(path: &Path) -> Result<()> {
    match File::open(path).and_then(|file| file.sync_all()) {
        // Some file systems cannot sync a folder, and one can be open to writing alone.
        Err(cause)
            if path.is_dir()
                && matches!(
                    cause.kind(),
                    ErrorKind::InvalidInput | ErrorKind::Unsupported | ErrorKind::PermissionDenied
                ) =>
        {
            Ok(())
        }
        outcome => outcome.map_err(Error::file(path)),
    }
}

/// Makes `dir` and the folders on the way to it that are missing, durably.
pub fn create_folders(dir: &Path) -> Result<()> {
    let whole = std::path::absolute(dir).map_err(Error::file(dir))?;
    let missing = whole.ancestors().take_while(|folder| !folder.exists()).count();
    std::fs::create_dir_all(dir).map_err(Error::file(dir))?;
    whole.ancestors().skip(1).take(missing).try_for_each(sync_path)
}

/// Deletes what killed processes were writing in `dir`. A living one holds a lock on its draft.
pub fn remove_abandoned_drafts(dir: &Path) {
    for entry in dir.read_dir().into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(DRAFT)
            && entry.file_type().is_ok_and(|kind| kind.is_dir())
            && let Ok(folder) = File::open(entry.path())
            && folder.try_lock().is_ok()
        {
            _ = std::fs::remove_dir_all(entry.path());
        }
    }
}

/// A new folder in `parent`, and the lock that shows it to be in use.
fn draft_folder(parent: &Path) -> std::io::Result<(TempDir, File)> {
    // Until it is locked, another process can take it for an abandoned one.
    loop {
        let folder = tempfile::Builder::new().prefix(DRAFT).tempdir_in(parent)?;
        let lock = match File::open(&folder) {
            Err(gone) if gone.kind() == ErrorKind::NotFound => continue,
            opened => opened?,
        };
        if !matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) && folder.path().exists() {
            return Ok((folder, lock));
        }
    }
}

/// Has `write` make a file, or a folder of files, under another name. It gets the name `path` only
/// when it is whole and on the disk. Missing folders on the way are made. A folder with anything in
/// it is not replaced.
pub fn write_whole(path: &Path, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    if path.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(Error::Invalid(format!("{} is a folder that is not empty", path.display())));
    }
    // Renaming would replace a device or a pipe, such as /dev/null, instead of writing to it.
    if path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()) {
        return Err(Error::Invalid(format!("{} is not a regular file", path.display())));
    }
    let target =
        path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(Error::file(path))?;
    let (Some(parent), Some(name)) = (target.parent(), target.file_name()) else {
        return Err(Error::Invalid(format!("{} cannot be written", path.display())));
    };
    create_folders(parent)?;
    remove_abandoned_drafts(parent);
    let (folder, _lock) = draft_folder(parent).map_err(Error::file(path))?;
    let draft = folder.path().join(name);
    write(&draft)?;
    for entry in draft.read_dir().into_iter().flatten() {
        sync_path(&entry.map_err(Error::file(path))?.path())?;
    }
    sync_path(&draft)?;
    std::fs::rename(draft, &target).map_err(Error::file(path))?;
    drop(folder);
    sync_path(parent)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_abandoned_draft_is_removed_and_one_in_use_is_not() {
        let dir = tempfile::tempdir().unwrap();
        let abandoned = draft_folder(dir.path()).unwrap().0.keep();
        let write = |draft: &Path| std::fs::write(draft, "text").map_err(Error::file(draft));
        write(&abandoned.join("half")).unwrap();
        write_whole(&dir.path().join("outer"), |draft| {
            write_whole(&dir.path().join("inner"), write)?;
            write(draft)
        })
        .unwrap();
        let mut left =
            Vec::from_iter(dir.path().read_dir().unwrap().map(|e| e.unwrap().file_name()));
        left.sort();
        assert_eq!(left, ["inner", "outer"]);
    }
}
