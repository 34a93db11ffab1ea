//! The store beside bare RocksDB, and a hub beside an ordinary vertex, on generated graphs.
//!
//! Arguments choose among `lookups`, `hubs` and `load`.

use std::hint::black_box;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use hopbound::{Engine, Store, Workload};
use hopbound_benches::{in_turns, load, plan, power_law, run_chosen, shuffled, social, workload};
use hopbound_graph::{Id, LabelId, Root, Sharding, Silent, Source};
use hopbound_store::{Database, LoadOptions, Options, Place, rocksdb};
use hopbound_workload::{Query, Term};

const LABEL: LabelId = LabelId(0);
const FAMILIES: [&str; 2] = ["hopbound.originals", "hopbound.replicas"];

/// The database in `dir`, with room in RocksDB's cache for all its blocks.
fn bare(dir: &Path) -> Arc<rocksdb::DB> {
    let families = with_memory(1 << 30).column_families();
    Arc::new(rocksdb::DB::open_cf_descriptors(&Default::default(), dir, families).unwrap())
}

fn with_memory(bytes: usize) -> Options {
    let mut options = Options::default();
    options.memory_bytes = bytes;
    options
}

fn attach(db: &Arc<rocksdb::DB>, memory: usize) -> Store {
    Store::new(Database::attach(db.clone(), &with_memory(memory)).unwrap()).unwrap()
}

fn lookups(dir: &Path) {
    const KEYS: u32 = 100_000;
    const BATCH: usize = 64;
    let source = power_law(KEYS, 1_000_000);
    let plan = plan(&source, &workload("sample:10", None), &Sharding::hash(1).unwrap());
    drop(load(&source, &plan, 0, dir));
    let (db, part) = (bare(dir), source.schema().parts(LABEL)[1]);
    // The small cache holds about one part in a hundred, so nearly every lookup reads and evicts.
    let (large, small) = (attach(&db, 1 << 30), attach(&db, 500_000));
    let ids = || shuffled((0..KEYS.into()).map(Id::Int));
    let single = |store| {
        let mut next = ids();
        move || drop(black_box(Store::lookup(store, LABEL, &next(), part).unwrap()))
    };
    let batched = |store: &Store, next: &mut dyn FnMut() -> Id| {
        let ids: [Id; BATCH] = std::array::from_fn(|_| next());
        let places = ids.each_ref().map(|id| Place { label: LABEL, id, part });
        black_box(store.view().reader().parts(&places).unwrap());
    };
    let (family, options) = (db.cf_handle(FAMILIES[0]).unwrap(), rocksdb::ReadOptions::default());
    let (mut key, mut next) = (Vec::new(), ids());
    let get_pinned = &mut || {
        key.clear();
        key.extend([LABEL.0, part.code()].map(u16::to_be_bytes).as_flattened());
        next().write_key(&mut key);
        black_box(db.get_pinned_cf_opt(family, &key, &options).unwrap().unwrap());
    };
    let [bare, cached, uncached] =
        in_turns(KEYS as usize, [get_pinned, &mut single(&large), &mut single(&small)]);
    let (mut one, mut other) = (ids(), ids());
    let [lent, fetched] = in_turns(
        KEYS as usize / BATCH,
        [&mut || batched(&large, &mut one), &mut || batched(&small, &mut other)],
    );
    for (name, time) in [
        ("RocksDB's get_pinned", bare),
        ("a cached part", cached),
        ("an uncached part", uncached),
        ("a cached part, among 64", lent / BATCH as f64),
        ("an uncached part, among 64", fetched / BATCH as f64),
    ] {
        println!("{name}: {:.0} ns, {:.3}×", time * 1e9, time / bare);
    }

    let hot = || {
        let mut next = shuffled((0..BATCH as i64).map(Id::Int));
        (0..20_000).for_each(|_| batched(&large, &mut next));
    };
    let two = &mut || std::thread::scope(|scope| drop([scope.spawn(hot), scope.spawn(hot)]));
    let [one, two] = in_turns(1, [&mut { hot }, two]);
    println!("two threads on the same 64 parts: {:.2}× the lookups of one", 2.0 * one / two);
}

