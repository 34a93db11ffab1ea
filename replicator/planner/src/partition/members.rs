//! Shardings for other servers that stay close to an earlier one.

use std::cmp::Reverse;

use foldhash::HashMap;
use hopbound_graph::{Error, Graph, Progress, ServerId, Sharding};

use super::Numbering;
use super::rebalance::Rebalance;
use crate::problem::check_costs;
use crate::{Options, Result};

/// The homes of `old` for these `members`. A hash or a remainder stays one.
///
/// In a table, each new server gets a fair share of the bytes from the fullest, and the vertices of
/// a removed one go to the emptiest. Neighbours are kept together, and nothing else moves.
pub fn shard_among(
    graph: &Graph,
    old: &Sharding,
    members: &[ServerId],
    options: &Options,
    progress: &dyn Progress,
) -> Result<Sharding> {
    let shape = Sharding::hash(1)?.with_members(members)?;
    if !old.is_table() || shape.members().eq(old.members()) {
        return Ok(old.with_members(members)?);
    }
    check_costs(graph, &options.costs)?;
    progress.begin("moving homes", 0);
    let (numbering, members) = (Numbering::of(graph), Vec::from_iter(shape.members()));
    let newcomers = Vec::from_iter(shape.members().filter(|&server| !old.has(server)));
    let bytes = numbering.bytes(options);
    let rebalance = Rebalance::new(&numbering, (numbering.homes(old), &bytes), &members);
    numbering.table(&rebalance.run(&newcomers, options.seed)?, &shape)
}

/// The groups of vertices that `parts` makes, as a table for as many `members`. Each group goes
/// where the most of its bytes are under `old`, the largest such overlap first.
pub fn shard_like(
    graph: &Graph,
    parts: &Sharding,
    (old, members): (&Sharding, &[ServerId]),
    options: &Options,
) -> Result<Sharding> {
    let shape = Sharding::hash(1)?.with_members(members)?;
    let [groups, servers] = [parts, &shape].map(|sharding| sharding.members().count());
    if groups != servers {
        return Err(
            Error::Invalid(format!("there are {groups} parts for {servers} servers")).into()
        );
    }
    check_costs(graph, &options.costs)?;
    let (numbering, mut overlaps) = (Numbering::of(graph), HashMap::<_, u64>::default());
    let mut homes = numbering.homes(parts);
    for ((&part, home), bytes) in
        homes.iter().zip(numbering.homes(old)).zip(numbering.bytes(options))
    {
        *overlaps.entry((part, home)).or_default() += bytes;
    }
    let mut overlaps = Vec::from_iter(overlaps);
    overlaps.sort_unstable_by_key(|&(pair, bytes)| (Reverse(bytes), pair));
    let any = parts.members().flat_map(|part| shape.members().map(move |server| (part, server)));
    let (mut server_of, mut is_taken) = (HashMap::default(), vec![false; shape.servers().into()]);
    for (part, server) in overlaps.into_iter().map(|overlap| overlap.0).chain(any) {
        if shape.has(server) && !is_taken[usize::from(server)] && !server_of.contains_key(&part) {
            server_of.insert(part, server);
            is_taken[usize::from(server)] = true;
        }
    }
    homes.iter_mut().for_each(|home| *home = server_of[home]);
    numbering.table(&homes, &shape)
}
