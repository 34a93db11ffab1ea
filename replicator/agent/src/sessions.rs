//! The last write of each writer, so that one which is sent again is not made again.
//!
//! Writers are forgotten by their number and not by a clock: a *generation* takes so many, and the
//! one before it is kept.

use hopbound_store::{Edit, Result};
use serde::{Deserialize, Serialize};

use crate::journal::Key;
use crate::log::Barrier;

/// What became of a write.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub(crate) number: u64,
    pub(crate) missed: u64,
    /// Once this is passed, the far ends of its edges have it.
    pub(crate) barrier: Barrier,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Sessions {
    generation: u64,
    count: u64,
    /// The count at which the next generation begins. It is an option, and is not stored.
    #[serde(skip)]
    per_generation: u64,
}

fn key(generation: u64, session: u128) -> Key {
    Key::sessions(generation).and(session.to_be_bytes())
}

impl Sessions {
    pub(crate) fn open(edit: &Edit<'_>, per_generation: u64) -> Result<Self> {
        Ok(Self { per_generation, ..Key::generation().get(edit)?.unwrap_or_default() })
    }

    pub(crate) fn last(&self, edit: &Edit<'_>, session: u128) -> Result<Option<Receipt>> {
        match (key(self.generation, session).get(edit)?, self.generation.checked_sub(1)) {
            (None, Some(before)) => key(before, session).get(edit),
            (found, _) => Ok(found),
        }
    }

    pub(crate) fn record(
        &mut self,
        edit: &mut Edit<'_>,
        session: u128,
        receipt: &Receipt,
    ) -> Result<()> {
        if edit.entry(key(self.generation, session).bytes())?.is_none() {
            if self.count >= self.per_generation {
                self.generation
                    .checked_sub(1)
                    .into_iter()
                    .for_each(|old| Key::sessions(old).wipe(edit));
                self.generation += 1;
                self.count = 0;
            }
            self.count += 1;
            Key::generation().set(edit, self);
        }
        key(self.generation, session).set(edit, receipt);
        Ok(())
    }
}