/// Vertex 0 has 5 million edges, and the next thousand have 50 each.
fn hubs(dir: &Path) {
    const EDGES: u64 = 5_000_000;
    let graph = dir.join("graph");
    std::fs::create_dir(&graph).unwrap();
    let table = |name| std::io::BufWriter::new(std::fs::File::create(graph.join(name)).unwrap());
    let (mut users, mut follows) = (table("User.csv"), table("User_follows_User.csv"));
    writeln!(users, "id,name").and_then(|()| writeln!(follows, "from,to")).unwrap();
    (0..=1000).for_each(|id| writeln!(users, "{id},user {id}").unwrap());
    let ordinary = (0..50_000).map(|at| (1 + at / 50, at * 99_991 % EDGES));
    for (from, to) in (1..=EDGES).map(|to| (0, to)).chain(ordinary) {
        writeln!(follows, "{from},{to}").unwrap();
    }
    drop((users, follows));

    let mut queries = workload("sample:25", None).queries().to_vec();
    queries.push(Query::new("name", []));
    queries[1].column("name", Term::property(Query::ROOT, "name"));
    let source = hopbound_import::open(&graph, &Default::default()).unwrap();
    let plan = plan(&*source, &Workload::new(queries).unwrap(), &Sharding::hash(1).unwrap());
    drop(load(&*source, &plan, 0, &dir.join("store")));
    let db = bare(&dir.join("store"));
    for (state, memory, calls) in [("cached", 256 << 20, 50_000), ("uncached", 0, 2000)] {
        let engine = &Engine::new(attach(&db, memory)).unwrap();
        for (query, rows) in [("name", 1), ("sample", 25)] {
            let from = |ids: std::ops::Range<i64>| {
                let (mut next, mut seeds) = (shuffled(ids.map(Root::from)), 0..);
                move || {
                    let answer = engine.query(query, &next(), seeds.next().unwrap()).unwrap();
                    assert_eq!(answer.rows.len(), rows);
                }
            };
            let [hub, plain] = in_turns(calls, [&mut from(0..1), &mut from(1..1001)]);
            let (micros, ratio) = ([hub, plain].map(|time| time * 1e6), hub / plain);
            println!(
                "{query}, {state}: {:.2} µs against {:.2} µs, {ratio:.2}×",
                micros[0], micros[1]
            );
        }
    }
}

/// How long it takes to write what the store in `from` holds to SST files, and to ingest them.
fn bare_load(from: &Path, dir: &Path) -> f64 {
    let (from, mut seconds) = (bare(from), 0.0);
    let mut table = rocksdb::BlockBasedOptions::default();
    table.set_index_type(rocksdb::BlockBasedIndexType::TwoLevelIndexSearch);
    let mut options = rocksdb::Options::default();
    options.set_block_based_table_factory(&table);
    options.set_compression_type(rocksdb::DBCompressionType::Lz4);
    options.create_if_missing(true);
    for family in FAMILIES {
        let (mut bytes, mut ends) = (Vec::new(), Vec::new());
        for entry in from.iterator_cf(from.cf_handle(family).unwrap(), rocksdb::IteratorMode::Start)
        {
            let (key, value) = entry.unwrap();
            ends.push([
                bytes.len(),
                bytes.len() + key.len(),
                bytes.len() + key.len() + value.len(),
            ]);
            bytes.extend_from_slice(&key);
            bytes.extend_from_slice(&value);
        }
        if ends.is_empty() {
            continue;
        }
        let scratch = tempfile::tempdir_in(dir).unwrap();
        let db = rocksdb::DB::open(&options, scratch.path().join("db")).unwrap();
        let (began, path) = (Instant::now(), scratch.path().join("all.sst"));
        let mut file = rocksdb::SstFileWriter::create(&options);
        file.open(&path).unwrap();
        ends.iter().for_each(|&[a, b, c]| file.put(&bytes[a..b], &bytes[b..c]).unwrap());
        file.finish().unwrap();
        let mut moving = rocksdb::IngestExternalFileOptions::default();
        moving.set_move_files(true);
        db.ingest_external_file_opts(&moving, vec![path]).unwrap();
        seconds += began.elapsed().as_secs_f64();
    }
    seconds
}

/// Loads the first `stores` of `servers` in one pass, three times, and keeps the least times.
fn compare_loads(source: &dyn Source, queries: &str, [stores, servers]: [u16; 2], dir: &Path) {
    let sharding = Sharding::hash(servers.into()).unwrap();
    let plan = plan(source, &workload(queries, (queries == "snb-short").then_some(1)), &sharding);
    let round = |_| {
        let scratch = tempfile::tempdir_in(dir).unwrap();
        let path = |server: u16| scratch.path().join(server.to_string());
        let create = |server| Database::create(&path(server), &Options::default()).unwrap();
        let (mut databases, began) = (Vec::from_iter((0..stores).map(create)), Instant::now());
        let targets = (0..).zip(&mut databases);
        hopbound::load(source, &plan, targets, &LoadOptions::default(), &Silent).unwrap();
        let ours = began.elapsed().as_secs_f64();
        drop(databases);
        [ours, (0..stores).map(|server| bare_load(&path(server), dir)).sum()]
    };
    let [ours, bare] = (0..3).map(round).reduce(|a, b| [a[0].min(b[0]), a[1].min(b[1])]).unwrap();
    println!(
        "  {stores} of {servers} stores: {ours:.2} s against {bare:.2} s, {:.2}×",
        ours / bare
    );
}

fn loads(dir: &Path) {
    let file = dir.join("edges.csv");
    power_law(1_900_000, 21_000_000).write(&file, &Silent).unwrap();
    let edges = hopbound_import::open(&file, &Default::default()).unwrap();
    for (name, source, queries) in [
        ("21M edges in a CSV file", edges, "sample:25,10,10"),
        ("the tables of 10,000 persons", social(10_000, dir), "snb-short"),
    ] {
        println!("{name}:");
        [[1, 1], [6, 6], [1, 6]]
            .into_iter()
            .for_each(|case| compare_loads(&*source, queries, case, dir));
    }
}

fn main() {
    run_chosen(&[("lookups", lookups), ("hubs", hubs), ("load", loads)]);
}
