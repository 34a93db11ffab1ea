//! Where everything was before the homes changed.

use hopbound_graph::{LabelId, ServerId};

use crate::problem::Problem;
use crate::servers::ServerSet;

/// A replica that has to be copied costs one part in so many more than one that is in place. The
/// best plan at those prices is at most that part larger than the smallest, however often homes
/// have changed.
pub(crate) const SURCHARGE: u64 = 8;

pub(crate) struct Past<S> {
    /// By unit and vertex, the home and the servers that had a replica.
    pub(crate) holders: Vec<Vec<S>>,
    /// By label and vertex, whether the home is another now.
    moved: Vec<Vec<bool>>,
}

impl<S: ServerSet> Past<S> {
    pub(crate) fn new(holders: Vec<Vec<S>>, homes: Vec<Vec<ServerId>>, now: &Problem<'_>) -> Self {
        let moved = now.graph.schema().labels().zip(homes).map(|((label, _), homes)| {
            homes.iter().zip(now.homes(label)).map(|(before, now)| before != now).collect()
        });
        Self { holders, moved: moved.collect() }
    }

    pub(crate) fn moved(&self, label: LabelId) -> &[bool] {
        &self.moved[label.index()]
    }
}
