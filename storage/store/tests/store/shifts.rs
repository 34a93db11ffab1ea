//! Long lists that change their family, under readers of both epochs.

use std::sync::Arc;

use hopbound_graph::{Id, List, Replicas, Sharding, Vertex};
use hopbound_store::{Layout, LoadOptions, Lookup, Options, Share, Store, View};
use tempfile::tempdir;

use crate::{IN, LABEL, create, fan, fill, layout};

/// Its list of arriving edges is in pieces, and its home is server 0 of 2 and server 1 of 3.
const HUB: i64 = 40_000;

fn hub(view: &View<'_>) -> String {
    let len = |bytes: &[u8]| List::new(bytes).unwrap().len();
    match view.lookup(LABEL, &Id::Int(HUB), IN).unwrap() {
        Lookup::Original(bytes) => format!("original of {}", len(&bytes)),
        Lookup::Replica(bytes) => format!("replica of {}", len(&bytes)),
        other => format!("{other:?}"),
    }
}

#[test]
fn a_hub_that_leaves_and_comes_back_is_whole_in_every_view_and_stored_once() {
    for memory_bytes in [0, 64 << 20] {
        let (graph, dir, mut options) = (fan(HUB), tempdir().unwrap(), Options::default());
        fill(&mut create(dir.path()), &graph, 0, &[], &LoadOptions::default()).unwrap();
        options.memory_bytes = memory_bytes;
        let (store, key) =
            (Store::open(dir.path(), 0, &options).unwrap(), Vertex::new(LABEL, HUB).key(IN));
        let share = |homes_epoch, servers, replicas: &[Replicas]| {
            let sharding = Arc::new(Sharding::modulo(servers).unwrap());
            Share::split(&Layout { homes_epoch, sharding, ..layout(&graph) }, replicas, &[0], None)
                .remove(0)
        };
        let step = |change: &dyn Fn(&mut hopbound_store::Edit<'_>)| {
            let mut edit = store.edit().unwrap();
            change(&mut edit);
            edit.commit(false).unwrap();
        };
        let drop_closed = |epoch| {
            step(&|edit| edit.close_epoch(epoch).unwrap());
            while store.view().is_shifting() {
                step(&|edit| _ = edit.tidy(4096).unwrap());
                assert!(hub(&store.view()).ends_with("of 40000"));
            }
        };

        let held = Replicas::from_iter([(LABEL, IN, [Id::Int(HUB)].into_iter().collect())]);
        let away = [held, Replicas::default(), Replicas::default()];
        step(&|edit| edit.open_epoch(1, share(1, 3, &away)).unwrap());
        step(&|edit| edit.switch(1).unwrap());
        let views = [0, 1].map(|epoch| hub(&store.view_at(epoch).unwrap()));
        assert_eq!(views, ["original of 40000", "replica of 40000"]);
        drop_closed(0);
        let stayed = (0..=HUB as u64).filter(|id| id % 6 == 0).count() as u64;
        assert_eq!(
            (store.view().tally().vertices, store.view().stock()[0].count),
            (stayed, stayed)
        );

        let before = store.view();
        step(&|edit| {
            edit.open_epoch(2, share(2, 2, &[Replicas::default(), Replicas::default()])).unwrap()
        });
        step(&|edit| assert!(edit.refile(&key).unwrap()));
        assert_eq!(
            [hub(&before), hub(&store.view_at(2).unwrap())],
            ["replica of 40000", "original of 40000"]
        );
        drop(before);
        step(&|edit| edit.switch(2).unwrap());
        drop_closed(1);
        step(&|edit| _ = edit.tidy(0).unwrap());
        // The cache is trusted again, and has kept nothing that other homes had filed.
        step(&|edit| assert!(!edit.is_untidy()));
        assert_eq!(hub(&store.view()), "original of 40000");
        drop(store);

        let families = Options::default().column_families();
        let disk = hopbound_store::rocksdb::DB::open_cf_descriptors(
            &Default::default(),
            dir.path(),
            families,
        )
        .unwrap();
        let replicas = disk.cf_handle("hopbound.replicas").unwrap();
        assert_eq!(
            disk.iterator_cf(replicas, hopbound_store::rocksdb::IteratorMode::Start).count(),
            0
        );
    }
}

#[test]
fn a_copy_from_the_middle_of_a_shift_is_not_restored() {
    let (graph, dir) = (fan(10), tempdir().unwrap());
    fill(&mut create(dir.path()), &graph, 0, &[], &LoadOptions::default()).unwrap();
    let store = Store::open(dir.path(), 0, &Options::default()).unwrap();
    let sharding = Arc::new(Sharding::modulo(3).unwrap());
    let next = Layout { homes_epoch: 1, sharding, ..layout(&graph) };
    let share = Share::split(&next, &vec![Replicas::default(); 3], &[0], None).remove(0);
    let mut edit = store.edit().unwrap();
    edit.open_epoch(1, share).unwrap();
    edit.commit(false).unwrap();

    let refusal = Store::renewed(store.into_database(), |_| Ok(())).err().unwrap();
    assert!(refusal.to_string().contains("while the cluster was resharded"), "{refusal}");
}
