//! Each file of a store, a backup and a plan gets a bit flipped, is cut short, or is deleted.

use std::path::Path;

use hopbound::graph::Silent;
use hopbound::store::{Database, Error};
use hopbound::{Backup, Plan, Store};
use hopbound_graph::random::Random;

use crate::{Files, Parts, edge, load, name, open, options, parts, read_files, scratch, serve};

/// Above the id of every vertex.
const END: i64 = 50;

/// Each with what was done: `files` with one of them deleted, or damaged at one of so many `positions`.
fn variants(files: &Files, positions: usize) -> impl Iterator<Item = (String, Files)> {
    files.iter().enumerate().flat_map(move |(seed, (name, bytes))| {
        let mut random = Random::new(&[seed as u64]);
        let mut changes = vec![("deleted".to_owned(), None), ("emptied".into(), Some(Vec::new()))];
        // Nothing reads RocksDB's diary or its options.
        let is_read = !name.starts_with("LOG") && !name.starts_with("OPTIONS");
        for round in 0..if is_read { positions.min(bytes.len()) } else { bytes.len().min(1) } {
            // Headers, footers and the last records are few among all the bytes.
            let at = match (random.below(bytes.len()), round % 3) {
                (at, 0) => at % 64,
                (at, 1) => bytes.len() - 1 - at % 256,
                (at, _) => at,
            };
            let (mut flipped, bit) = (bytes.clone(), random.below(8));
            flipped[at] ^= 1 << bit;
            changes.push((format!("with bit {bit} of byte {at} flipped"), Some(flipped)));
            changes.push((format!("cut to {at} bytes"), Some(bytes[..at].to_vec())));
        }
        changes.into_iter().map(move |(what, bytes)| {
            let mut files = files.clone();
            files.remove(name);
            files.extend(bytes.map(|bytes| (name.clone(), bytes)));
            (format!("{name} {what}"), files)
        })
    })
}

fn write_files(files: &Files, dir: &Path) {
    std::fs::create_dir(dir).unwrap();
    files.iter().for_each(|(name, bytes)| std::fs::write(dir.join(name), bytes).unwrap());
}

/// How many positions of each file are tried. `HOPBOUND_POSITIONS` asks for more.
fn positions(usual: usize) -> usize {
    std::env::var("HOPBOUND_POSITIONS").map_or(usual, |text| text.parse().expect("a number"))
}

/// The files of a stopped store that has writes in tables and in its log, and what it holds. So many
/// of the writes are `large` enough to make RocksDB begin another log.
fn written_store(large: i64) -> (Files, Parts) {
    let dir = scratch();
    load(dir.path(), 20, 1);
    let path = dir.path().join("0");
    open(&path, 0).write(&[edge(0, 7), name(3, 10)]).unwrap();
    let engine = open(&path, 0);
    for id in 20..END {
        let bytes = if id % 10 == 5 && id < 20 + 10 * large { 1100 << 10 } else { 20 };
        engine.write(&[name(id, bytes), edge(id, id - 20)]).unwrap();
    }
    let expected = parts(engine.store(), END);
    drop(engine);
    (read_files(&path), expected)
}

fn damage_each_file_of_a_store(large: i64, positions: usize) {
    let (files, expected) = written_store(large);
    assert_eq!(files.keys().filter(|name| name.ends_with(".log")).count() > 1, large > 0);
    let mut counts = [0; 4];
    for (what, files) in variants(&files, positions) {
        let dir = scratch();
        let (path, salvaged) = (dir.path().join("store"), dir.path().join("salvaged"));
        write_files(&files, &path);
        let opened = Database::open(&path, &options());
        assert!(opened.is_ok() || read_files(&path) == files, "{what}: the files have changed");
        let found = match opened.and_then(Store::new) {
            Ok(store) => parts(&store, END),
            Err(Error::Damaged { .. }) => vec![None; expected.len()],
            Err(other) => panic!("{what}: {other}"),
        };
        let mut pairs = found.iter().zip(&expected);
        assert!(
            pairs.all(|(found, own)| found.is_none() || found == own),
            "{what}: a wrong answer"
        );
        if found == expected {
            counts[0] += 1;
            continue;
        }
        let before = read_files(&path);
        let outcome = hopbound::salvage(&path, None, &salvaged, &Silent);
        assert!(read_files(&path) == before, "{what}: a salvage has changed the files");
        let Ok(report) = outcome else {
            assert!(read_files(&salvaged).is_empty(), "{what}");
            counts[1] += 1;
            continue;
        };
        let is_whole = parts(&Store::open(&salvaged, 0, &options()).unwrap(), END) == expected;
        let counts_none = (report.lost_writes, report.lost_vertices) == (Some(0), Some(0));
        let is_told = !counts_none || !report.lost_parts.is_empty();
        assert!(is_whole || is_told, "{what}: a silent loss, {report:?}");
        counts[2 + usize::from(is_whole)] += 1;
    }
    println!("right, refused, salvaged in part, salvaged whole: {counts:?}");
    assert!(counts.iter().all(|&count| count > 0), "{counts:?}");
}

