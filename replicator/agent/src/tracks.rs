//! The epochs whose replicas are kept fresh and repaired.
//!
//! A new epoch is not among them until every server is known to have opened it, since notes about it
//! would be lost on those that have not.

use std::sync::Arc;

use hopbound_graph::{Error, PartKey, ServerId, Vertex};
use hopbound_store::{Edit, Result};

use crate::journal::Key;
use crate::repair::Routes;

pub(crate) struct Tracks(Arc<[Arc<Routes>]>);

fn routes(edit: &mut Edit<'_>, epoch: u64) -> Option<Result<Arc<Routes>>> {
    let (_, layout) = edit.epochs().find(|open| open.0 == epoch)?;
    Some(Routes::new(epoch, layout).and_then(|routes| routes.priced(edit)).map(Arc::new))
}

impl Tracks {
    pub(crate) fn open(edit: &mut Edit<'_>) -> Result<Self> {
        let epochs: Vec<u64> = Key::tracked().get(edit)?.unwrap_or(vec![edit.tally().epoch]);
        let missing = || Err(Error::malformed("journal").into());
        let all = epochs.into_iter().map(|epoch| routes(edit, epoch).unwrap_or_else(missing));
        all.collect::<Result<_>>().map(Self)
    }

    pub(crate) fn all(&self) -> Arc<[Arc<Routes>]> {
        self.0.clone()
    }

    pub(crate) fn epochs(&self) -> impl Iterator<Item = u64> + '_ {
        self.0.iter().map(|routes| routes.epoch)
    }

    /// Whether any of them has `holder` keep a replica of this original.
    pub(crate) fn lends(&self, edit: &Edit<'_>, holder: ServerId, key: &PartKey) -> bool {
        self.epochs().any(|epoch| edit.holds(epoch, holder, key))
    }

    /// The server that is to become the home of one of this server's vertices, if any is.
    pub(crate) fn heir(&self, edit: &Edit<'_>, vertex: &Vertex) -> Option<ServerId> {
        let next = self.0.iter().find(|routes| routes.homes_epoch > edit.layout().homes_epoch)?;
        Some(next.home(vertex)).filter(|&heir| heir != edit.server())
    }

    /// Tracks `epoch` from now on, unless it has been closed.
    pub(crate) fn track(&mut self, edit: &mut Edit<'_>, epoch: u64) -> Result<Option<Arc<Routes>>> {
        if let Some(known) = self.0.iter().find(|routes| routes.epoch == epoch) {
            return Ok(Some(known.clone()));
        }
        let Some(new) = routes(edit, epoch).transpose()? else { return Ok(None) };
        self.replace(edit, self.0.iter().cloned().chain([new.clone()]).collect());
        Ok(Some(new))
    }

    /// Drops all that was kept for the repairs of `epoch`.
    pub(crate) fn forget(&mut self, edit: &mut Edit<'_>, epoch: u64) {
        self.replace(edit, self.0.iter().filter(|routes| routes.epoch != epoch).cloned().collect());
        Key::marks(epoch).wipe(edit);
        Key::unmet(epoch, None).wipe(edit);
    }

    /// Tracks the current epoch alone, with no marks, as if it had just been loaded.
    pub(crate) fn begin_anew(&mut self, edit: &mut Edit<'_>) -> Result<()> {
        let current = edit.tally().epoch;
        for other in Vec::from_iter(self.epochs().filter(|&epoch| epoch != current)) {
            self.forget(edit, other);
        }
        Key::marks(current).wipe(edit);
        self.0 = Arc::new([]);
        self.track(edit, current).map(drop)
    }

    fn replace(&mut self, edit: &mut Edit<'_>, all: Arc<[Arc<Routes>]>) {
        self.0 = all;
        Key::tracked().set(edit, &Vec::from_iter(self.epochs()));
    }
}
