//! A graph with a few hubs, many small vertices, and communities.

use std::path::Path;

use foldhash::HashSet;
use hopbound_graph::random::Random;
use hopbound_graph::{
    EdgeTypeId, Error, LabelId, Progress, Result, Schema, Sink, Source, Vertex, write_whole,
};

use super::output::Output;
use super::{heavy, skewed};
use crate::plain_schema;

/// A graph whose degrees follow a power law. As a [`Source`] it is undirected.
///
/// Vertices arrive one by one and link to earlier ones, the earliest most often. The ids are
/// shuffled, so they say nothing of a vertex's degree or community. No pair comes twice, and
/// every vertex has an edge.
#[derive(Debug, Clone)]
pub struct PowerLaw {
    vertices: u32,
    edges: u64,
    communities: usize,
    mixing: f64,
    seed: u64,
    schema: Schema,
}

impl PowerLaw {
    /// A graph of exactly this size, in which the share `mixing` of the edges ignores communities.
    pub fn new(
        vertices: u32,
        edges: u64,
        communities: u32,
        mixing: f64,
        seed: u64,
    ) -> Result<Self> {
        let (least, most) = (u64::from(vertices.saturating_sub(1)), pairs_among(vertices.into()));
        let fault = if vertices < 2 {
            "a graph needs at least 2 vertices".into()
        } else if !(least..=most).contains(&edges) {
            format!("{vertices} vertices take {least} to {most} edges, not {edges}")
        } else if !(1..=vertices).contains(&communities) {
            format!("{vertices} vertices form 1 to {vertices} communities, not {communities}")
        } else if !(0.0..=1.0).contains(&mixing) {
            format!("the mixing is a share from 0 to 1, not {mixing}")
        } else {
            let (communities, schema) =
                (communities as usize, plain_schema(Default::default(), true)?);
            return Ok(Self { vertices, edges, communities, mixing, seed, schema });
        };
        Err(Error::Invalid(fault))
    }

    /// Writes an edge list with the header `from,to`, gzipped if the name ends in `.gz`.
    pub fn write(&self, path: &Path, progress: &dyn Progress) -> Result<()> {
        write_whole(path, |draft| {
            let mut output = Output::create(draft, "from,to")?;
            self.each_edge(progress, |from, to| output.line(format_args!("{from},{to}")))?;
            output.finish()
        })
    }

    fn each_edge(
        &self,
        progress: &dyn Progress,
        mut emit: impl FnMut(u32, u32) -> Result<()>,
    ) -> Result<()> {
        const REPORT_EVERY: usize = 4096;

        let mut random = Random::new(&[self.seed]);
        let mut ids: Vec<u32> = (0..self.vertices).collect();
        random.shuffle(&mut ids);
        progress.begin("generating the graph", self.vertices.into());
        let mut left = self.edges;
        let mut linked = HashSet::default();
        for rank in 1..ids.len() {
            // Leave an edge for each later vertex, and no more than they can take.
            let later = (ids.len() - 1 - rank) as u64;
            let room_later = pairs_among(ids.len() as u64) - pairs_among(rank as u64 + 1);
            let wanted = 1 + heavy(&mut random, left as f64 / (later + 1) as f64 - 1.0) as u64;
            let quota = wanted
                .clamp(left.saturating_sub(room_later).max(1), (left - later).min(rank as u64));
            left -= quota;

            linked.clear();
            let mut misses = 0;
            while (linked.len() as u64) < quota {
                let other =
                    if misses < 8 { self.partner(rank, &mut random) } else { random.below(rank) };
                if linked.insert(other) {
                    misses = 0;
                    let (from, to) = if random.chance(0.5) { (rank, other) } else { (other, rank) };
                    emit(ids[from], ids[to])?;
                } else {
                    misses += 1;
                }
            }
            if rank % REPORT_EVERY == 0 {
                progress.advance(REPORT_EVERY as u64);
            }
        }
        Ok(())
    }

    /// An earlier vertex. A community is the ranks that leave the same remainder.
    fn partner(&self, rank: usize, random: &mut Random) -> usize {
        let elders = rank / self.communities;
        if elders == 0 || random.chance(self.mixing) {
            skewed(random, rank)
        } else {
            skewed(random, elders) * self.communities + rank % self.communities
        }
    }
}

fn pairs_among(vertices: u64) -> u64 {
    vertices * vertices.saturating_sub(1) / 2
}

impl Source for PowerLaw {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn scan(&self, sink: &mut dyn Sink, progress: &dyn Progress) -> Result<()> {
        let vertex = |id: u32| Vertex::new(LabelId(0), i64::from(id));
        self.each_edge(progress, |from, to| {
            sink.edge(EdgeTypeId(0), &vertex(from), &vertex(to), &[])
        })
    }
}
