//! Calls METIS within what it can bear.
//!
//! It wants each edge both ways, with no loops or repeats, and sums in 32 bits. If a part that it
//! still has to split runs out of vertices, it prints to standard output and leaves a poor result.
//! It would also take over SIGTERM and SIGABRT, which `metis_errors.c` prevents.

use hopbound_graph::{Error, Result, ServerId};
use metis::{Idx, option};
use parking_lot::Mutex;

/// METIS gets no more parts than leave so many vertices to each.
const VERTICES_EACH: usize = 8;
/// No vertex weighs more than one in so many of a part.
const HEAVIEST: u64 = 4;
/// What all vertices are scaled to weigh together, at most.
const TOTAL_WEIGHT: u64 = 1 << 29;
/// The most vertices, and the most that all ties may weigh.
const LARGEST: u64 = 1 << 30;

/// METIS draws from one generator for the whole process.
static TURN: Mutex<()> = Mutex::new(());

#[derive(Default)]
pub(super) struct Input {
    bytes: Vec<u64>,
    /// Where the neighbours of each vertex end.
    ends: Vec<Idx>,
    neighbours: Vec<Idx>,
    strengths: Vec<Idx>,
    total_strength: u64,
}

impl Input {
    /// Adds the next vertex and takes its `ties`: neighbours, each with a strength. The neighbour
    /// must get the same tie back.
    pub(super) fn add_vertex(&mut self, bytes: u64, ties: &mut Vec<(usize, u32)>) -> Result<()> {
        ties.retain(|tie| tie.0 != self.bytes.len());
        ties.sort_unstable();
        self.total_strength += ties.iter().map(|tie| u64::from(tie.1)).sum::<u64>();
        if self.total_strength.max(self.bytes.len() as u64) > LARGEST {
            let message =
                "the graph is too large for METIS, which counts in 32 bits; give a sharding file";
            return Err(Error::Invalid(message.into()));
        }
        for same in ties.chunk_by(|a, b| a.0 == b.0) {
            self.neighbours.push(same[0].0 as Idx);
            self.strengths.push(same.iter().map(|tie| tie.1 as Idx).sum());
        }
        ties.clear();
        self.bytes.push(bytes);
        self.ends.push(self.neighbours.len() as Idx);
        Ok(())
    }

    /// The home of each vertex.
    pub(super) fn partition(mut self, servers: ServerId, seed: u64) -> Result<Vec<ServerId>> {
        let (len, servers) = (self.bytes.len(), usize::from(servers));
        let (parts, mut found) = (servers.min(len / VERTICES_EACH), vec![0; len]);
        if parts > 1 {
            let failed = |cause: metis::Error| Error::Invalid(format!("METIS failed: {cause}"));
            let weights = weights(&self.bytes, parts as u64);
            self.ends.insert(0, 0);
            let graph = metis::Graph::new(1, parts as Idx, &self.ends, &self.neighbours);
            let graph = graph.map_err(|cause| failed(cause.into()))?.set_vwgt(&weights);
            let graph =
                graph.set_adjwgt(&self.strengths).set_option(option::Seed((seed % LARGEST) as Idx));
            let _turn = TURN.lock();
            graph.part_kway(&mut found).map_err(failed)?;
        }
        if parts < servers {
            // The few vertices are dealt out in even runs, part by part.
            let mut order = Vec::from_iter(0..len);
            order.sort_by_key(|&vertex| found[vertex]);
            for (rank, vertex) in order.into_iter().enumerate() {
                found[vertex] = (rank * servers.min(len) / len) as Idx;
            }
        }
        Ok(found.into_iter().map(|part| part as ServerId).collect())
    }
}

/// Weights from 1 up in proportion to `bytes`, but for those that are too heavy for a part.
fn weights(bytes: &[u64], parts: u64) -> Vec<Idx> {
    let total = |cap: u64| bytes.iter().map(|&bytes| bytes.clamp(1, cap)).sum::<u64>();
    let mut cap = u64::MAX;
    loop {
        match (total(cap) / (HEAVIEST * parts)).max(1) {
            lower if lower < cap => cap = lower,
            _ => break,
        }
    }
    let unit = total(cap).div_ceil(TOTAL_WEIGHT);
    bytes.iter().map(|&bytes| bytes.clamp(1, cap).div_ceil(unit) as Idx).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_within_metis_ends_only_that_call() {
        // Two edges that do not touch, of which METIS cannot make contiguous parts.
        let (ends, neighbours) = ([0, 1, 2, 3, 4], [1, 0, 3, 2]);
        let graph = || metis::Graph::new(1, 2, &ends, &neighbours).unwrap();
        let _turn = TURN.lock();
        // More often than calls can nest, so a call that stayed open would show.
        for _ in 0..10 {
            assert!(graph().set_option(option::Contig(true)).part_kway(&mut [0; 4]).is_err());
        }
        graph().part_kway(&mut [0; 4]).unwrap();
    }
}