#[test]
fn a_store_gives_right_answers_or_names_its_damage() {
    damage_each_file_of_a_store(0, positions(12));
}

#[test]
fn so_does_one_that_has_several_logs() {
    damage_each_file_of_a_store(2, positions(4));
}

#[test]
fn a_tail_that_a_power_cut_has_torn_opens_with_every_write() {
    let (files, expected) = written_store(0);
    let (log, bytes) = files.iter().find(|(name, _)| name.ends_with(".log")).unwrap();
    let mut garbled = bytes[..200].to_vec();
    garbled[20] ^= 1;
    for (tail, has_watermark) in [
        (&bytes[..3], true),
        (&bytes[..20], true),
        (&[0; 500], true),
        (&garbled, true),
        (&bytes[..20], false),
        (&[0; 500], false),
    ] {
        let (dir, mut files) = (scratch(), files.clone());
        files.insert(log.clone(), [bytes, tail].concat());
        files.retain(|name, _| has_watermark || name != "WATERMARK");
        write_files(&files, &dir.path().join("0"));
        let store = Store::open(&dir.path().join("0"), 0, &options()).unwrap();
        assert!(parts(&store, END) == expected);
    }
}

#[test]
fn a_store_with_no_watermark_still_refuses_a_corrupt_log() {
    let (dir, (mut files, _)) = (scratch(), written_store(0));
    files.remove("WATERMARK");
    files.iter_mut().find(|(name, _)| name.ends_with(".log")).unwrap().1[500] ^= 1;
    write_files(&files, &dir.path().join("0"));
    let opened = Store::open(&dir.path().join("0"), 0, &options());
    assert!(matches!(opened, Err(Error::Damaged { .. })));
}

#[test]
fn a_copy_of_hard_links_opens_after_its_original_has_gone_on() {
    let (dir, (files, expected)) = (scratch(), written_store(0));
    let (original, copy) = (dir.path().join("0"), dir.path().join("copy"));
    write_files(&files, &original);
    std::fs::create_dir(&copy).unwrap();
    files.keys().for_each(|name| std::fs::hard_link(original.join(name), copy.join(name)).unwrap());
    open(&original, 0).write(&[edge(1, 9)]).unwrap();
    assert!(parts(open(&copy, 0).store(), END) == expected);
}

#[test]
fn a_backup_is_restored_whole_or_refused() {
    let (dir, (files, expected)) = (scratch(), written_store(0));
    write_files(&files, &dir.path().join("0"));
    let (mut client, _nodes) = serve(&[open(&dir.path().join("0"), 0)]);
    let saved = dir.path().join("saved");
    let taken =
        Backup::take::<Box<dyn std::error::Error>>(&mut client, 0, &saved, &Silent).unwrap();
    let (whole, mut refused) = (read_files(&saved), 0);
    let untouched = [("nothing".into(), whole.clone())];
    for (what, files) in variants(&whole, positions(12)).chain(untouched) {
        let dir = scratch();
        let (saved, restored) = (dir.path().join("saved"), dir.path().join("restored"));
        write_files(&files, &saved);
        let backup = Backup::read(&saved).ok();
        match backup.filter(|backup| backup.restore(&saved, &restored, &Silent).is_ok()) {
            Some(backup) => {
                assert!(parts(&Store::open(&restored, 0, &options()).unwrap(), END) == expected);
                assert_eq!(
                    (backup.taken, &backup.members),
                    (taken.taken, &taken.members),
                    "{what}"
                );
            }
            None => {
                assert!(files != whole && (!restored.exists() || read_files(&restored).is_empty()));
                refused += 1;
            }
        }
        assert!(read_files(&saved) == files, "{what}");
    }
    println!("refused: {refused}");
    assert!(refused > 100);
}

#[test]
fn a_plan_is_refused() {
    let dir = scratch();
    let files = [("plan".into(), load(dir.path(), 20, 2).to_bytes())].into();
    for (what, files) in variants(&files, positions(300)) {
        let dir = scratch();
        write_files(&files, &dir.path().join("own"));
        let refusal = Plan::read(&dir.path().join("own/plan")).map(drop).expect_err(&what);
        assert!(refusal.to_string().contains("own/plan: "), "{what}: {refusal}");
    }
}
