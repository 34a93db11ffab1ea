//! What the home of one state does for a repair.

use hopbound_graph::{ServerId, Vertex};
use hopbound_store::Result;

use super::marks::Mark;
use super::routes::{Link, Routes, Stage};
use crate::note::{Note, Spot, State};
use crate::replicas;
use crate::work::Work;

pub(super) struct Visit<'v, 'a, 's> {
    work: &'v mut Work<'a, 's>,
    routes: &'v Routes,
    at: u32,
    stage: &'v Stage,
    vertex: Vertex,
}

impl<'v, 'a, 's> Visit<'v, 'a, 's> {
    pub(super) fn new(
        work: &'v mut Work<'a, 's>,
        routes: &'v Routes,
        state: State,
    ) -> Result<Self> {
        let stage = routes.stage(state.stage)?;
        let vertex = Vertex { label: stage.label, id: state.id };
        Ok(Self { work, routes, at: state.stage, stage, vertex })
    }

    /// A state with no children needs none.
    fn mark(&mut self) -> Result<Mark> {
        match self.stage.children.is_empty() {
            true => Ok(Mark::default()),
            false => self.work.repairs.marks.get(
                self.work.edit,
                self.routes.epoch,
                self.at,
                &self.vertex,
            ),
        }
    }

    /// Such a state must get no mark, which would hold for its vertex if that were added again.
    fn is_gone(&self) -> Result<bool> {
        let properties = self.work.edit.properties(&self.vertex);
        self.work.or_default(properties.map(|found| found.is_none()))
    }

    fn set_mark(&mut self, mark: Mark) -> Result<()> {
        self.work.repairs.marks.set(self.work.edit, self.routes.epoch, self.at, &self.vertex, mark)
    }

    /// Hands `visit` each vertex at the other end of `link`, while it returns true.
    fn each_end(&self, link: Link, mut visit: impl FnMut(&Vertex) -> bool) -> Result<()> {
        let label = self.routes.stage(link.stage)?.label;
        let Some(list) = link.list else {
            visit(&self.vertex);
            return Ok(());
        };
        let list = self.vertex.key(list);
        // No query gets past a list that cannot be read, so none needs a repair there.
        let read = self.work.edit.each_neighbour(&list, |end| Ok(end.label != label || visit(end)));
        self.work.or_default(read)
    }

    fn ends(&self, link: Link) -> Result<Vec<Vertex>> {
        let mut ends = Vec::new();
        self.each_end(link, |end| {
            ends.push(end.clone());
            true
        })?;
        Ok(ends)
    }

    /// Provides for queries that come here at `spots`, and tells the children what follows from that.
    pub(super) fn arrive(&mut self, spots: &[Spot], is_new: bool) -> Result<()> {
        let mut mark = self.mark()?;
        if !is_new && !mark.is_awake {
            return Ok(());
        }
        let passes_as_new = is_new || mark.has_grown;
        let mut onward = self.run(spots, is_new, &mark)?;
        onward.retain(|&spot| mark.learn(spot, passes_as_new));
        if onward.is_empty() || self.is_gone()? {
            return Ok(());
        }
        self.set_mark(mark)?;
        for &link in &self.stage.children {
            if onward.iter().any(|&spot| self.matters_to(link, spot)) {
                for end in self.ends(link)? {
                    self.tell(link.stage, &end, &onward, passes_as_new)?;
                }
            }
        }
        Ok(())
    }

    fn matters_to(&self, child: Link, spot: Spot) -> bool {
        u16::from(spot.hops) < self.routes.stages[child.stage as usize].height
    }

    fn tell(&mut self, at: u32, child: &Vertex, spots: &[Spot], is_new: bool) -> Result<()> {
        let (stage, home) = (self.routes.stage(at)?, self.routes.home(child));
        let matters = |spot: &Spot| {
            u16::from(spot.hops) < stage.height
                && (!stage.children.is_empty() || (is_new && spot.server != home))
        };
        let spots = Vec::from_iter(spots.iter().copied().filter(matters));
        if !spots.is_empty() {
            let (epoch, state) = (self.routes.epoch, State { stage: at, id: child.id.clone() });
            self.work
                .post
                .send(self.work.home(child), Note::Demand { epoch, state, spots, is_new });
        }
        Ok(())
    }

    /// Grants what must be or had better be, and returns the spots at which the queries leave.
    /// A query that hops also counts as staying, since a later replica may make it stay.
    fn run(&mut self, spots: &[Spot], may_copy: bool, mark: &Mark) -> Result<Vec<Spot>> {
        let mut onward = Vec::new();
        for &spot in spots.iter().filter(|spot| u16::from(spot.hops) < self.stage.height) {
            onward.push(spot);
            if self.runs_on(spot.server, self.stage, &self.vertex) {
                continue;
            }
            let hop = spot
                .hops
                .checked_sub(1)
                .map(|hops| Spot { server: self.routes.home(&self.vertex), hops });
            match hop {
                Some(hop) if !may_copy || mark.knows(hop) || onward.contains(&hop) => {
                    onward.push(hop)
                }
                Some(hop) if !self.is_dear(hop)? => onward.push(hop),
                _ => {
                    for key in self.stage.reads.iter().map(|&part| self.vertex.key(part)) {
                        replicas::grant(self.work, self.routes.epoch, spot.server, key)?;
                    }
                }
            }
        }
        onward.retain(|&spot| self.stage.children.iter().any(|&link| self.matters_to(link, spot)));
        Ok(onward)
    }

