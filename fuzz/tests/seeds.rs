//! A target stops without a word at what it cannot decode, so a stale seed would pass unseen.

use std::path::Path;

use hopbound_rpc::fuzzing::{calls, replies};

fn each_seed(target: &str, check: impl Fn(&[u8], &Path)) {
    for entry in
        Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(target).read_dir().unwrap()
    {
        let path = entry.unwrap().path();
        check(&std::fs::read(&path).unwrap(), &path);
    }
}

fn count_frames(stream: &[u8]) -> usize {
    let Some((len, rest)) = stream.split_first_chunk() else { return 0 };
    1 + count_frames(&rest[u32::from_le_bytes(*len) as usize..])
}

#[test]
fn every_frame_decodes() {
    each_seed("calls", |seed, path| assert_eq!(calls(seed).len(), count_frames(seed), "{path:?}"));
    each_seed("replies", |seed, path| {
        assert_eq!(replies(seed).len(), count_frames(seed), "{path:?}")
    });
}

#[test]
fn every_plan_decodes() {
    each_seed("plan", |seed, path| {
        let plan = hopbound_planner::Plan::from_bytes(&hopbound_fuzz::plan_file(seed));
        assert_eq!(plan.err().map(|error| error.to_string()), None, "{path:?}");
    });
}

#[test]
fn every_folder_of_arrays_is_a_graph() {
    each_seed("npy", |seed, path| {
        let dir = hopbound_fuzz::folder(seed, &hopbound_fuzz::ARRAYS);
        let graph = hopbound_fuzz::read(dir.path(), &Default::default());
        assert_eq!(graph.err().map(|error| error.to_string()), None, "{path:?}");
    });
}
