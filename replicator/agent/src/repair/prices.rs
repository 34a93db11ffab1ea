//! What it is likely to cost to provide for a query at each stage, judged by a few of this server's
//! own vertices. Prices steer the choice between a copy and a hop, and no bound depends on them.

use hopbound_graph::{ID_BYTES, IdSet, Vertex};
use hopbound_store::{Edit, Result};

use super::routes::{Link, Routes, Stage};

const SAMPLES: usize = 32;
/// A list counts as no longer than this.
const LONGEST: usize = 4096;
/// How far costs are followed round a cycle.
const ROUNDS: usize = 8;

/// Those of one stage, in bytes.
#[derive(Clone, Default)]
pub(super) struct Price {
    /// Of copying one of its vertices, which may be here already.
    copy: f64,
    /// Of providing for that vertex's children, by the hops that are left.
    children: Vec<f64>,
}

impl Price {
    /// For a query that runs the stage where it is.
    pub(super) fn onward(&self, hops: u8) -> f64 {
        self.children.get(usize::from(hops)).copied().unwrap_or(0.0)
    }

    /// What comes on top of that for a query that finds the vertex elsewhere.
    pub(super) fn surcharge(&self, hops: u8) -> f64 {
        hops.checked_sub(1).map_or(self.copy, |fewer| self.copy.min(self.onward(fewer)))
    }
}

/// The mean of `measure` over some of the vertices of a stage, if this server has any.
fn mean(edit: &Edit<'_>, stage: &Stage, measure: impl Fn(&Vertex) -> f64) -> Option<f64> {
    let ids = edit.stock().get(stage.label.index()).map_or(&[][..], |own| &own.examples);
    let ids = ids.iter().step_by(ids.len().div_ceil(SAMPLES).max(1));
    let count = ids.len();
    let sum: f64 = ids.map(|id| measure(&Vertex::new(stage.label, id.clone()))).sum();
    (count > 0).then(|| sum / count as f64)
}

fn fan_out(edit: &Edit<'_>, routes: &Routes, stage: &Stage, link: Link) -> Result<f64> {
    let (Some(list), label) = (link.list, routes.stage(link.stage)?.label) else { return Ok(1.0) };
    let count = |vertex: &Vertex| {
        let (mut count, mut tries) = (0, 0..LONGEST);
        // A list that cannot be read counts as far as it can.
        _ = edit.each_neighbour(&vertex.key(list), |end| {
            count += u32::from(end.label == label);
            Ok(tries.next().is_some())
        });
        count.into()
    };
    Ok(mean(edit, stage, count).unwrap_or(1.0))
}

pub(super) fn estimate(edit: &mut Edit<'_>, routes: &Routes) -> Result<Vec<Price>> {
    let (held, peers) = (
        edit.held(routes.epoch).unwrap_or_default(),
        edit.layout().sharding.members().count() as u64 - 1,
    );
    let (mut prices, mut fan_outs) = (Vec::new(), Vec::new());
    for stage in &routes.stages {
        let own = edit.stock().get(stage.label.index()).map_or(0, |own| own.count);
        let mut copy = 0.0;
        for &part in stage.reads.iter().filter(|_| !stage.parents.is_empty()) {
            let bytes = mean(edit, stage, |vertex| edit.size(&vertex.key(part)) as f64);
            let here = held.ids(stage.label, part).map_or(0, IdSet::len) as f64;
            let lacking = 1.0 - here / (own * peers).max(1) as f64;
            copy += bytes.unwrap_or(2.0 * ID_BYTES as f64) * lacking.max(0.0);
        }
        let links = stage.children.iter().filter(|_| stage.root.is_none());
        fan_outs.push(
            links.map(|&link| fan_out(edit, routes, stage, link)).collect::<Result<Vec<_>>>()?,
        );
        prices.push(Price { copy, children: vec![0.0; stage.height.into()] });
    }
    for at in (0..ROUNDS).flat_map(|_| (0..fan_outs.len()).rev()) {
        for hops in (0..=u8::MAX).take(prices[at].children.len()) {
            let links = routes.stages[at].children.iter().zip(&fan_outs[at]);
            let costs = links.map(|(link, fan_out)| {
                let child = &prices[link.stage as usize];
                fan_out * (child.onward(hops) + child.surcharge(hops)).min(u64::MAX as f64)
            });
            prices[at].children[usize::from(hops)] = costs.sum();
        }
    }
    Ok(prices)
}
