//! Loading and looking up, through the public API.

mod edits;
mod shifts;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use hopbound_graph::random::Random;
use hopbound_graph::{
    Cells, Direction, EdgeType, EdgeTypeId, Graph, Id, Label, LabelId, List, Part, Progress,
    Replicas, Schema, Sharding, Silent, Sink, Source, Value, Vertex,
};
use hopbound_store::rocksdb::{self, DBWithThreadMode, MultiThreaded, SingleThreaded};
use hopbound_store::{
    Database, Error, Layout, LoadOptions, Lookup, Options, Place, Result, Share, Store, Stored,
    Target, load,
};
use tempfile::tempdir;

const LABEL: LabelId = LabelId(0);
const OUT: Part = Part::List(EdgeTypeId(0), Direction::Out);
const IN: Part = Part::List(EdgeTypeId(0), Direction::In);

/// Vertices 0 to `size`, of which each but the last has a name, and edges to the next and the last.
struct Fan {
    schema: Schema,
    size: i64,
}

fn fan(size: i64) -> Fan {
    let label = Label { name: "A".into(), properties: vec!["name".into()] };
    let edge = EdgeType {
        name: "e".into(),
        properties: vec![],
        symmetric: false,
        ends: [(LABEL, LABEL)].into(),
    };
    Fan { schema: Schema::new(vec![label], vec![edge]).unwrap(), size }
}

impl Source for Fan {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn scan(&self, sink: &mut dyn Sink, _: &dyn Progress) -> hopbound_graph::Result<()> {
        for id in (0..self.size).rev() {
            let vertex = Vertex::new(LABEL, id);
            sink.vertex(&vertex, &[Value::Text(&format!("v{id}"))])?;
            for to in [self.size, id + 1, self.size] {
                sink.edge(EdgeTypeId(0), &vertex, &Vertex::new(LABEL, to), &[])?;
            }
        }
        Ok(())
    }
}

fn layout(graph: &Fan) -> Layout {
    Layout {
        homes_epoch: 0,
        addresses: Vec::new(),
        plan: 1,
        fingerprint: Graph::read(graph, &Silent).unwrap().fingerprint(),
        schema: graph.schema.clone(),
        sharding: Arc::new(Sharding::modulo(2).unwrap()),
        capacity: Vec::new(),
        workload: Vec::new(),
    }
}

/// Loads server 0 or 1 of 2, with the lists of edges that leave `copied` as replicas.
fn fill(
    database: &mut Database,
    graph: &Fan,
    server: u16,
    copied: &[i64],
    options: &LoadOptions,
) -> Result<()> {
    let replicas =
        Replicas::from_iter([(LABEL, OUT, copied.iter().map(|&id| Id::Int(id)).collect())]);
    let mut all = [Replicas::default(), Replicas::default()];
    all[usize::from(server)] = replicas;
    let share = &Share::split(&layout(graph), &all, &[server], None)[0];
    let target = Target { database, server, share, bytes: [0; 2] };
    load(graph, &layout(graph), &mut [target], options, &Silent)
}

fn create(dir: &Path) -> Database {
    Database::create(dir, &Options::default()).unwrap()
}

fn describe(store: &Store, id: i64, part: Part) -> String {
    let contents = |bytes: &[u8]| match part {
        Part::Properties => {
            Cells::new(bytes).values().unwrap().iter().map(Value::to_string).collect::<Vec<_>>()
        }
        _ => List::new(bytes)
            .unwrap()
            .iter()
            .map(|edge| edge.unwrap().neighbour.id.to_string())
            .collect(),
    };
    match store.lookup(LABEL, &Id::Int(id), part).unwrap() {
        Lookup::Original(bytes) => format!("original [{}]", contents(&bytes).join(" ")),
        Lookup::Replica(bytes) => format!("replica [{}]", contents(&bytes).join(" ")),
        other => format!("{other:?}"),
    }
}

