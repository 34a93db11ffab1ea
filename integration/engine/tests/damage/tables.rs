//! A cluster that runs on a table with a damaged block.

use std::collections::BTreeSet;
use std::error::Error;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hopbound::graph::{Action, Change, List, Part, Silent, Subject};
use hopbound::store::{Database, Lookup, rocksdb};
use hopbound::{Backup, Client, Engine, Store, rpc};

use crate::{
    IN, LABEL, OUT, edge, eventually, load, name, open, options, parts, scratch, serve, vertex,
};

const SIZE: i64 = 3000;

/// The tables of a family in the store `dir`, the largest first.
fn tables(dir: &Path, family: &str) -> Vec<PathBuf> {
    let families = options().column_families();
    let db = rocksdb::DB::open_cf_descriptors_read_only(&Default::default(), dir, families, false);
    let mut files = db.unwrap().live_files().unwrap();
    files.retain(|file| file.column_family_name == family);
    files.sort_by_key(|file| std::cmp::Reverse(file.size));
    files.iter().map(|file| dir.join(file.name.trim_start_matches('/'))).collect()
}

fn table(dir: &Path, family: &str) -> PathBuf {
    tables(dir, family).remove(0)
}

/// Flips a bit so many hundredths into a file, or flips it back.
fn flip(path: &Path, hundredths: u64) {
    let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
    let (at, mut byte) = (file.metadata().unwrap().len() * hundredths / 100, [0]);
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 4], at).unwrap();
}

/// The vertices whose `part` cannot be read in the stopped store of server 0.
fn unreadable(dir: &Path, part: Part) -> Vec<i64> {
    let store = Store::open(dir, 0, &options()).unwrap();
    Vec::from_iter((0..SIZE).filter(|&id| store.lookup(LABEL, &id.into(), part).is_err()))
}

fn neighbours(engine: &Engine, id: i64, part: Part) -> Option<Vec<String>> {
    let found = engine.store().lookup(LABEL, &id.into(), part).ok()?;
    let list = List::new(found.bytes()?).unwrap();
    Some(list.iter().map(|edge| edge.unwrap().neighbour.id.to_string()).collect())
}

fn back_up(client: &mut Client, to: &Path) -> Result<Backup, String> {
    Backup::take::<Box<dyn Error>>(client, 0, to, &Silent).map_err(|error| error.to_string())
}

#[test]
fn a_damaged_replica_is_fetched_again_whatever_meets_it() {
    for meets in ["a patch", "a query", "a check"] {
        let dir = scratch();
        load(dir.path(), SIZE, 2);
        let paths = ["0", "1"].map(|name| dir.path().join(name));
        flip(&table(&paths[0], "hopbound.replicas"), 30);
        let lost = unreadable(&paths[0], OUT)[0];
        let engines = [open(&paths[0], 0), open(&paths[1], 1)];
        let (mut client, _nodes) = serve(&engines);
        let saved = dir.path().join("saved");
        assert!(back_up(&mut client, &saved).unwrap_err().contains("checksum mismatch"));
        match meets {
            "a patch" => client.write(&[edge(lost, 0)]).and_then(|_| client.settle()).unwrap(),
            "a query" => _ = client.query("sample", &(lost - 1).into(), 0).unwrap_err(),
            _ => {
                let found = hopbound::check(&mut client, &Silent).unwrap();
                assert!(
                    matches!(&found.damage[..], [own] if own.server == 0 && own.is_of_replicas())
                );
                let left = hopbound::repair(&mut client, &found.mismatches).unwrap();
                assert!(left.damage.is_empty() && left.mismatches.is_empty(), "{left:?}");
            }
        }
        let original = neighbours(&engines[1], lost, OUT);
        eventually(|| neighbours(&engines[0], lost, OUT) == original);
        client.settle().unwrap();
        assert!((0..SIZE).all(|id| engines[0].store().remote(LABEL, &id.into(), &[OUT]).is_none()));
        let checked = hopbound::check(&mut client, &Silent).unwrap();
        assert!(checked.damage.is_empty() && checked.mismatches.is_empty(), "{meets}: {checked:?}");
        back_up(&mut client, &saved).unwrap();
    }
}

