//! What the fuzz targets share. `README.md` in this folder says how to run them.

use std::path::Path;

use hopbound_graph::{Graph, Result, Silent};
use hopbound_import::{Options, open};
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64;

/// Sets the files of one input apart.
const FILE_SEPARATOR: u8 = 0x1c;

/// The files of an input of the target `npy`.
pub const ARRAYS: [&str; 3] = ["edge_index.npy", "num_nodes.npy", "x.npy"];

/// A folder with a file for each of `names`, as far as `data` has pieces.
pub fn folder(data: &[u8], names: &[&str]) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    let pieces = data.splitn(names.len(), |&byte| byte == FILE_SEPARATOR);
    for (name, bytes) in names.iter().zip(pieces).filter(|(_, bytes)| !bytes.is_empty()) {
        let path = dir.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }
    dir
}

/// Reads the graph at `path`.
pub fn read(path: &Path, options: &Options) -> Result<Graph> {
    Graph::read(&*open(path, options)?, &Silent)
}

/// Reads `data` as the files `names`, from the file or the folder `entry` among them. A graph that
/// is read must stay the same when bad rows are skipped, and when it is saved with CRLF.
pub fn check_graph(data: &[u8], names: &[&str], entry: &str) {
    let mut options = Options::default();
    options.properties = data.len().is_multiple_of(2);
    let dir = folder(data, names);
    let strict = read(&dir.path().join(entry), &options);

    options.skip_bad_rows = true;
    let lenient = read(&dir.path().join(entry), &options);
    let Ok(graph) = strict else { return };
    assert_eq!(graph.fingerprint(), lenient.unwrap().fingerprint());

    if let Ok(text) = str::from_utf8(data)
        && !text.contains(['\r', '\0'])
    {
        let dir = folder(text.replace('\n', "\r\n").as_bytes(), names);
        let again = read(&dir.path().join(entry), &options);
        assert_eq!(graph.fingerprint(), again.unwrap().fingerprint());
    }
}

/// The plan file that has this `body`.
pub fn plan_file(body: &[u8]) -> Vec<u8> {
    let [len, checksum] = [body.len() as u64, xxh3_64(body)].map(u64::to_le_bytes);
    [&b"HOPBPLAN\x01\0\0\0"[..], &len, &checksum, body].concat()
}

/// The example graph that workloads are read for.
pub fn shop() -> &'static Graph {
    static SHOP: std::sync::LazyLock<Graph> = std::sync::LazyLock::new(|| {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/shop");
        let source = hopbound_import::open(folder.as_ref(), &Options::default()).unwrap();
        Graph::read(&*source, &Silent).unwrap()
    });
    &SHOP
}