#[test]
fn a_lookup_has_four_answers_whether_sorted_in_memory_or_on_disk() {
    for sort_bytes in [1 << 20, 100] {
        let dir = tempdir().unwrap();
        let mut options = LoadOptions::default();
        options.sort_bytes = sort_bytes;
        fill(&mut create(dir.path()), &fan(6), 0, &[3], &options).unwrap();
        let store = Store::open(dir.path(), 0, &Options::default()).unwrap();
        for _cached in [false, true] {
            assert_eq!(describe(&store, 2, Part::Properties), "original [v2]");
            assert_eq!(describe(&store, 6, IN), "original [0 1 2 3 4 5]");
            assert_eq!(describe(&store, 6, OUT), "original []");
            assert_eq!(describe(&store, 6, Part::Properties), "original []");
            assert_eq!(describe(&store, 3, OUT), "replica [4 6]");
            assert_eq!(describe(&store, 3, IN), "Remote(1)");
            assert_eq!(describe(&store, 8, OUT), "Absent");
        }
        assert_eq!(
            [&[OUT][..], &[OUT, IN]].map(|parts| store.remote(LABEL, &Id::Int(3), parts)),
            [None, Some(1)]
        );
        assert_eq!(store.manifest().stock[0].count, 4);
    }
}

#[test]
fn the_cache_keeps_to_its_budget() {
    let dir = tempdir().unwrap();
    fill(&mut create(dir.path()), &fan(20_000), 0, &[], &LoadOptions::default()).unwrap();
    let mut options = Options::default();
    options.memory_bytes = 200_000;
    let store = Store::open(dir.path(), 0, &options).unwrap();
    for id in (0..20_000).step_by(2) {
        assert_eq!(describe(&store, id, Part::Properties), format!("original [v{id}]"));
    }
    assert!((10_000..100_000).contains(&store.cached_bytes()), "{}", store.cached_bytes());
}

#[test]
fn a_long_list_reads_the_same_whole_and_in_pieces_and_a_few_edges_cost_few() {
    const SIZE: i64 = 100_000;
    let dir = tempdir().unwrap();
    fill(&mut create(dir.path()), &fan(SIZE), 0, &[], &LoadOptions::default()).unwrap();
    for memory_bytes in [0, 64 << 20] {
        let mut options = Options::default();
        options.memory_bytes = memory_bytes;
        let store = Store::open(dir.path(), 0, &options).unwrap();
        let view = store.view();
        let (reader, place) = (view.reader(), Place { label: LABEL, id: &Id::Int(SIZE), part: IN });
        let [Lookup::Original(Stored::Long(directory))] = reader.parts(&[place]).unwrap()[..]
        else {
            panic!("the list is not in pieces")
        };
        let positions = [0, 1, 30_000, 45_678, SIZE as usize - 1];
        let numbers = positions.map(|at| directory.piece_of(at));
        let lists = reader.pieces(place, directory, &numbers).unwrap();
        for ((list, piece), at) in lists.zip(numbers).zip(positions) {
            let edge = list.unwrap().get(at - directory.span(piece).start).unwrap();
            assert_eq!(edge.neighbour.id, Id::Int(at as i64));
        }
        assert!(store.cached_bytes() < 70_000, "{}", store.cached_bytes());
        let all = Vec::from_iter((0..SIZE).map(|id| id.to_string())).join(" ");
        assert!(describe(&store, SIZE, IN) == format!("original [{all}]"));
    }
}