#[test]
fn a_damaged_original_fails_only_the_requests_that_touch_it() {
    let dir = scratch();
    load(dir.path(), SIZE, 2);
    let paths = ["0", "1"].map(|name| dir.path().join(name));
    let file = table(&paths[0], "hopbound.originals");
    flip(&file, 75);
    let lost = unreadable(&paths[0], IN)[0];
    let engines = [open(&paths[0], 0), open(&paths[1], 1)];
    let (mut client, nodes) = serve(&engines);

    let deletion = Change::new(Action::Delete, Subject::Vertex(vertex(lost)));
    for touching in [edge(0, lost), deletion] {
        let refusal = client.write(&[edge(0, 10), touching]).unwrap_err();
        assert!(matches!(refusal, rpc::Error::Failed { server: 0, .. }), "{refusal}");
        assert_eq!(neighbours(&engines[0], 0, OUT).unwrap(), ["1", "2"]);
    }
    // Its owner has the edge, and the list that cannot take it is never shown without it.
    client.write(&[edge(1, lost)]).unwrap();
    // These make RocksDB compact the damaged table.
    for round in 0..12 {
        client.write(&[name(2 * round, 1100 << 10), edge(2, 100 + round)]).unwrap();
    }
    client.settle().unwrap();
    assert_eq!(client.query("sample", &0.into(), 0).unwrap().rows.len(), 2 + 3 + 9);
    let checked = hopbound::check(&mut client, &Silent).unwrap();
    let name = file.file_name().unwrap().to_str().unwrap();
    assert!(matches!(&checked.damage[..], [own] if own.server == 0 && own.cause.contains(name)));
    assert!(checked.mismatches.is_empty() && client.check_replicas().is_ok());
    assert!(back_up(&mut client, &dir.path().join("saved")).unwrap_err().contains(name));

    // The list can be read again, and waits for the damage elsewhere to pass too.
    flip(&file, 75);
    flip(&file, 10);
    assert_eq!(hopbound::check(&mut client, &Silent).unwrap().damage.len(), 1);
    std::thread::sleep(Duration::from_millis(1500));
    client.write(&[edge(1000, 1002)]).unwrap();
    assert_eq!(neighbours(&engines[0], lost, IN), None);
    flip(&file, 10);
    eventually(|| hopbound::check(&mut client, &Silent).is_ok_and(|own| own.damage.is_empty()));
    let expected = [1, lost - 2, lost - 1].map(|id| id.to_string());
    eventually(|| neighbours(&engines[0], lost, IN).is_some_and(|found| found == expected));
    drop(nodes);
}

#[test]
fn a_table_of_replicas_that_no_longer_opens_is_dropped_by_the_node_that_has_it_open() {
    let dir = scratch();
    load(dir.path(), SIZE, 2);
    let paths = ["0", "1"].map(|name| dir.path().join(name));
    let file = table(&paths[0], "hopbound.replicas");
    let (mut client, nodes) = serve(&[open(&paths[0], 0), open(&paths[1], 1)]);
    let end = file.metadata().unwrap().len() - 4;
    std::fs::File::options().write(true).open(&file).unwrap().write_all_at(b"junk", end).unwrap();
    let found = hopbound::check(&mut client, &Silent).unwrap();
    assert!(matches!(&found.damage[..], [own] if own.is_of_replicas()), "{found:?}");
    assert!(hopbound::repair(&mut client, &found.mismatches).unwrap().damage.is_empty());
    client.write(&[edge(0, 7)]).unwrap();
    drop(nodes);
    assert!(unreadable(&paths[0], OUT).is_empty());
}

#[test]
fn a_load_does_not_begin_to_replace_a_damaged_store() {
    let dir = scratch();
    let (plan, path) = (load(dir.path(), SIZE, 1), dir.path().join("0"));
    flip(&table(&path, "hopbound.originals"), 30);
    let mut database = Database::open(&path, &options()).unwrap();
    let targets = [(0, &mut database)];
    let refusal = hopbound::load(&crate::ring(SIZE), &plan, targets, &Default::default(), &Silent);
    assert!(
        refusal.unwrap_err().to_string().contains("is damaged") && database.is_loaded().unwrap()
    );
}

