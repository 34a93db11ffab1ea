//! The replicas of one server.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Id, IdSet, LabelId, Part, Vertex};

/// Names a part. These sort as a store's keys do.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PartKey {
    /// Its vertex's label.
    pub label: LabelId,
    /// Which of the vertex's parts it is.
    pub part: Part,
    /// Its vertex's id.
    pub id: Id,
}

impl Vertex {
    /// The name of this vertex's `part`.
    pub fn key(&self, part: Part) -> PartKey {
        PartKey { label: self.label, part, id: self.id.clone() }
    }
}

impl PartKey {
    /// The vertex whose part it is.
    pub fn vertex(&self) -> Vertex {
        Vertex { label: self.label, id: self.id.clone() }
    }
}

/// For each label and part, the vertices whose part a server holds as a replica.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Replicas(BTreeMap<(LabelId, Part), IdSet>);

impl Replicas {
    /// Adds one replica.
    #[doc(hidden)]
    pub fn insert(&mut self, label: LabelId, part: Part, id: &Id) {
        self.0.entry((label, part)).or_default().insert(id);
    }

    /// Adds or removes one replica, and says whether that changed anything.
    #[doc(hidden)]
    pub fn set(&mut self, key: &PartKey, is_held: bool) -> bool {
        let ids = self.0.entry((key.label, key.part)).or_default();
        let has_changed = if is_held { ids.insert(&key.id) } else { ids.remove(&key.id) };
        if ids.is_empty() {
            self.0.remove(&(key.label, key.part));
        }
        has_changed
    }

    /// The replicas that follow `last`, or all, ascending.
    #[doc(hidden)]
    pub fn after(&self, last: Option<PartKey>) -> impl Iterator<Item = PartKey> + '_ {
        let first = last.as_ref().map_or((LabelId(0), Part::Properties), |k| (k.label, k.part));
        self.0.range(first..).flat_map(move |(&(label, part), ids)| {
            let last = last.as_ref().filter(|_| (label, part) == first).map(|key| key.id.clone());
            ids.after(last).map(move |id| PartKey { label, part, id })
        })
    }

    /// Whether the server holds this replica.
    #[inline]
    pub fn contains(&self, label: LabelId, part: Part, id: &Id) -> bool {
        self.ids(label, part).is_some_and(|ids| ids.contains(id))
    }

    /// The vertices of `label` whose `part` the server holds.
    #[inline]
    pub fn ids(&self, label: LabelId, part: Part) -> Option<&IdSet> {
        self.0.get(&(label, part))
    }

    /// The sets, by ascending label and part.
    pub fn iter(&self) -> impl Iterator<Item = (LabelId, Part, &IdSet)> {
        self.0.iter().map(|(&(label, part), ids)| (label, part, ids))
    }

    /// How many replicas there are.
    pub fn count(&self) -> u64 {
        self.0.values().map(IdSet::len).sum()
    }
}

impl FromIterator<(LabelId, Part, IdSet)> for Replicas {
    fn from_iter<I: IntoIterator<Item = (LabelId, Part, IdSet)>>(sets: I) -> Self {
        let sets = sets.into_iter().filter(|(_, _, ids)| !ids.is_empty());
        Self(sets.map(|(label, part, ids)| ((label, part), ids)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_goes_on_after_any_key_whether_it_is_held_or_not() {
        let ids = ["-9223372036854775808", "-1", "0", "70000", "4294967296", "9000000000"];
        let ids = ids.into_iter().chain(["9223372036854775807", "a", "18446744073709551615"]);
        let key = |label, id| Vertex::new(LabelId(label), Id::parse(id)).key(Part::Properties);
        let all =
            Vec::from_iter((0..3).flat_map(|label| ids.clone().map(move |id| key(label, id))));
        for stride in 1..5 {
            let (held, mut replicas) = (all.iter().step_by(stride), Replicas::default());
            held.clone().for_each(|key| assert!(replicas.set(key, true)));
            for last in all.iter().map(Some).chain([None]) {
                let expected = held.clone().filter(|&key| Some(key) > last).cloned();
                assert!(replicas.after(last.cloned()).eq(expected), "{last:?}");
            }
            held.for_each(|key| assert!(replicas.set(key, false)));
            assert_eq!(replicas, Replicas::default());
        }
    }
}