    /// Either `server` or the home of `vertex` is this one.
    fn runs_on(&self, server: ServerId, stage: &Stage, vertex: &Vertex) -> bool {
        let holds = |&part| self.work.edit.holds(self.routes.epoch, server, &vertex.key(part));
        server == self.routes.home(vertex) || stage.reads.iter().all(holds)
    }

    /// Whether to copy this state rather than have queries hop here. To provide for a hop costs
    /// once and then serves every server, so this rents copies until they have cost as much.
    ///
    /// In an epoch that is yet to be served, the plan has provided for most hops, so only what is
    /// seen to be missing counts. Where there are capacities a copy can be refused, so none is chosen.
    fn is_dear(&self, hop: Spot) -> Result<bool> {
        let (edit, epoch) = (&*self.work.edit, self.routes.epoch);
        let is_served = epoch == edit.tally().epoch && !self.work.repairs.is_mending;
        // Of a vertex that is leaving, it is not known here what its next home holds.
        if edit.room(epoch).is_some() || hop.server != edit.server() || (!is_served && hop.hops > 0)
        {
            return Ok(false);
        }
        let holders =
            self.work.post.peers().filter(|&peer| self.runs_on(peer, self.stage, &self.vertex));
        let bytes = self.stage.reads.iter().map(|&part| edit.size(&self.vertex.key(part)));
        let (rent, mut price) = ((1 + holders.count()) as f64 * bytes.sum::<u64>() as f64, 0.0);
        for &link in self.stage.children.iter().filter(|&&link| self.matters_to(link, hop)) {
            let (child, likely) =
                (self.routes.stage(link.stage)?, &self.routes.prices[link.stage as usize]);
            self.each_end(link, |end| {
                price += match self.runs_on(hop.server, child, end) {
                    true if !is_served => 0.0,
                    true => likely.onward(hop.hops),
                    false => likely.onward(hop.hops) + likely.surcharge(hop.hops),
                };
                price <= rent
            })?;
        }
        Ok(price > rent)
    }

    /// The spots at which queries come here straight from their roots.
    pub(super) fn seeds(&self) -> Result<Vec<Spot>> {
        let (mut spots, servers) = (Vec::new(), self.work.post.log.servers().len());
        for &link in &self.stage.parents {
            let parent = self.routes.stage(link.stage)?;
            let Some(hops) = parent.root else { continue };
            self.each_end(link, |end| {
                let spot = Spot { server: self.routes.home(end), hops };
                spots.extend(
                    (self.routes.is_root(parent, end) && !spots.contains(&spot)).then_some(spot),
                );
                spots.len() < servers
            })?;
        }
        Ok(spots)
    }

    /// Sets out to learn every spot at which queries leave this state.
    pub(super) fn wake(&mut self) -> Result<()> {
        let mut mark = self.mark()?;
        if std::mem::replace(&mut mark.is_awake, true) || self.is_gone()? {
            return Ok(());
        }
        for spot in self.run(&self.seeds()?, false, &mark)? {
            mark.learn(spot, false);
        }
        self.set_mark(mark)?;
        for &link in &self.stage.parents {
            if self.routes.stage(link.stage)?.root.is_none() {
                for end in self.ends(link)? {
                    let (home, parent) =
                        (self.work.home(&end), State { stage: link.stage, id: end.id });
                    let child = State { stage: self.at, id: self.vertex.id.clone() };
                    self.work
                        .post
                        .send(home, Note::Ask { epoch: self.routes.epoch, parent, child });
                }
            }
        }
        Ok(())
    }

    /// Tells a child what is known now. It hears of the rest with the other children.
    pub(super) fn answer(&mut self, child: State) -> Result<()> {
        self.wake()?;
        let (label, spots) = (self.routes.stage(child.stage)?.label, self.mark()?.spots());
        self.tell(child.stage, &Vertex { label, id: child.id }, &spots, false)
    }

    /// Has a new child provide for all that is known. This state has been woken.
    pub(super) fn adopt(&mut self, stage: u32, child: &Vertex) -> Result<()> {
        let mut mark = self.mark()?;
        self.tell(stage, child, &mark.spots(), true)?;
        if !mark.is_awake || std::mem::replace(&mut mark.has_grown, true) {
            Ok(())
        } else {
            self.set_mark(mark)
        }
    }

    /// Whether a root other than `root`, with the same home, is soon found to lead here by `link`.
    /// Its queries have been provided for, and come at the same spot.
    pub(super) fn has_twin(&self, link: Link, root: &Vertex) -> Result<bool> {
        let (parent, home) = (self.routes.stage(link.stage)?, self.routes.home(root));
        let (mut is_found, mut tries) = (false, 0..4 * self.work.post.log.servers().len());
        if !self.stage.children.is_empty() {
            self.each_end(link, |end| {
                is_found = end != root
                    && self.routes.home(end) == home
                    && self.routes.is_root(parent, end);
                !is_found && tries.next().is_some()
            })?;
        }
        Ok(is_found)
    }
}