#[test]
fn a_store_with_any_table_of_its_journal_damaged_is_salvaged_whole_with_its_clusters_help() {
    for position in 0..2 {
        let dir = scratch();
        load(dir.path(), 20, 2);
        let paths = ["0", "1"].map(|name| dir.path().join(name));
        let engines = [open(&paths[0], 0), open(&paths[1], 1)];
        let (mut client, nodes) = serve(&engines);
        client.write(&[edge(0, 7), name(4, 5)]).and_then(|_| client.settle()).unwrap();
        let originals = |store: &Store| {
            Vec::from_iter(parts(store, 20).chunks(3).step_by(2).map(<[_]>::to_vec))
        };
        let expected = originals(engines[0].store());
        drop((nodes, engines));
        drop(open(&paths[0], 0));
        flip(&tables(&paths[0], "hopbound.journal")[position], 1);
        let refusal = Store::open(&paths[0], 0, &options()).err().unwrap();
        assert!(refusal.to_string().contains("hopbound salvage"), "{refusal}");

        let salvaged = dir.path().join("salvaged");
        let salvage = |member| hopbound::salvage(&paths[0], member, &salvaged, &Silent);
        assert!(salvage(None).unwrap_err().to_string().contains("its running cluster"));
        assert!(
            salvage(Some((1, client.catalog()))).unwrap_err().to_string().contains("to server 0")
        );
        assert!(salvage(Some((0, client.catalog()))).unwrap().lost_parts.is_empty());
        let engines = [open(&salvaged, 0), open(&paths[1], 1)];
        let (mut client, _nodes) = serve(&engines);
        eventually(|| {
            hopbound::check(&mut client, &Silent).is_ok_and(|own| own.mismatches.is_empty())
        });
        assert!(originals(engines[0].store()) == expected);
    }
}

#[test]
fn a_vertex_that_cannot_be_read_does_not_change_hands() {
    let dir = scratch();
    let plan = load(dir.path(), SIZE, 2);
    let paths = ["0", "1"].map(|name| dir.path().join(name));
    flip(&table(&paths[0], "hopbound.originals"), 75);
    let engines = [open(&paths[0], 0), open(&paths[1], 1)];
    let (mut client, _nodes) = serve(&engines);
    let graph = hopbound::graph::Graph::read(&crate::ring(SIZE), &Silent).unwrap();
    let homes = hopbound::graph::Sharding::hash(2).unwrap();
    let next =
        hopbound::planner::plan(&graph, plan.workload(), &homes, &Default::default(), &Silent);
    let mut options = hopbound::ApplyOptions::default();
    options.rate = std::num::NonZero::new(1 << 30);
    let mut impatient = Client::connect(client.cluster(), Duration::from_secs(3)).unwrap();
    let refusal = hopbound::apply(&mut impatient, &next.unwrap(), &options, &Silent).unwrap_err();
    assert!(refusal.to_string().contains("cannot go on"), "{refusal}");
    client.write(&[edge(0, 10)]).unwrap();
    hopbound::cancel(&mut client, &Silent).unwrap();
    assert_eq!(client.status(1).unwrap().homes_epoch, 0);
}

#[test]
fn a_salvage_keeps_each_part_that_can_be_read_and_names_the_others() {
    // The second table is small and spans all keys, so its one block is in the way of any scan.
    for is_loaded in [true, false] {
        let dir = scratch();
        load(dir.path(), SIZE, 1);
        let (path, salvaged) = (dir.path().join("0"), dir.path().join("salvaged"));
        open(&path, 0).write(&[name(0, 9), edge(5, SIZE - 1)]).unwrap();
        // This one is only in a further table.
        open(&path, 0).write(&[name(SIZE, 2000)]).unwrap();
        let expected = parts(open(&path, 0).store(), SIZE);
        let file = tables(&path, "hopbound.originals").remove(if is_loaded { 0 } else { 2 });
        flip(&file, if is_loaded { 10 } else { 1 });
        let damaged = parts(open(&path, 0).store(), SIZE);
        let report = hopbound::salvage(&path, None, &salvaged, &Silent).unwrap();
        let keys =
            (0..SIZE).flat_map(|id| [Part::Properties, OUT, IN].map(|own| vertex(id).key(own)));
        let lost =
            BTreeSet::from_iter(keys.zip(&damaged).filter(|own| own.1.is_none()).map(|own| own.0));
        assert!(!lost.is_empty() && lost.len() < 500, "{}", lost.len());
        assert_eq!((BTreeSet::from_iter(report.lost_parts), report.lost_vertices), (lost, Some(0)));

        let engine = open(&salvaged, 0);
        let mut found = parts(engine.store(), SIZE).into_iter().zip(&damaged).zip(expected);
        assert!(found.all(|((found, damaged), own)| damaged.is_none() || found == own));
        assert!(engine.query("sample", &0.into(), 0).unwrap_err().to_string().contains("restored"));
        eventually(|| engine.write(&[]).is_ok());
        // Both ends of each edge agree again.
        let count =
            |part| (0..SIZE).map(|id| neighbours(&engine, id, part).unwrap().len()).sum::<usize>();
        assert_eq!(count(OUT), count(IN));
        assert!(matches!(engine.store().lookup(LABEL, &7.into(), OUT), Ok(Lookup::Original(_))));
    }
}
