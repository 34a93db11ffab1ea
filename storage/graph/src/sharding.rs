//! The function from a vertex to its home.

use serde::{Deserialize, Serialize};

use crate::{Error, Graph, Id, IdTable, LabelId, Result};

/// A server's number, from 0.
pub type ServerId = u16;

/// The most servers that a cluster can have: the planner's widest set of servers.
pub const MAX_SERVERS: usize = 1024;

/// Gives every vertex, present or future, its home.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "(ServerId, Rule, Vec<ServerId>)")]
pub struct Sharding {
    /// The rule gives numbers below this.
    range: ServerId,
    rule: Rule,
    /// Those of them that no server has, ascending.
    vacant: Vec<ServerId>,
}

/// A vertex that a rule does not cover is placed by its hash.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
enum Rule {
    Hash,
    Modulo,
    /// For each label, its ids and the home of each.
    Table(Vec<(IdTable, Vec<ServerId>)>),
}

impl TryFrom<(ServerId, Rule, Vec<ServerId>)> for Sharding {
    type Error = Error;

    fn try_from((servers, rule, vacant): (ServerId, Rule, Vec<ServerId>)) -> Result<Self> {
        let whole = Self::new(servers.into(), rule)?;
        let is_sound = vacant.is_sorted_by(|a, b| a < b)
            && vacant.last() < Some(&servers)
            && vacant.len() < servers.into();
        is_sound.then_some(Self { vacant, ..whole }).ok_or_else(|| Error::malformed("sharding"))
    }
}

impl Sharding {
    fn new(servers: usize, rule: Rule) -> Result<Self> {
        if !(1..=MAX_SERVERS).contains(&servers) {
            return Err(Error::Invalid(format!(
                "a cluster has 1 to {MAX_SERVERS} servers, not {servers}"
            )));
        }
        let servers = servers as ServerId;
        if let Rule::Table(labels) = &rule {
            for (ids, homes) in labels {
                if ids.len() != homes.len() || homes.iter().any(|&home| home >= servers) {
                    return Err(Error::Invalid(format!(
                        "each vertex needs one home, from 0 to {}",
                        servers - 1
                    )));
                }
            }
        }
        Ok(Self { range: servers, rule, vacant: Vec::new() })
    }

    /// Homes by a consistent hash of the id: a further server takes its share, and nothing else
    /// moves. The label does not count, so a client can route an id without knowing it.
    pub fn hash(servers: usize) -> Result<Self> {
        Self::new(servers, Rule::Hash)
    }

    /// Homes by the remainder of an integer id, which is never negative.
    pub fn modulo(servers: usize) -> Result<Self> {
        Self::new(servers, Rule::Modulo)
    }

    /// The given `homes`: for each label of `graph`, that of each of its [vertices](Graph::vertices).
    ///
    /// ```
    /// use hopbound_graph::{Graph, Id, LabelId, Sharding, Silent, Stream};
    ///
    /// let graph = Graph::read(&Stream::of_edges(&[[30, 10], [10, 20]]), &Silent)?;
    /// let label = LabelId(0);
    /// let homes = graph.vertices(label).map(|vertex| u16::from(vertex.id > Id::Int(20)));
    /// let sharding = Sharding::table(2, &graph, vec![homes.collect()])?;
    /// assert_eq!([10, 20, 30].map(|id| sharding.home(label, &id.into())), [0, 0, 1]);
    /// # Ok::<(), hopbound_graph::Error>(())
    /// ```
    pub fn table(servers: usize, graph: &Graph, homes: Vec<Vec<ServerId>>) -> Result<Self> {
        let ids = graph.schema().labels().map(|(label, _)| graph.ids(label).clone());
        let homes = homes.into_iter().chain(std::iter::repeat_with(Vec::new));
        Self::new(servers, Rule::Table(ids.zip(homes).collect()))
    }

    /// The same rule for these `members`, whose numbers can have gaps. Under `hash`, only the
    /// vertices of servers that go and the shares of those that come get another home. A table
    /// keeps its homes, and the vertices of servers that go are placed by their hash.
    pub fn with_members(&self, members: &[ServerId]) -> Result<Self> {
        // The vertices of a vacant number have drawn again, and would all move if it left the range.
        let highest = members.iter().max().map(|last| self.vacant.last().unwrap_or(last).max(last));
        let mut new = Self::new(highest.map_or(0, |&last| usize::from(last) + 1), Rule::Hash)?;
        new.vacant = (0..new.range).filter(|server| !members.contains(server)).collect();
        let mut rule = self.rule.clone();
        if let Rule::Table(labels) = &mut rule {
            for (ids, homes) in labels {
                for (at, home) in homes.iter_mut().enumerate() {
                    if !new.has(*home) {
                        *home = new.by_hash(&ids.id(at));
                    }
                }
            }
        }
        Ok(Self { rule, ..new })
    }

    /// One more than the highest number of a server. It is their count, unless one has been removed.
    pub fn servers(&self) -> ServerId {
        (0..self.range).rfind(|&server| self.has(server)).map_or(0, |last| last + 1)
    }

