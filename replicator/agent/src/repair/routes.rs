//! The stages of an epoch's queries, with only those links on which a bound can be broken.

use std::sync::Arc;

use foldhash::HashMap;
use hopbound_graph::{Error, LabelId, Part, ServerId, Sharding, Vertex};
use hopbound_store::{Edit, Layout, Result};
use hopbound_workload::program::Program;
use hopbound_workload::{Output, Roots, Workload};

use super::prices::{self, Price};
use crate::journal::decode;

/// The way between two stages.
#[derive(Clone, Copy)]
pub(super) struct Link {
    /// The stage at its other end.
    pub(super) stage: u32,
    /// The list, at this end, of the vertices at the other. With none, the vertex is the same.
    pub(super) list: Option<Part>,
}

pub(super) struct Stage {
    pub(super) label: LabelId,
    pub(super) reads: Vec<Part>,
    /// The query's bound, if this is a stage at which it begins.
    pub(super) root: Option<u8>,
    /// The most hops that can come for it and after it. A query that has as many left needs nothing.
    pub(super) height: u16,
    pub(super) children: Vec<Link>,
    pub(super) parents: Vec<Link>,
}

pub(crate) struct Routes {
    pub(crate) epoch: u64,
    pub(crate) homes_epoch: u64,
    sharding: Arc<Sharding>,
    pub(super) stages: Vec<Stage>,
    /// One for each stage, or none.
    pub(super) prices: Vec<Price>,
    /// For a label's list, the stages that have it in a link, to a child or from a root.
    by_list: HashMap<(LabelId, Part), Vec<u32>>,
    roots: Option<Roots>,
}

impl Routes {
    pub(crate) fn new(epoch: u64, layout: &Layout) -> Result<Self> {
        let workload: Workload = decode(&layout.workload)?;
        let (roots, by_list) = (workload.roots().cloned(), HashMap::default());
        let (homes_epoch, sharding) = (layout.homes_epoch, layout.sharding.clone());
        let mut routes = Self {
            epoch,
            homes_epoch,
            sharding,
            stages: Vec::new(),
            prices: Vec::new(),
            by_list,
            roots,
        };
        for program in workload.compile(&layout.schema)? {
            // The bound of a trace is promised for its paths alone, and no write adds to those.
            if let Some(bound) =
                program.query.bound.filter(|_| program.query.output != Output::Host)
            {
                routes.add(layout, &program, bound);
            }
        }
        for (at, stage) in (0..).zip(&routes.stages) {
            let children = stage.children.iter().filter(|_| stage.root.is_none());
            let roots = stage
                .parents
                .iter()
                .filter(|link| routes.stages[link.stage as usize].root.is_some());
            for list in children.chain(roots).filter_map(|link| link.list) {
                let stages = routes.by_list.entry((stage.label, list)).or_default();
                stages.extend((stages.last() != Some(&at)).then_some(at));
            }
        }
        Ok(routes)
    }

    /// The same with the prices on this server.
    pub(crate) fn priced(self, edit: &mut Edit<'_>) -> Result<Self> {
        Ok(Self { prices: prices::estimate(edit, &self)?, ..self })
    }

    fn add(&mut self, layout: &Layout, program: &Program, bound: u8) {
        let (first, links, most) =
            (self.stages.len(), links(layout, program), u16::from(bound) + 1);
        let own = |at: usize| u16::from(!program.stages[at].reads.is_empty());
        let mut heights = Vec::from_iter((0..program.stages.len()).map(own));
        // For each stage, the most hops that can have been made when it runs.
        let (mut depths, mut has_changed) = (vec![0; heights.len()], true);
        while std::mem::take(&mut has_changed) {
            for &(parent, _, child) in &links {
                let height = most.min(own(parent) + heights[child]).max(heights[parent]);
                let depth = most.min(depths[parent] + own(child)).max(depths[child]);
                has_changed |= (height, depth) != (heights[parent], depths[child]);
                (heights[parent], depths[child]) = (height, depth);
            }
        }
        self.stages.extend(program.stages.iter().zip(&heights).map(|(stage, &height)| Stage {
            label: stage.label,
            reads: stage.reads.clone(),
            root: (stage.phase == 0).then_some(bound),
            height,
            children: Vec::new(),
            parents: Vec::new(),
        }));
        for (parent, list, child) in links {
            if heights[child] > 0 && depths[parent] + heights[child] >= most {
                let link = |at: usize, list| Link { stage: (first + at) as u32, list };
                self.stages[first + parent].children.push(link(child, list));
                self.stages[first + child].parents.push(link(parent, list.map(Part::reverse)));
            }
        }
    }

    /// Where this epoch's queries find a vertex. Until the epoch is served, another server can
    /// have its originals, and does its repairs.
    pub(crate) fn home(&self, vertex: &Vertex) -> ServerId {
        self.sharding.home(vertex.label, &vertex.id)
    }

    /// The stage at `at`, which may have come from a peer.
    pub(super) fn stage(&self, at: u32) -> Result<&Stage> {
        Ok(self.stages.get(at as usize).ok_or_else(|| Error::malformed("note"))?)
    }

    /// The stages for which a further neighbour in this list makes new paths.
    pub(super) fn concerned(&self, label: LabelId, list: Part) -> &[u32] {
        self.by_list.get(&(label, list)).map_or(&[], Vec::as_slice)
    }

    /// Whether the bound is promised for queries that begin at `stage` from `vertex`.
    pub(super) fn is_root(&self, stage: &Stage, vertex: &Vertex) -> bool {
        stage.root.is_some()
            && stage.label == vertex.label
            && self.roots.as_ref().is_none_or(|roots| roots.contains(vertex.label, &vertex.id))
    }

    /// The stages of `label` that a root leads to.
    pub(super) fn below_roots(&self, label: LabelId) -> impl Iterator<Item = u32> + '_ {
        let is_root = |link: &Link| self.stages[link.stage as usize].root.is_some();
        let stages = (0..).zip(&self.stages).filter(move |(_, stage)| stage.label == label);
        stages.filter(move |(_, stage)| stage.parents.iter().any(is_root)).map(|(at, _)| at)
    }
}

/// Each link as its parent, the parent's list, and its child.
fn links(layout: &Layout, program: &Program) -> Vec<(usize, Option<Part>, usize)> {
    let mut links = Vec::new();
    for (parent, stage) in program.stages.iter().enumerate() {
        for next in &stage.moves {
            links.extend(next.stay().map(|child| (parent, None, child.into())));
            for read in &next.lists {
                let Part::List(kind, direction) = read.part else { continue };
                let labels = layout.schema.edge_type(kind).neighbours(stage.label, direction);
                let children = labels.into_iter().filter_map(|label| next.target(label));
                links.extend(children.map(|child| (parent, Some(read.part), child.into())));
            }
        }
    }
    links
}
