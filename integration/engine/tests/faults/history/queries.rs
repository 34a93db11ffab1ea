//! Answers and hops.
//!
//! A query is no snapshot, so the model has no answer for one that reads parts in flux. Each of those
//! parts is checked in its store. Any other answer must be the model's, whatever goes on elsewhere.

use std::collections::BTreeSet;
use std::time::Instant;

use hopbound_graph::{Direction, Part, PartKey, Source, Value, Vertex};
use hopbound_rpc::Answer;
use hopbound_testkit::answer;
use hopbound_workload::{Follow, Query};

use super::{History, Tick};

/// A query that has begun.
pub(crate) struct Read {
    pub(crate) query: Query,
    pub(crate) root: Vertex,
    pub(crate) seed: u64,
    /// Whether it reads its root from a replica.
    pub(crate) is_degraded: bool,
    pub(crate) began: Tick,
    pub(crate) began_at: Instant,
}

fn sorted(rows: &[Vec<Value<'_>>]) -> Vec<String> {
    // A long text is known by its length.
    let cell = |value: &Value<'_>| match value {
        Value::Text(text) if text.len() > 100 => format!("{} bytes", text.len()),
        other => format!("{other:?}"),
    };
    let mut rows =
        Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.iter().map(cell)).join(", ")));
    rows.sort();
    rows
}

impl History {
    /// Whether no write has been under way since `read` began.
    fn is_settled_for(&self, read: &Read) -> bool {
        self.settled_since.is_some_and(|since| since <= read.began)
    }

    /// Also: a root's own parts are always originals, and a degraded answer differs in its root alone.
    pub(crate) fn a_query_sees_each_write_that_has_reached_its_parts(
        &mut self,
        read: &Read,
        got: &Answer,
    ) {
        if self.is_settled_for(read) {
            self.seen.insert("an answer while writes are settled");
        } else if self.mend.is_none() && self.reads_only_stable_parts(read) {
            self.seen.insert("an answer while writes are under way");
            if self.parts[&read.root.key(Part::Properties)].has_lagged_since(read.began) {
                self.seen.insert("an answer from a root whose replica is behind");
            }
        } else {
            return;
        }
        if read.is_degraded {
            self.seen.insert("a degraded answer");
        }
        let Read { query, root, seed, .. } = read;
        let expected = answer(&self.model, query, root, *seed);
        assert_eq!(sorted(&got.rows.values().unwrap()), sorted(&expected), "{root:?} {query:?}");
    }

    /// For a query that has made more hops than its plan promises.
    pub(crate) fn after_a_wait_a_query_keeps_its_bound(&self, read: &Read, hops: u32) {
        let Read { root, query, .. } = read;
        let may_pass_over_replicas = self.max_staleness.is_some() || !self.damaged.is_empty();
        assert!(
            !self.is_settled_for(read) || may_pass_over_replicas,
            "{hops} hops: {root:?} {query:?}"
        );
    }

    /// Whether the part has been as in the model since `read` began, wherever that can have read it.
    fn is_stable(&self, key: &PartKey, read: &Read, is_original: bool) -> bool {
        let part = &self.parts[key];
        let is_older_than_limit = self
            .max_staleness
            .is_some_and(|limit| part.last_change() <= self.tick_before(read.began_at - limit));
        let are_replicas_equal = !self.damaged.contains(key) && !part.has_lagged_since(read.began);
        part.last_change() <= read.began
            && !self.lagging_lists.contains(key)
            && (is_original || is_older_than_limit || are_replicas_equal)
    }

    /// Whether that holds for all that `read` would read if it followed every neighbour.
    fn reads_only_stable_parts(&self, read: &Read) -> bool {
        let is_at_home = !read.is_degraded;
        if !self.is_stable(&read.root.key(Part::Properties), read, is_at_home) {
            return false;
        }
        let mut layers = vec![BTreeSet::from([read.root.clone()])];
        for step in &read.query.steps {
            let repeats = step.follow.repeat.is_some();
            let is_original = is_at_home && step.parent == 0 && !repeats;
            let mut front = layers[step.parent].clone();
            let mut reached = if repeats { front.clone() } else { BTreeSet::new() };
            while let Some(vertex) = front.pop_first() {
                for key in self.lists(&vertex, &step.follow) {
                    if !self.is_stable(&key, read, is_original) {
                        return false;
                    }
                    for neighbour in self.parts[&key].original.iter().flat_map(|state| state.keys())
                    {
                        if reached.insert(neighbour.clone()) && repeats {
                            front.insert(neighbour.clone());
                        }
                    }
                }
            }
            let is_there = |vertex: &Vertex| {
                self.model.vertices.contains_key(vertex)
                    && self.is_stable(&vertex.key(Part::Properties), read, false)
            };
            if !reached.iter().all(is_there) {
                return false;
            }
            layers.push(reached);
        }
        true
    }

    /// The lists of `vertex` that `follow` reads.
    fn lists(&self, vertex: &Vertex, follow: &Follow) -> Vec<PartKey> {
        let schema = self.model.schema();
        let is_followed = |part: &Part| {
            let Part::List(kind, direction) = *part else { return false };
            (follow.edge_types.is_empty()
                || follow.edge_types.contains(&schema.edge_type(kind).name))
                && (direction == follow.direction
                    || [direction, follow.direction].contains(&Direction::Both))
        };
        schema
            .parts(vertex.label)
            .into_iter()
            .filter(is_followed)
            .map(|part| vertex.key(part))
            .collect()
    }
}
