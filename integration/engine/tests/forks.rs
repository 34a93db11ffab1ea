//! Writers in forked processes. This is a test program of its own, so that no other test holds a
//! lock at the moment of a fork.

use std::net::TcpListener;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use hopbound::graph::{
    Action, Change, Graph, LabelId, Part, Sharding, Silent, Stream, Subject, Vertex,
};
use hopbound::store::{Database, Options};
use hopbound::{Client, Cluster, Engine, Store, Workload, planner};

/// Runs `work` in a child, and says whether it succeeded there.
#[allow(unsafe_code)]
fn in_child(work: impl FnOnce() -> bool) -> bool {
    let mut status = 0;
    // SAFETY: The child uses only the allocator, which the C library keeps usable across a fork, and
    // data that no other thread has. It ends without unwinding or running any destructor.
    unsafe {
        match libc::fork() {
            0 => {
                let work = std::panic::AssertUnwindSafe(work);
                libc::_exit(i32::from(!std::panic::catch_unwind(work).unwrap_or(false)))
            }
            child => libc::waitpid(child, &raw mut status, 0) == child && status == 0,
        }
    }
}

#[test]
fn the_writes_of_forked_children_are_all_made() {
    let (source, dir) = (Stream::of_edges(&[[0, 1]]), tempfile::tempdir().unwrap());
    let (graph, homes) = (Graph::read(&source, &Silent).unwrap(), Sharding::hash(1).unwrap());
    let workload = Workload::builtin("sample:1").unwrap();
    let plan = planner::plan(&graph, &workload, &homes, &Default::default(), &Silent).unwrap();
    let mut database = Database::create(dir.path(), &Options::default()).unwrap();
    hopbound::load(&source, &plan, [(0, &mut database)], &Default::default(), &Silent).unwrap();
    let engine = Arc::new(Engine::new(Store::new(database).unwrap()).unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let cluster = Cluster::new([listener.local_addr().unwrap()]).unwrap();
    let _node = engine.serve(&cluster, listener, NonZero::<usize>::MIN).unwrap();

    let mut inherited = Client::connect(&cluster, Duration::from_secs(30)).unwrap().clone();
    let add = |id: i64| [Change::new(Action::Add, Subject::Vertex(Vertex::new(LabelId(0), id)))];
    for id in [10, 11] {
        assert!(in_child(|| inherited.clone().write(&add(id)).is_ok()));
    }
    for id in [12, 13] {
        assert!(in_child(|| inherited.write(&add(id)).is_ok()));
    }
    let exists = |id: i64| {
        let found = engine.store().lookup(LabelId(0), &id.into(), Part::Properties);
        found.unwrap().bytes().is_some()
    };
    assert_eq!([10, 11, 12, 13].map(exists), [true; 4]);
}
