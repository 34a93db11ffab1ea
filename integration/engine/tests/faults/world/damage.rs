//! Replicas that go missing from a disk, and a record that is garbled each time that it is pulled.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hopbound_graph::{PartKey, ServerId};
use hopbound_rpc::live::Feed;

use super::disk::StoredKey;
use super::{World, stored_keys};

const REPLICAS: &str = "hopbound.replicas";

/// A record of a log: the server that pulls it, the one that keeps it, and its number.
type RecordId = (ServerId, ServerId, u64);

#[derive(Default)]
pub(super) struct Damage {
    /// By holder, the replicas that have been damaged since the last repair.
    replicas: BTreeMap<(ServerId, PartKey), DamagedReplica>,
    /// By holder, the keys of the pieces whose directory has been deleted. Nothing collects them.
    orphans: BTreeSet<(ServerId, Box<[u8]>)>,
    /// The records that have been pulled while one is to be garbled, in the order of their first delivery.
    delivered: Vec<RecordId>,
}

struct DamagedReplica {
    key: Vec<u8>,
    /// What was left at that key: nothing, or the directory of a list that lacks a piece.
    remains: Option<Vec<u8>>,
}

impl World {
    fn stored_replica(&self, holder: ServerId, key: &[u8]) -> Option<Vec<u8>> {
        let disk = &self.hosts[usize::from(holder)].disk;
        disk.get_cf(&disk.cf_handle(REPLICAS).unwrap(), key).unwrap()
    }

    /// Restarts `holder` without one of its replicas, or without a piece of one.
    pub(crate) fn damage_replica(&mut self, holder: ServerId) {
        let disk = self.hosts[usize::from(holder)].disk.clone();
        let keys = stored_keys(&disk, REPLICAS);
        if keys.is_empty() || self.process(holder).is_none() {
            return;
        }
        self.crash(holder);
        let wants_piece = keys.iter().any(|key| key.is_piece) && self.random.chance(0.7);
        let candidates = Vec::from_iter(keys.iter().filter(|key| key.is_piece == wants_piece));
        let lost = *self.random.pick(&candidates);
        disk.delete_cf(&disk.cf_handle(REPLICAS).unwrap(), &lost.bytes).unwrap();
        if !lost.is_piece {
            let pieces = keys.iter().filter(|key| key.is_piece && key.part == lost.part);
            self.damage.orphans.extend(pieces.map(|piece| (holder, piece.bytes.clone())));
        }
        let key = lost.part_bytes().to_vec();
        let remains = self.stored_replica(holder, &key);
        self.damage.replicas.insert((holder, lost.part.clone()), DamagedReplica { key, remains });
        self.history.record_damage(&lost.part);
    }

    /// The keys among the replicas of `holder`, but for the pieces that damage has orphaned.
    pub(crate) fn replica_keys(&self, holder: ServerId) -> Vec<StoredKey> {
        let mut keys = stored_keys(&self.hosts[usize::from(holder)].disk, REPLICAS);
        keys.retain(|key| !self.damage.orphans.contains(&(holder, key.bytes.clone())));
        keys
    }

    /// Whether some replica of `holder` may be missing.
    pub(crate) fn has_damage(&self, holder: ServerId) -> bool {
        self.damage.replicas.keys().any(|damaged| damaged.0 == holder)
    }

    pub(super) fn was_damaged(&self, holder: ServerId, key: &PartKey) -> bool {
        !self.damage.replicas.is_empty()
            && self.damage.replicas.contains_key(&(holder, key.clone()))
    }

    /// Whether a replica is as its damage has left it. To inspect it would set off its repair.
    pub(super) fn is_as_damaged(&self, holder: ServerId, key: &PartKey) -> bool {
        self.was_damaged(holder, key) && {
            let DamagedReplica { key, remains } = &self.damage.replicas[&(holder, key.clone())];
            self.stored_replica(holder, key) == *remains
        }
    }

    /// Notes that a replica has been read, which shows a repair if it was damaged.
    pub(super) fn note_intact(&mut self, holder: ServerId, key: &PartKey) {
        if self.was_damaged(holder, key) {
            let case = match self.damage.replicas[&(holder, key.clone())].remains {
                Some(_) => "a list that is fetched again for a missing piece",
                None => "a damaged replica that is fetched again",
            };
            self.seen.insert(case.into());
        }
    }

    /// Reads each damaged replica, and waits until its holder has fetched it again. The cluster must
    /// be at rest, with no faults.
    pub(crate) fn repair_damage(&mut self) {
        let damaged = BTreeSet::from_iter(self.damage.replicas.keys().cloned());
        for (holder, key) in &damaged {
            if self.store(*holder).lookup(key.label, &key.id, key.part).is_err() {
                self.seen.insert("a damaged replica that nobody has read".into());
            }
        }
        if !damaged.is_empty() {
            self.run_for(Duration::from_secs(2));
            self.damage.replicas.clear();
            self.history.record_repair();
            self.settle();
        }
    }

    /// Garbles the record that the faults name, if `feed` brings it from `home` to `holder`.
    pub(super) fn garble(&mut self, holder: ServerId, home: ServerId, feed: &mut Feed) {
        let Some(position) = self.faults.garbled else { return };
        for record in &mut feed.records {
            let id = (holder, home, record.number);
            if !self.damage.delivered.contains(&id) {
                self.damage.delivered.push(id);
            }
            if self.damage.delivered.get(position) == Some(&id) {
                record.bytes.fill(0xff);
                let sharding = self.catalog().sharding.clone();
                self.history.begin_mend(holder, &sharding);
            }
        }
    }

    /// The server that has been given the garbled record, if one has.
    pub(super) fn reader_of_garbled_record(&self) -> Option<ServerId> {
        Some(self.damage.delivered.get(self.faults.garbled?)?.0)
    }
}
