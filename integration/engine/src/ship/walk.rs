//! Goes through the stages of a walk, and finds the parts that they read.
//!
//! A stage reads a vertex's properties and its picks' lists, and runs wherever those are held. That
//! is the planner's rule, so a walk keeps the bound of a planned query whose steps read the same.

use std::iter::once;

use foldhash::HashSet;
use hopbound_graph::{Cell, Cells, ListWriter, Part, Value, Vertex};
use hopbound_rpc::Result;
use hopbound_rpc::shipment::{Choice, Pick, Stage};
use hopbound_store::Place;

use super::Job;

/// An edge's neighbour, and the cells of its properties.
type Picked = (Vertex, Vec<u8>);

fn begins_with(properties: Cells<'_>, first: Option<&[u8]>) -> hopbound_graph::Result<bool> {
    first.map_or(Ok(true), |first| Ok(properties.get(0)?.bytes() == first))
}

/// Keeps the first `most` of `edges` in the order of their first property. Ties stay as they are.
fn keep_first(edges: &mut Vec<Picked>, most: usize) {
    fn first(edge: &Picked) -> Value<'_> {
        let value = Cells::new(&edge.1).get(0).and_then(Cell::value);
        value.unwrap_or(Value::Null)
    }
    edges.sort_by(|a, b| first(a).order(&first(b)));
    edges.truncate(most);
}

impl Job<'_> {
    /// Returns the tasks whose parts are not here.
    pub(super) fn walk(
        &mut self,
        stages: &[Stage],
        mut tasks: Vec<(Vertex, u32)>,
    ) -> Result<Vec<(Vertex, u32)>> {
        let lists = |stage: &Stage| Vec::from_iter(stage.picks.iter().map(|pick| pick.list));
        let reads = |stage| Vec::from_iter(once(Part::Properties).chain(lists(stage)));
        let reads = Vec::from_iter(stages.iter().map(reads));
        let (mut known, mut rest) = (HashSet::default(), Vec::new());
        while let Some(task) = tasks.pop() {
            let (vertex, at) = &task;
            let Some(stage) = stages.get(*at as usize) else { continue };
            if !known.insert(task.clone()) {
                continue;
            } else if !self.holds(vertex, &reads[*at as usize]) {
                self.spend(0)?;
                rest.push(task);
                continue;
            }
            let key = vertex.key(Part::Properties);
            let properties = self.whole(&key)?;
            let goes_on = properties.as_deref().is_some_and(|cells| {
                begins_with(Cells::new(cells), stage.first.as_deref()).unwrap_or(true)
            });
            self.find(key, Choice::All, properties)?;
            for (position, pick) in (0..).zip(&stage.picks).filter(|_| goes_on) {
                let (mut writer, mut bytes) = (ListWriter::default(), Vec::new());
                let edges = self.pick(vertex, pick)?;
                for (count, (neighbour, properties)) in edges.into_iter().enumerate() {
                    tasks.extend(
                        (count < pick.onward as usize).then(|| (neighbour.clone(), at + 1)),
                    );
                    writer.push(neighbour, &properties);
                }
                writer.finish(&mut bytes);
                self.find(vertex.key(pick.list), Choice::Picked(*at, position), Some(bytes))?;
            }
        }
        Ok(rest)
    }

    fn pick(&mut self, vertex: &Vertex, pick: &Pick) -> Result<Vec<Picked>> {
        let (most, first, mut edges) = (pick.most as usize, pick.first.as_deref(), Vec::new());
        let place = Place { label: vertex.label, id: &vertex.id, part: pick.list };
        let found = self.view.each_edge(place, None, |edge| {
            if begins_with(edge.properties, first)? {
                edges.push((edge.neighbour, edge.properties.bytes().to_vec()));
            }
            // A hub is never in memory whole for the sake of a few edges.
            if edges.len() > most.saturating_mul(2).max(1024) {
                keep_first(&mut edges, most);
            }
            Ok(first.is_none() || edges.len() < most)
        });
        self.held(found)?;
        self.check_time()?;
        match first {
            Some(_) => edges.truncate(most),
            None => keep_first(&mut edges, most),
        }
        Ok(edges)
    }
}
