use std::path::Path;

use crate::harness::{read, rows};

/// Its file is never made anew.
#[test]
fn a_dump_of_the_first_version_has_its_graph() {
    let dump = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1/dump");
    let graph = read(&dump).unwrap();
    assert_eq!((graph.vertex_count(), graph.edge_count()), (25, 51));
    // The plan beside a dump is taken only for a graph with this fingerprint.
    assert_eq!(graph.fingerprint().to_string(), "6e83eb214be3c799915030c25855a43e");
    let van = "Customer:9 name='Zoë's Van' town='Ayr' tastes=[1.0 2.5]";
    assert!(rows(&dump, "").iter().any(|row| row == van));
}