#[test]
fn a_batch_finds_what_single_lookups_do() {
    let dir = tempdir().unwrap();
    fill(&mut create(dir.path()), &fan(40), 0, &[3, 5, 7, 9, 21], &LoadOptions::default()).unwrap();
    let ids = Vec::from_iter((0..45).chain(0..9).rev().map(Id::Int));
    let parts = [Part::Properties, OUT, IN];
    let places = || ids.iter().flat_map(|id| parts.map(|part| Place { label: LABEL, id, part }));
    for memory_bytes in [0, 8_000, 1 << 20] {
        let mut options = Options::default();
        options.memory_bytes = memory_bytes;
        let store = Store::open(dir.path(), 0, &options).unwrap();
        let view = store.view();
        let reader = view.reader();
        for (place, found) in places().zip(reader.parts(&Vec::from_iter(places())).unwrap()) {
            let expected = store.lookup(LABEL, place.id, place.part).unwrap();
            let expected = match &expected {
                Lookup::Original(bytes) => Lookup::Original(Stored::Whole(bytes)),
                Lookup::Replica(bytes) => Lookup::Replica(Stored::Whole(bytes)),
                Lookup::Absent => Lookup::Absent,
                Lookup::Remote(home) => Lookup::Remote(*home),
            };
            assert_eq!(found, expected, "{place:?}");
        }
    }
}

/// Edges that come in bulk, one by one, with a property, or with a null, between ids of all kinds.
struct Mixed(Schema, Vec<(Vertex, Vertex, u8)>);

impl Source for Mixed {
    fn schema(&self) -> &Schema {
        &self.0
    }

    fn scan(&self, sink: &mut dyn Sink, _: &dyn Progress) -> hopbound_graph::Result<()> {
        self.1.iter().try_for_each(|(from, to, way)| match (&from.id, &to.id, way) {
            (&Id::Int(a), &Id::Int(b), 0) => {
                sink.pairs(EdgeTypeId(0), [from.label, to.label], &[[a, b]])
            }
            (.., 0 | 1) => sink.edge(EdgeTypeId(0), from, to, &[]),
            (.., 2) => sink.edge(EdgeTypeId(0), from, to, &[Value::Null]),
            _ => sink.edge(EdgeTypeId(0), from, to, &[Value::Bool(true)]),
        })
    }
}

#[test]
fn a_list_has_each_edge_once_and_in_order_however_its_edges_came() {
    let labels = ["A", "B"].map(|name| Label { name: name.into(), properties: vec![] });
    let ends = [(LABEL, LABEL), (LABEL, LabelId(1))].into();
    let edge = EdgeType { name: "e".into(), properties: vec!["w".into()], symmetric: false, ends };
    let schema = Schema::new(labels.into(), vec![edge]).unwrap();
    let ids = ["0", "7", "4294967295", "4294967296", "-1", "-9223372036854775808", "x", "xy"];
    for seed in 0..12 {
        let mut random = Random::new(&[seed]);
        let (known, ways) = (&ids[..6 + seed as usize % 3], 2 + seed as usize / 3 % 3);
        let edges = (0..150).map(|_| {
            let [from, to] = [0, random.below(2) as u16]
                .map(|label| Vertex::new(LabelId(label), Id::parse(random.pick::<&str>(known))));
            (from, to, random.below(ways) as u8)
        });
        let graph = Mixed(schema.clone(), edges.collect());
        let layout = Layout {
            fingerprint: Graph::read(&graph, &Silent).unwrap().fingerprint(),
            schema: schema.clone(),
            sharding: Arc::new(Sharding::hash(1).unwrap()),
            ..layout(&fan(1))
        };
        let (dir, mut options) = (tempdir().unwrap(), LoadOptions::default());
        options.sort_bytes = [400, 1 << 20][seed as usize % 2];
        let mut database = create(dir.path());
        let share = &Share::split(&layout, &[Replicas::default()], &[0], None)[0];
        let mut targets = [Target { database: &mut database, server: 0, share, bytes: [0; 2] }];
        load(&graph, &layout, &mut targets, &options, &Silent).unwrap();
        let store = Store::new(database).unwrap();
        for id in known.iter().map(|id| Id::parse(id)) {
            let own = graph.1.iter().filter(|edge| edge.0.id == id);
            let expected = BTreeSet::from_iter(own.map(|edge| (edge.1.clone(), edge.2 == 3)));
            let found = store.lookup(LABEL, &id, OUT).unwrap();
            let found = List::new(found.bytes().unwrap()).unwrap().iter().map(|edge| edge.unwrap());
            let found = found.map(|edge| (edge.neighbour, !edge.properties.is_empty()));
            assert_eq!(Vec::from_iter(found), Vec::from_iter(expected), "seed {seed}, {id}");
        }
    }
}

