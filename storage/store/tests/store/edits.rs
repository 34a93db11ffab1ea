//! Edits, and the readers beside them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use hopbound_graph::random::Random;
use hopbound_graph::{Cells, Id, List, Part, Value, Vertex};
use hopbound_store::{LoadOptions, Lookup, Options, Parallel, Store, part_size};
use tempfile::{TempDir, tempdir};

use crate::{IN, LABEL, OUT, create, describe, fan, fill};

fn loaded(size: i64, copied: &[i64], memory_bytes: usize) -> (Store, TempDir) {
    let (dir, mut options) = (tempdir().unwrap(), Options::default());
    fill(&mut create(dir.path()), &fan(size), 0, copied, &LoadOptions::default()).unwrap();
    options.memory_bytes = memory_bytes;
    (Store::open(dir.path(), 0, &options).unwrap(), dir)
}

fn cells(value: Value<'_>) -> Vec<u8> {
    let mut cells = Vec::new();
    value.write(&mut cells);
    cells
}

fn edges_in(bytes: &[u8]) -> Vec<(Vertex, Vec<u8>)> {
    let edges = List::new(bytes).unwrap().iter().map(Result::unwrap);
    edges.map(|edge| (edge.neighbour, edge.properties.bytes().to_vec())).collect()
}

#[test]
fn a_list_is_what_a_map_is_as_it_grows_into_pieces_and_shrinks_to_nothing() {
    for seed in 0..4 {
        let (mut store, _dir) = loaded(2, &[], [0, 16 << 20][seed as usize % 2]);
        let (key, random) = (Vertex::new(LABEL, 0).key(IN), &mut Random::new(&[seed]));
        let (mut model, mut longest) = (BTreeMap::<Vertex, Parallel>::new(), 0);
        for round in 0..40 {
            let (mut edit, mut draft) = (store.edit().unwrap(), model.clone());
            let doomed = Vec::from_iter(model.keys().filter(|_| round >= 25).cloned());
            let (from, width) = (random.below(3000), *random.pick(&[20, 3000]));
            for at in 0..if round == 39 { doomed.len() } else { random.below(800) } {
                let id = from + random.below(width);
                let id = if seed > 1 && id % 3 == 0 {
                    Id::Text(id.to_string().into())
                } else {
                    Id::Int(id as i64)
                };
                let text = |random: &mut Random| cells(Value::Text(&"x".repeat(random.below(150))));
                let (neighbour, mut edges) = match doomed.get(at) {
                    Some(neighbour) => (neighbour.clone(), Vec::new()),
                    None => (
                        Vertex::new(LABEL, id),
                        (0..random.below(3)).map(|_| text(random)).collect(),
                    ),
                };
                let replace = |own: &mut Parallel| {
                    own.clone_from(&edges);
                    Ok(())
                };
                let [old, _] = edit.change_edges(&key, &neighbour, replace).unwrap().unwrap();
                assert_eq!(old, draft.remove(&neighbour).unwrap_or_default(), "seed {seed}");
                edges.sort();
                edges.dedup();
                draft.extend((!edges.is_empty()).then_some((neighbour, edges)));
            }
            let flat = |map: &BTreeMap<Vertex, Parallel>| {
                let pairs = map.iter().flat_map(|(far, edges)| {
                    edges.iter().map(move |own| (far.clone(), own.clone()))
                });
                Vec::from_iter(pairs)
            };
            let (whole, mut neighbours) = (edit.whole(&key).unwrap().unwrap(), Vec::new());
            assert!(edges_in(&whole) == flat(&draft), "seed {seed}, round {round}");
            assert_eq!(edit.size(&key), part_size(IN, &whole).unwrap());
            let note = |neighbour: &Vertex| {
                neighbours.push(neighbour.clone());
                Ok(true)
            };
            edit.each_neighbour(&key, note).unwrap();
            neighbours.sort();
            assert!(neighbours.iter().eq(draft.keys()), "seed {seed}, round {round}");

            edit.tidy(0).unwrap();
            match round % 7 {
                3 => drop(edit),
                _ => model = edit.commit(false).map(|()| draft).unwrap(),
            }
            if round % 10 == 5 {
                store = Store::new(store.into_database()).unwrap();
            }
            let found = store.lookup(LABEL, &key.id, IN).unwrap();
            assert!(edges_in(found.bytes().unwrap()) == flat(&model), "seed {seed}, round {round}");
            longest = longest.max(whole.len());
        }
        assert!(model.is_empty(), "seed {seed}");
        assert!(longest > 128 << 10, "seed {seed}: {longest} bytes");
    }
}

#[test]
fn a_replica_that_is_released_stays_for_the_views_that_hold_it() {
    let (store, _dir) = loaded(6, &[3], 0);
    let (old, key) = (store.view(), Vertex::new(LABEL, 3).key(OUT));
    let tidy = || {
        let mut edit = store.edit().unwrap();
        edit.tidy(0).unwrap();
        let is_stored = edit.whole(&key).unwrap().is_some();
        edit.commit(false).map(|()| is_stored).unwrap()
    };
    let mut edit = store.edit().unwrap();
    edit.set_held(0, 0, &key, false).and_then(|()| edit.commit(false)).unwrap();
    assert!(tidy() && matches!(old.lookup(LABEL, &key.id, OUT).unwrap(), Lookup::Replica(_)));
    assert_eq!(describe(&store, 3, OUT), "Remote(1)");
    drop(old);
    assert!(!tidy());
}

/// The cache is so small that readers keep filling it while the writer overwrites it.
#[test]
fn no_reader_gets_what_was_overwritten_before_it_began() {
    const KEYS: i64 = 64;
    const WRITES: i64 = 30_000;
    let (store, _dir) = loaded(2 * KEYS, &[], 24_000);
    let written = AtomicI64::new(-1);
    let vertex = |number: i64| Vertex::new(LABEL, number % KEYS * 2);
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                for back in (0..KEYS).chain([-1; 8]).cycle() {
                    let known = written.load(SeqCst);
                    if known == WRITES {
                        break;
                    }
                    let number = (known - back).max(0);
                    let found = store.lookup(LABEL, &vertex(number).id, Part::Properties).unwrap();
                    let value = Cells::new(found.bytes().unwrap()).get(0).unwrap().value().unwrap();
                    assert!(
                        number > known || matches!(value, Value::Int(own) if own >= number),
                        "{value} for {number}"
                    );
                }
            });
        }
        for number in 0..=WRITES {
            let mut edit = store.edit().unwrap();
            edit.put(&vertex(number).key(Part::Properties), Some(&cells(Value::Int(number))))
                .unwrap();
            edit.commit(false).unwrap();
            written.store(number, SeqCst);
        }
    });
}
