//! Extends the replicas so that the bounds hold on the paths that new edges make.
//!
//! This is the planner's robust proof, run forwards and only where the graph has changed. A query
//! comes to a *state*, a stage and a vertex, at a *spot*: on some server, with some hops left. The
//! vertex's home provides for that, by a replica if no hop is left, and *demands* the same of the
//! state's children, for each spot at which the query can leave.
//!
//! A state that gains a child must know its spots, and nobody has stored those. So it *wakes*: it
//! reads its roots off its own lists, and asks its other parents, which wake in turn. A state wakes
//! once, and passes each spot on once, so the work follows the changes and not the graph.

mod marks;
mod prices;
mod routes;
mod visit;

use std::sync::Arc;

use hopbound_graph::{LabelId, MAX_SERVERS, PartKey, Vertex};
use hopbound_store::Result;

use crate::note::{Depth, Note, Spot, State};
use crate::work::Work;
use marks::Marks;
pub(crate) use routes::Routes;
use visit::Visit;

/// A state that has gained a child.
struct Growth {
    routes: Arc<Routes>,
    parent: State,
    child: (u32, Vertex),
    depth: Depth,
}

/// What one step has under way.
#[derive(Default)]
pub(crate) struct Repairs {
    marks: Marks,
    growths: Vec<Growth>,
    /// Whether the current epoch is being swept, after a restore.
    pub(crate) is_mending: bool,
}

/// Hears that `list` has just gained `neighbour`.
pub(crate) fn note_neighbour(
    work: &mut Work<'_, '_>,
    list: &PartKey,
    neighbour: &Vertex,
) -> Result<()> {
    for routes in work.tracks.all().iter() {
        for &at in routes.concerned(list.label, list.part) {
            let (stage, state) = (routes.stage(at)?, State { stage: at, id: list.id.clone() });
            for &link in stage.parents.iter().filter(|link| link.list == Some(list.part)) {
                let parent = routes.stage(link.stage)?;
                if let Some(hops) = parent.root.filter(|_| routes.is_root(parent, neighbour))
                    && !Visit::new(work, routes, state.clone())?.has_twin(link, neighbour)?
                {
                    let spots = vec![Spot { server: routes.home(neighbour), hops }];
                    let (epoch, state) = (routes.epoch, state.clone());
                    work.post
                        .send(work.post.server, Note::Demand { epoch, state, spots, is_new: true });
                }
            }
            // A root's new child sees the same edge in its own list.
            for link in stage.children.iter().filter(|link| link.list == Some(list.part)) {
                if stage.root.is_none() && routes.stage(link.stage)?.label == neighbour.label {
                    work.repairs.growths.push(Growth {
                        routes: routes.clone(),
                        parent: state.clone(),
                        child: (link.stage, neighbour.clone()),
                        depth: work.post.depth,
                    });
                }
            }
        }
    }
    Ok(())
}

/// Hears that `vertex` is being deleted.
pub(crate) fn forget(work: &mut Work<'_, '_>, vertex: &Vertex) {
    work.tracks.epochs().for_each(|epoch| work.repairs.marks.clear(epoch, vertex));
}

fn each_growth(
    work: &mut Work<'_, '_>,
    act: impl Fn(Visit<'_, '_, '_>, &Growth) -> Result<()>,
) -> Result<()> {
    let growths = std::mem::take(&mut work.repairs.growths);
    for growth in &growths {
        if work.tracks.epochs().any(|epoch| epoch == growth.routes.epoch) {
            work.post.depth = growth.depth;
            act(Visit::new(work, &growth.routes, growth.parent.clone())?, growth)?;
        }
    }
    work.repairs.growths = growths;
    Ok(())
}

/// Wakes the states that this step has given children.
pub(crate) fn wake_parents(work: &mut Work<'_, '_>) -> Result<()> {
    each_growth(work, |mut visit, _| visit.wake())
}

/// Has those children provide for what their parents know by now.
pub(crate) fn adopt_children(work: &mut Work<'_, '_>) -> Result<()> {
    each_growth(work, |mut visit, growth| visit.adopt(growth.child.0, &growth.child.1))
}

pub(crate) fn save(work: &mut Work<'_, '_>) {
    work.repairs.marks.save(work.edit);
}

pub(crate) fn take_ask(
    work: &mut Work<'_, '_>,
    epoch: u64,
    parent: State,
    child: State,
) -> Result<()> {
    let Some(routes) = work.tracks.track(work.edit, epoch)? else { return Ok(()) };
    Visit::new(work, &routes, parent)?.answer(child)
}

pub(crate) fn take_demand(
    work: &mut Work<'_, '_>,
    (epoch, state): (u64, State),
    spots: &[Spot],
    is_new: bool,
) -> Result<()> {
    if spots.iter().any(|spot| usize::from(spot.server) >= MAX_SERVERS) {
        return Err(hopbound_graph::Error::malformed("note").into());
    }
    let Some(routes) = work.tracks.track(work.edit, epoch)? else { return Ok(()) };
    Visit::new(work, &routes, state)?.arrive(spots, is_new)
}

/// Whether [`sweep`] has anything to do for the vertices of `label`.
pub(crate) fn sweeps(routes: &Routes, label: LabelId) -> bool {
    routes.below_roots(label).next().is_some()
}

/// Provides anew for all queries that come to `vertex` from their roots. Done for every vertex,
/// that makes any replicas fit the graph, and adds none to those that fit it.
pub(crate) fn sweep(work: &mut Work<'_, '_>, routes: &Routes, vertex: &Vertex) -> Result<()> {
    for stage in routes.below_roots(vertex.label) {
        let mut visit = Visit::new(work, routes, State { stage, id: vertex.id.clone() })?;
        visit.arrive(&visit.seeds()?, true)?;
    }
    Ok(())
}