    /// The servers, ascending. A server keeps its number when another is removed.
    pub fn members(&self) -> impl Iterator<Item = ServerId> + Clone + '_ {
        (0..self.range).filter(|&server| self.has(server))
    }

    /// Whether `server` is one of them.
    #[inline]
    pub fn has(&self, server: ServerId) -> bool {
        server < self.range && self.vacant.binary_search(&server).is_err()
    }

    /// Whether the homes are listed vertex by vertex.
    #[doc(hidden)]
    pub fn is_table(&self) -> bool {
        matches!(self.rule, Rule::Table(_))
    }

    /// Whether a table names this vertex. Only then can its home depend on its label.
    #[doc(hidden)]
    pub fn lists(&self, label: LabelId, id: &Id) -> bool {
        let Rule::Table(labels) = &self.rule else { return false };
        labels.get(label.index()).is_some_and(|(ids, _)| ids.number(id).is_some())
    }

    /// The home of a vertex.
    #[inline]
    pub fn home(&self, label: LabelId, id: &Id) -> ServerId {
        let by_rule = match (&self.rule, id) {
            (Rule::Modulo, Id::Int(int)) => Some(int.rem_euclid(self.range.into()) as ServerId),
            (Rule::Modulo, Id::Big(big)) => Some((big % u64::from(self.range)) as ServerId),
            (Rule::Table(labels), _) => {
                labels.get(label.index()).and_then(|(ids, homes)| Some(homes[ids.number(id)?]))
            }
            _ => None,
        };
        by_rule.filter(|&home| self.has(home)).unwrap_or_else(|| self.by_hash(id))
    }

    /// Draws until the number is not vacant. Each draw is consistent, so the outcome is.
    #[inline]
    fn by_hash(&self, id: &Id) -> ServerId {
        let mut key = id.stable_hash();
        loop {
            let home = jump(key, self.range);
            if self.has(home) {
                return home;
            }
            key = Id::Int(key.cast_signed()).stable_hash();
        }
    }
}

/// Jump consistent hashing (Lamping and Veach, arXiv 1406.2294). It must never change.
#[inline]
fn jump(mut key: u64, servers: ServerId) -> ServerId {
    let mut bucket = 0;
    if servers == 1 {
        return bucket;
    }
    loop {
        key = key.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
        let stride = f64::from(1u32 << 31) / f64::from((key >> 33) as u32 + 1);
        let next = f64::from(bucket + 1) * stride;
        if next >= f64::from(servers) {
            return bucket;
        }
        bucket = next as ServerId;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LABEL: LabelId = LabelId(0);

    /// The homes come from Python's `jump-consistent-hash` and `xxhash` packages.
    #[test]
    fn the_hash_never_changes() {
        let ids = ["0", "1", "-1", "206158430246", "alice", "67e55044-10b1-426f-9247-bb680e5fe0c8"];
        let homes =
            |servers| ids.map(|id| Sharding::hash(servers).unwrap().home(LABEL, &Id::parse(id)));
        assert_eq!(homes(6), [3, 3, 3, 0, 1, 3]);
        assert_eq!(homes(256), [146, 72, 143, 147, 235, 214]);
    }

    #[test]
    fn a_further_server_takes_its_share_and_nothing_else_moves() {
        for servers in [1, 2, 6, 255] {
            let before = Sharding::hash(servers).unwrap();
            let after = Sharding::hash(servers + 1).unwrap();
            let moved: Vec<_> = (0..200_000)
                .map(Id::Int)
                .filter(|id| before.home(LABEL, id) != after.home(LABEL, id))
                .collect();
            assert!(moved.iter().all(|id| usize::from(after.home(LABEL, id)) == servers));
            let share = moved.len() as f64 * (servers + 1) as f64 / 200_000.0;
            assert!((0.88..1.12).contains(&share), "{share} of a share moved");
        }
    }

    #[test]
    fn only_the_vertices_of_a_removed_server_move_and_they_spread_evenly() {
        let six = Sharding::hash(6).unwrap();
        let five = six.with_members(&[0, 1, 3, 4, 5]).unwrap();
        let four = five.with_members(&[0, 1, 3, 4]).unwrap();
        let three = four.with_members(&[0, 1, 4]).unwrap();
        let two = three.with_members(&[0, 1]).unwrap();
        assert_eq!((three.servers(), two.servers()), (5, 2));
        for (before, after, gone) in
            [(&six, &five, 2), (&five, &four, 5), (&four, &three, 3), (&three, &two, 4)]
        {
            let mut gains = [0.0f64; 6];
            for id in (0..120_000).map(Id::Int) {
                let (old, new) = (before.home(LABEL, &id), after.home(LABEL, &id));
                assert!(after.has(new) && (old == new) == (old != gone));
                gains[usize::from(new)] += f64::from(old != new);
            }
            let mean = gains.iter().sum::<f64>() / after.members().count() as f64;
            assert!(after.members().all(|at| (gains[usize::from(at)] / mean - 1.0).abs() < 0.06));
        }
        assert_eq!(four.with_members(&[0, 1, 2, 3, 4, 5]).unwrap(), six);
        assert!(six.with_members(&[]).is_err());
    }

    #[test]
    fn modulo_is_never_negative() {
        assert_eq!(Sharding::modulo(6).unwrap().home(LABEL, &Id::Int(-1)), 5);
        assert_eq!(Sharding::modulo(10).unwrap().home(LABEL, &Id::Big(u64::MAX - 1)), 4);
    }

    #[test]
    fn refuses_too_few_or_too_many_servers() {
        assert!(Sharding::hash(0).is_err() && Sharding::hash(MAX_SERVERS + 1).is_err());
    }
}