#[test]
fn a_load_replaces_only_what_it_may() {
    let dir = tempdir().unwrap();
    let (mut database, mut options) = (create(dir.path()), LoadOptions::default());
    fill(&mut database, &fan(6), 0, &[3], &options).unwrap();
    let whole = database.manifest().unwrap();

    assert!(matches!(
        fill(&mut database, &fan(6), 1, &[], &options),
        Err(Error::OtherServer { owner: 0, .. })
    ));
    assert!(matches!(fill(&mut database, &fan(2), 0, &[], &options), Err(Error::OtherGraph(_))));
    let share =
        &Share::split(&layout(&fan(6)), &[Replicas::default(), Replicas::default()], &[0], None)[0];
    let mut targets = [Target { database: &mut database, server: 0, share, bytes: [0; 2] }];
    let refused = load(&fan(5), &layout(&fan(6)), &mut targets, &options, &Silent);
    assert!(refused.unwrap_err().to_string().contains("the plan is for another graph"));
    assert_eq!(database.manifest().unwrap(), whole);
    assert!(matches!(Database::open(dir.path(), &Options::default()), Err(Error::InUse(_))));

    options.replace = true;
    fill(&mut database, &fan(2), 0, &[], &options).unwrap();
    drop(database);
    assert!(matches!(
        Store::open(dir.path(), 1, &Options::default()),
        Err(Error::OtherServer { .. })
    ));
    let store = Store::open(dir.path(), 0, &Options::default()).unwrap();
    assert_eq!([describe(&store, 4, OUT), describe(&store, 2, IN)], ["Absent", "original [0 1]"]);
}

#[test]
fn a_folder_that_is_not_ours_is_left_alone() {
    let dir = tempdir().unwrap();
    std::fs::write(dir.path().join("notes.txt"), "mine").unwrap();
    assert!(matches!(Database::create(dir.path(), &Options::default()), Err(Error::Foreign(_))));
    assert!(matches!(Store::open(dir.path(), 0, &Options::default()), Err(Error::NotLoaded(_))));
    assert_eq!(dir.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_store_lives_in_a_hosts_database_beside_the_hosts_data() {
    let mut host_options = rocksdb::Options::default();
    host_options.create_if_missing(true);
    host_options.create_missing_column_families(true);
    let (options, dirs) = (Options::default(), [(); 3].map(|()| tempdir().unwrap()));
    let serves = |mut database: Database| {
        for _ in 0..2 {
            fill(&mut database, &fan(6), 1, &[2], &LoadOptions::default()).unwrap();
        }
        assert_eq!(describe(&Store::new(database).unwrap(), 2, OUT), "replica [3 6]");
    };

    let host = Arc::new(DBWithThreadMode::<MultiThreaded>::open(&host_options, &dirs[0]).unwrap());
    host.put("theirs", "kept").unwrap();
    serves(Database::attach(host.clone(), &options).unwrap());
    assert_eq!(host.get("theirs").unwrap().unwrap(), b"kept");

    let host = DBWithThreadMode::<SingleThreaded>::open_cf_descriptors(
        &host_options,
        &dirs[1],
        options.column_families(),
    );
    serves(Database::attach(Arc::new(host.unwrap()), &options).unwrap());

    let host = DBWithThreadMode::<SingleThreaded>::open(&host_options, &dirs[2]).unwrap();
    assert!(matches!(Database::attach(Arc::new(host), &options), Err(Error::MissingFamily(_))));
}
