//! Times IndraDB's RocksDB datastore and ours on one store each, through IndraDB's own `Database`.
//!
//! The argument is a file with an edge of two integers on each line. Without it the graph is generated.

use std::collections::BTreeSet;
use std::time::Instant;

use hopbound_graph::random::Random;
use indradb::{
    BulkInsertItem, Database, Datastore, Edge, Identifier, Query, QueryExt, QueryOutputValue,
    RocksdbDatastore, SpecificVertexQuery, Vertex, ijson,
};
use uuid::Uuid;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const ROUNDS: u64 = 5;
const ROOTS: usize = 2000;
const WRITES: u64 = 5000;
const BATCH: usize = 10_000;

/// Each of 100,000 vertices leads to 10 others, which are drawn with a skew.
fn generate() -> BTreeSet<(u64, u64)> {
    let mut random = Random::new(&[1]);
    let mut far = || {
        let most = random.below(100_000) + 1;
        random.below(most) as u64
    };
    (0..1_000_000).map(|edge| (edge / 10, far())).collect()
}

fn read(path: &str) -> Result<BTreeSet<(u64, u64)>> {
    let pair = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [from, to] => Ok((from.parse()?, to.parse()?)),
        _ => Err(format!("{line:?} is not two integers").into()),
    };
    std::fs::read_to_string(path)?.lines().filter(|line| !line.starts_with('#')).map(pair).collect()
}

/// Ids that are spread as IndraDB's own are, whose first bytes change fastest.
fn uuid(id: u64) -> Uuid {
    Uuid::from_u128(u128::from(id).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835))
}

fn name(text: &str) -> Identifier {
    Identifier::new(text).expect("a plain name")
}

/// Microseconds for each of `count` things that `work` does.
fn time(count: usize, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    work()?;
    Ok(began.elapsed().as_secs_f64() * 1e6 / count as f64)
}

fn load<D: Datastore>(db: Database<D>, items: &[BulkInsertItem]) -> Result<f64> {
    time(items.len(), || {
        items.chunks(BATCH).try_for_each(|batch| db.bulk_insert(batch.to_vec()))?;
        Ok(db.sync()?)
    })
}

fn ask<D: Datastore>(
    db: &Database<D>,
    queries: &[Query],
) -> Result<(f64, Vec<Vec<QueryOutputValue>>)> {
    let mut answers = Vec::with_capacity(queries.len());
    let micros = time(queries.len(), || {
        for query in queries {
            answers.push(db.get(query.clone())?);
        }
        Ok(())
    })?;
    Ok((micros, answers))
}

fn write<D: Datastore>(db: &Database<D>) -> Result<[f64; 3]> {
    let (ids, count) = (|| (0..WRITES).map(|id| uuid(u64::MAX - id)), WRITES as usize);
    let each = |write: &dyn Fn(Uuid) -> indradb::Result<()>| {
        time(count, || Ok(ids().try_for_each(write)?))
    };
    let next = |id: Uuid| uuid(u64::MAX - id.as_u128() as u64 % WRITES);
    Ok([
        each(&|id| db.create_vertex(&Vertex::with_id(id, name("person"))).map(drop))?,
        each(&|id| db.create_edge(&Edge::new(id, name("follows"), next(id))).map(drop))?,
        each(&|id| db.set_properties(SpecificVertexQuery::single(id), name("age"), &ijson!(7)))?,
    ])
}

fn row(what: &str, [theirs, ours]: [f64; 2]) {
    println!("| {what} | {theirs:.1} | {ours:.1} | {:.2}× |", theirs / ours);
}

fn main() -> Result<()> {
    let edges = std::env::args().nth(1).map_or_else(|| Ok(generate()), |path| read(&path))?;
    let ids = Vec::from_iter(BTreeSet::from_iter(edges.iter().flat_map(|&(from, to)| [from, to])));
    let vertex = |&id: &u64| BulkInsertItem::Vertex(Vertex::with_id(uuid(id), name("person")));
    let edge = |&(from, to): &(u64, u64)| {
        BulkInsertItem::Edge(Edge::new(uuid(from), name("follows"), uuid(to)))
    };
    let items = Vec::from_iter(ids.iter().map(vertex).chain(edges.iter().map(edge)));
    println!("{} vertices, {} edges\n", ids.len(), edges.len());
    println!(
        "| µs for each | IndraDB's RocksDB | Hopbound | speed-up |\n| --- | --- | --- | --- |"
    );

    let dir = tempfile::tempdir()?;
    let open_theirs = || RocksdbDatastore::new_db(dir.path().join("theirs"));
    let open_ours = |mebibytes: usize| {
        let mut options = hopbound_indradb::Options::default();
        options.store.memory_bytes = mebibytes << 20;
        hopbound_indradb::Datastore::open(dir.path().join("ours"), &options).map(Database::new)
    };
    row("item of a bulk insert", [load(open_theirs()?, &items)?, load(open_ours(256)?, &items)?]);

    let step = |query: SpecificVertexQuery| query.outbound()?.inbound()?.outbound();
    type Shape<'a> =
        (&'a str, usize, &'a dyn Fn(SpecificVertexQuery) -> indradb::ValidationResult<Query>);
    let shapes: [Shape<'_>; 5] = [
        ("2 steps, to vertices", 256, &|root| Ok(step(root)?.inbound()?.into())),
        ("2 steps, to vertices, in 32 MiB", 32, &|root| Ok(step(root)?.inbound()?.into())),
        ("2 steps, to edges", 256, &|root| Ok(step(root)?.into())),
        ("1 step, to vertices", 256, &|root| Ok(root.outbound()?.inbound()?.into())),
        ("a vertex", 256, &|root| Ok(root.into())),
    ];
    for (what, mebibytes, shape) in shapes {
        // Both are opened anew, so the first round has empty caches. Each round has other roots.
        let (theirs, ours, mut rounds) = (open_theirs()?, open_ours(mebibytes)?, Vec::new());
        let from = |&id: &u64| SpecificVertexQuery::single(uuid(id));
        for round in 0..=ROUNDS {
            let mut random = Random::new(&[2, round]);
            let queries = (0..ROOTS).map(|_| shape(from(random.pick(&ids))));
            let queries = queries.collect::<indradb::ValidationResult<Vec<_>>>()?;
            let (expected, got) = (ask(&theirs, &queries)?, ask(&ours, &queries)?);
            assert!(expected.1 == got.1, "the answers differ");
            rounds.push([expected.0, got.0]);
            // Then each has read every vertex and its edges once, as one that has served for a while.
            for id in ids.iter().filter(|_| round == 0) {
                theirs.get(from(id).outbound()?).and(ours.get(from(id).outbound()?))?;
            }
        }
        let first = rounds.remove(0);
        rounds.sort_by(|a, b| (a[0] / a[1]).total_cmp(&(b[0] / b[1])));
        row(what, rounds[rounds.len() / 2]);
        row("the same, just opened", first);
    }
    let (theirs, ours) = (write(&open_theirs()?)?, write(&open_ours(256)?)?);
    for (at, what) in
        ["`create_vertex`", "`create_edge`", "`set_properties`"].into_iter().enumerate()
    {
        row(what, [theirs[at], ours[at]]);
    }
    Ok(())
}
