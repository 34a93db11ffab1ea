//! Where parts are filed while two epochs have different homes.
//!
//! A part is stored once. A vertex that comes to this server is filed among the originals as it
//! arrives, and one that leaves stays there until the epoch of its old home is closed. So a view's
//! own vertices are always among the originals, and only its replicas can be in either family.

use hopbound_graph::{Error, Id, LabelId, Part, PartKey, codec};

use super::Edit;
use super::ledger::Open;
use crate::database::Family;
use crate::{Result, Share, Stock, key};

/// A walk through the originals, which clears out those of other homes.
#[derive(Default)]
pub(super) struct Clearing {
    from: Vec<u8>,
    stock: Vec<Stock>,
}

/// So many parts that stay are as much work as one that goes.
const STAYING: usize = 16;

impl Edit<'_> {
    /// Whether this server is the home of the part's vertex in any open epoch.
    pub fn is_home(&self, key: &PartKey) -> bool {
        let is_in =
            |layout: &crate::Layout| layout.sharding.home(key.label, &key.id) == self.server();
        let current = self.layout().homes_epoch;
        is_in(self.layout())
            || self.epochs().any(|(_, other)| other.homes_epoch != current && is_in(other))
    }

    /// Whether the vertex comes to this server or leaves it.
    pub(super) fn shifts(&self, key: &PartKey) -> bool {
        self.ledger.other_homes().is_some_and(|other| {
            let homes = [other, self.layout()].map(|own| own.sharding.home(key.label, &key.id));
            homes[0] != homes[1] && homes.contains(&self.server())
        })
    }

    /// Where a part belongs.
    pub(super) fn family(&self, key: &PartKey) -> Family {
        if self.is_home(key) { Family::Originals } else { Family::Replicas }
    }

    /// Where it is, or else where it belongs. One that cannot be found for damage counts as astray, so
    /// that whatever replaces it deletes it from both families.
    pub(super) fn filed(&self, key: &PartKey) -> Family {
        if let Some(draft) = self.drafts.get(key) {
            return draft.family;
        }
        let family = self.family(key);
        let is_in = |family| self.store.database.get(family, &key::of(key, None), |_| ());
        let is_astray = self.shifts(key)
            && match is_in(family.other()) {
                Ok(found) => found.is_some(),
                Err(_) => !matches!(is_in(family), Ok(Some(()))),
            };
        if is_astray { family.other() } else { family }
    }

    /// Files a part where it belongs, and says whether it is here.
    pub fn refile(&mut self, key: &PartKey) -> Result<bool> {
        let Some(bytes) = self.whole(key)? else { return Ok(false) };
        if self.filed(key) != self.family(key) {
            self.put(key, Some(&bytes))?;
        }
        Ok(true)
    }

    /// At most `most` of this server's own vertices of `label` that follow `last`, ascending, as
    /// they were before this edit.
    pub fn own_ids(&self, label: LabelId, last: Option<&Id>, most: usize) -> Result<Vec<Id>> {
        self.store.own_ids(&self.layout().sharding, (label, last), most)
    }

    /// Goes on with `clearing` for about `most` parts. Returns how many it took out, and whether
    /// it has ended.
    pub(super) fn clear(
        &mut self,
        clearing: &mut Clearing,
        (most, oldest): (usize, u64),
    ) -> Result<(usize, bool)> {
        clearing.stock.resize_with(self.layout().schema.labels().len(), Stock::default);
        let (from, mut strangers, mut work) = (std::mem::take(&mut clearing.from), Vec::new(), 0);
        self.store.database.scan(Family::Originals, &from..key::END, |key, _| {
            if work >= most * STAYING {
                clearing.from = key.to_vec();
                return Ok(false);
            }
            let (part, is_piece) = key::read(key).ok_or_else(|| Error::malformed("key"))?;
            work += 1;
            if !is_piece && !self.is_home(&part) {
                work += STAYING;
                strangers.push(part);
            } else if part.part == Part::Properties {
                clearing
                    .stock
                    .get_mut(part.label.index())
                    .into_iter()
                    .for_each(|own| own.add(&part.id));
            }
            Ok(true)
        })?;
        for part in &strangers {
            if !self.is_wanted(part, oldest) {
                self.put(part, None)?;
            } else if self.refile(part).is_err() {
                self.put(part, None)?;
                self.set_quarantined(part, true);
            }
        }
        if clearing.from.is_empty() {
            self.journal.insert(key::STOCK.into(), Some(codec::encode(&clearing.stock)));
            self.ledger.stock = std::mem::take(&mut clearing.stock).into();
            self.forget_lent_by_others();
        }
        Ok((strangers.len(), clearing.from.is_empty()))
    }

    /// Writes the current share anew, without the replicas of the vertices that have left.
    fn forget_lent_by_others(&mut self) {
        let (server, Open { epoch, lent }) = (self.server(), &mut self.ledger.open[0]);
        for replicas in lent.iter_mut() {
            let is_gone = |key: &PartKey| epoch.layout.sharding.home(key.label, &key.id) != server;
            for key in Vec::from_iter(replicas.after(None).filter(is_gone)) {
                replicas.set(&key, false);
            }
        }
        let mut share = Share { layout: (*epoch.layout).clone(), replicas: lent.clone() };
        share.replicas[usize::from(server)].clone_from(epoch.held.settle());
        share.replicas.truncate(share.layout.sharding.servers().into());
        let number = epoch.number;
        self.wipe(key::under_epoch(number));
        self.journal.insert(key::of_epoch(number), Some(codec::encode(&share)));
    }
}
