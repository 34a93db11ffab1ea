//! Deals changes out to their homes, so that they take effect as if one after another.

use std::collections::BTreeMap;

use foldhash::HashSet;
use hopbound_graph::{Change, ServerId, Vertex};

use crate::Catalog;

/// The most bytes of changes in a round, unless one alone has more.
const MOST_BYTES: usize = 1 << 20;
/// The most changes in a round, which a server makes in one go.
const MOST_CHANGES: usize = 4096;

/// A round of changes, by their homes.
pub(super) type Shares = BTreeMap<ServerId, Vec<Change>>;

/// The first *round* of `changes`, which have been [checked](Change::check), and how many it takes.
/// In a round every home can work without regard to the others.
///
/// An edge reaches its far end by way of its owner's home. So that end is not set or deleted in the
/// same round, since it would be open which comes first. All other changes of different homes commute.
pub(super) fn first_round(catalog: &Catalog, changes: &[Change]) -> (Shares, usize) {
    let (mut round, mut bytes, mut count) = (Shares::new(), 0, 0);
    let (mut far_ends, mut altered) = (HashSet::default(), HashSet::default());
    let home = |vertex: &Vertex| catalog.sharding.home(vertex.label, &vertex.id);
    for change in changes.iter().take(MOST_CHANGES) {
        let (owner, far) = change.subject.owner(&catalog.schema);
        let clashes = match far {
            Some(far) if home(far) != home(owner) => {
                far_ends.insert(far);
                altered.contains(far)
            }
            None if !change.action.creates() => {
                altered.insert(owner);
                far_ends.contains(owner)
            }
            _ => false,
        };
        bytes += change.bytes();
        if clashes || (bytes > MOST_BYTES && count > 0) {
            break;
        }
        round.entry(home(owner)).or_default().push(change.clone());
        count += 1;
    }
    (round, count)
}
