//! Which server holds which replica, in each epoch.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hopbound_graph::{Error, PartKey, Replicas, Schema, ServerId, codec};

use super::Edit;
use super::homes::Clearing;
use super::ledger::{Amendment, Closed, Garbage, Open};
use crate::database::Family;
use crate::{Layout, Result, Share, key};

impl Edit<'_> {
    /// The current epoch's plan.
    pub fn layout(&self) -> &Arc<Layout> {
        self.ledger.layout()
    }

    /// The open epochs and their plans, the current one first.
    pub fn epochs(&self) -> impl Iterator<Item = (u64, &Arc<Layout>)> {
        self.ledger.open.iter().map(|open| (open.epoch.number, &open.epoch.layout))
    }

    fn position(&self, epoch: u64) -> Option<usize> {
        self.ledger.tally.open.iter().position(|open| open.0 == epoch)
    }

    fn known(&self, epoch: u64) -> Result<usize> {
        let missing = || Error::Damaged(format!("epoch {epoch} is not open")).into();
        self.position(epoch).ok_or_else(missing)
    }

    /// Opens an epoch. Its replicas count as held at once, so no query may run in it until they
    /// have all been [put](Edit::put).
    pub fn open_epoch(&mut self, epoch: u64, share: Share) -> Result<()> {
        self.journal.insert(key::of_epoch(epoch), Some(codec::encode(&share)));
        let (mut open, mut bytes) = (Open::new(epoch, share, self.server())?, 0);
        if !open.epoch.layout.capacity.is_empty() {
            for key in open.epoch.held.settle().after(None) {
                bytes += self.size(&key);
            }
        }
        self.ledger.open.push(open);
        self.ledger.tally.open.push((epoch, bytes));
        self.store.has_shifted.fetch_or(self.ledger.other_homes().is_some(), Relaxed);
        Ok(())
    }

    /// Makes `epoch` the only one, with no replica here. It still lends what it did, if it was
    /// open. This is for a store that serves no query, and whose own vertices stay the same.
    pub fn enter(&mut self, epoch: u64, layout: Layout) -> Result<()> {
        let (mut share, server) = (Share::empty(layout), self.server());
        if let Some(at) = self.position(epoch) {
            share.replicas = self.ledger.open[at].lent.clone();
            share.replicas.truncate(share.layout.sharding.servers().into());
        }
        let mut held = Vec::from_iter(self.ledger.closed.take().map(|closed| closed.held));
        held.extend(self.ledger.open.iter_mut().map(|open| open.epoch.held.settle().clone()));
        for key in held.iter().flat_map(|held| held.after(None)) {
            self.put(&key, None)?;
        }
        self.wipe(vec![key::EPOCH]..vec![key::EPOCH + 1]);
        self.journal.insert(key::of_epoch(epoch), Some(codec::encode(&share)));
        let tally = &mut self.ledger.tally;
        (tally.epoch, tally.plan) = (epoch, share.layout.plan);
        (tally.open, tally.closed) = (vec![(epoch, 0)], None);
        self.ledger.open = vec![Open::new(epoch, share, server)?];
        self.store.has_shifted.store(true, Relaxed);
        Ok(())
    }

    /// Makes `epoch` the current one.
    pub fn switch(&mut self, epoch: u64) -> Result<()> {
        let (at, ledger) = (self.known(epoch)?, &mut *self.ledger);
        ledger.open.swap(0, at);
        ledger.tally.open.swap(0, at);
        (ledger.tally.epoch, ledger.tally.plan) = (epoch, ledger.layout().plan);
        ledger.switched = ledger.tally.edits + 1;
        Ok(())
    }

    /// Whether a query that began before the last switch is still under way.
    pub fn has_old_queries(&self) -> bool {
        self.ledger.oldest_view() < self.ledger.switched
    }

    /// Closes an epoch other than the current one. [`Edit::tidy`] then drops its replicas, which it
    /// must have done for the last one that was closed.
    pub fn close_epoch(&mut self, epoch: u64) -> Result<()> {
        let (at, ledger) = (self.known(epoch)?, &mut *self.ledger);
        if at == 0 || ledger.closed.is_some() {
            return Err(Error::Damaged(format!("epoch {epoch} cannot be closed")).into());
        }
        ledger.tally.open.remove(at);
        let closed = ledger.open.remove(at).epoch;
        ledger.closed = Some(Closed::new(closed, ledger.layout(), ledger.tally.edits + 1));
        ledger.tally.closed = Some(epoch);
        Ok(())
    }

    /// Whether a closed epoch still has replicas to drop.
    pub fn is_dropping(&self) -> bool {
        self.ledger.closed.is_some()
    }

    /// Whether [`Edit::tidy`] or a commit has work, now or once some views have gone.
    pub fn is_untidy(&self) -> bool {
        let has_shifted = self.store.has_shifted.load(Relaxed);
        self.is_dropping()
            || !self.ledger.garbage.is_empty()
            || (has_shifted && self.ledger.other_homes().is_none())
    }

    /// Deletes the garbage that no view needs, and goes through about `most` of the parts that only a
    /// closed epoch had here. Returns how many of those it dropped.
    pub fn tidy(&mut self, most: usize) -> Result<usize> {
        let oldest = self.ledger.oldest_view();
        while let Some((_, garbage)) = self.ledger.garbage.pop_front_if(|next| next.0 <= oldest) {
            self.journal.insert(garbage.key(), None);
            match garbage {
                Garbage::Piece(part, number) => self.scrapped.push((part, number)),
                Garbage::Replica(part) => _ = self.drop_unless_held(&part, oldest)?,
            }
        }
        let Some(closed) = self.ledger.closed.as_mut().filter(|c| c.since <= oldest && most > 0)
        else {
            return Ok(0);
        };
        if let Some(mut clearing) = closed.clearing.take() {
            let cleared = self.clear(&mut clearing, (most, oldest));
            if let Some(closed) = &mut self.ledger.closed {
                closed.clearing = match cleared {
                    Ok((_, has_ended)) => (!has_ended).then_some(clearing),
                    Err(_) => Some(Clearing::default()),
                };
            }
            return cleared.map(|(count, _)| count);
        }
        let parts = Vec::from_iter(closed.held.after(closed.last.take()).take(most));
        closed.last = parts.last().cloned();
        let dropped =
            parts.iter().map(|part| Ok(usize::from(self.drop_unless_held(part, oldest)?)));
        let dropped = dropped.sum();
        if parts.len() < most {
            self.ledger.closed = None;
            let epoch = self.ledger.tally.closed.take();
            epoch.into_iter().for_each(|epoch| self.wipe(key::under_epoch(epoch)));
        }
        dropped
    }

    /// Whether an epoch has this replica here, or a view still has.
    pub(super) fn is_wanted(&self, key: &PartKey, oldest: u64) -> bool {
        self.is_held(key) || self.ledger.released.get(key) > Some(&oldest)
    }

    fn drop_unless_held(&mut self, key: &PartKey, oldest: u64) -> Result<bool> {
        if self.is_wanted(key, oldest) {
            return Ok(false);
        }
        self.ledger.released.remove(key);
        let is_replica = self.filed(key) == Family::Replicas;
        if is_replica {
            self.put(key, None)?;
        }
        Ok(is_replica)
    }

    /// Gives every epoch a schema with further properties.
    pub fn widen(&mut self, schema: &Schema) {
        for Open { epoch, .. } in &mut self.ledger.open {
            Arc::make_mut(&mut epoch.layout).schema = schema.clone();
            self.journal.insert(Amendment::Schema.key(epoch.number), Some(codec::encode(schema)));
        }
    }

    /// Whether any open epoch has this replica here.
    pub fn is_held(&self, key: &PartKey) -> bool {
        self.ledger.open.iter().any(|open| open.epoch.holds(key))
    }

    /// Whether `holder` has this replica in `epoch`. That is known only if the holder or the home
    /// is this server.
    pub fn holds(&self, epoch: u64, holder: ServerId, key: &PartKey) -> bool {
        self.position(epoch).map(|at| &self.ledger.open[at]).is_some_and(|open| {
            match holder == self.server() {
                true => open.epoch.holds(key),
                false => (open.lent.get(usize::from(holder)))
                    .is_some_and(|lent| lent.contains(key.label, key.part, &key.id)),
            }
        })
    }

    /// Says whether `holder` has this replica in `epoch`. The holder or the home is this server.
    pub fn set_held(
        &mut self,
        epoch: u64,
        holder: ServerId,
        key: &PartKey,
        is_held: bool,
    ) -> Result<()> {
        let (at, is_here) = (self.known(epoch)?, holder == self.server());
        let open = &mut self.ledger.open[at];
        let has_changed = match is_here {
            true => open.epoch.held.set(key, is_held),
            false => {
                open.lent.get_mut(usize::from(holder)).is_some_and(|lent| lent.set(key, is_held))
            }
        };
        if !has_changed {
            return Ok(());
        }
        let amendment = Amendment::Replica(holder, key.clone());
        self.journal.insert(amendment.key(epoch), Some(codec::encode(&is_held)));
        if is_here && !self.ledger.open[at].epoch.layout.capacity.is_empty() {
            let (size, bytes) = (self.size(key), &mut self.ledger.tally.open[at].1);
            *bytes = if is_held { *bytes + size } else { bytes.saturating_sub(size) };
        }
        if is_here && !is_held {
            let since = self.ledger.tally.edits + 1;
            self.ledger.released.insert(key.clone(), since);
            self.discard(Garbage::Replica(key.clone()));
        }
        Ok(())
    }

    pub(super) fn discard(&mut self, garbage: Garbage) {
        self.journal.insert(garbage.key(), Some(Vec::new()));
        let since = self.ledger.tally.edits + 1;
        self.ledger.garbage.push_back((since, garbage));
    }

    /// What this server lends to `holder` in `epoch`.
    pub fn lent(&self, epoch: u64, holder: ServerId) -> Option<&Replicas> {
        self.ledger.open[self.position(epoch)?].lent.get(usize::from(holder))
    }

    /// This server's replicas in `epoch`.
    pub fn held(&mut self, epoch: u64) -> Option<Arc<Replicas>> {
        let at = self.position(epoch)?;
        Some(self.ledger.open[at].epoch.held.settle().clone())
    }

    /// How many bytes this server is below its capacity in `epoch`, if it has one.
    pub fn room(&self, epoch: u64) -> Option<u64> {
        let (at, tally) = (self.position(epoch)?, &self.ledger.tally);
        let capacity =
            self.ledger.open[at].epoch.layout.capacity.get(usize::from(self.server()))?;
        Some(capacity.saturating_sub(tally.original_bytes + tally.open[at].1))
    }
}
