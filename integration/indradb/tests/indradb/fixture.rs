//! A store of the first layout must open, whole, for good. Its files are never made anew.

use std::path::Path;

use hopbound_indradb::Database;
use indradb::util::{
    extract_edge_properties, extract_edges, extract_vertex_properties, extract_vertices,
};
use indradb::{
    AllEdgeQuery, AllVertexQuery, Edge, EdgeWithPropertyValueQuery, NamedProperty, QueryExt,
    Vertex, VertexWithPropertyValueQuery,
};
use uuid::Uuid;

use crate::{name, scratch};

#[test]
fn the_first_layout_has_its_graph_and_its_indexes() {
    let (dir, saved) = (scratch(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1"));
    let [ada, post] =
        [(1, "person"), (2, "post")].map(|(id, t)| Vertex::with_id(Uuid::from_u128(id), name(t)));
    let edges = ["likes", "wrote"].map(|t| Edge::new(ada.id, name(t), post.id));
    let (tags, stars) = (ijson!({"b": [null, -1, 2.5], "a": "é", "c": true}), ijson!(5));
    for entry in saved.read_dir().unwrap().map(Result::unwrap) {
        std::fs::write(dir.path().join(entry.file_name()), std::fs::read(entry.path()).unwrap())
            .unwrap();
    }
    let db = Database::open(dir.path()).unwrap();
    assert_eq!(extract_vertices(db.get(AllVertexQuery).unwrap()).unwrap(), [ada, post.clone()]);
    assert_eq!(extract_edges(db.get(AllEdgeQuery).unwrap()).unwrap(), edges);

    let tagged = VertexWithPropertyValueQuery::new(name("id"), tags.clone()).properties().unwrap();
    let [found] = &extract_vertex_properties(db.get(tagged).unwrap()).unwrap()[..] else {
        panic!("not one")
    };
    assert_eq!(
        (found.vertex.t, &*found.props),
        (post.t, &[NamedProperty::new(name("id"), tags)][..])
    );
    let starred = EdgeWithPropertyValueQuery::new(name("id"), stars).properties().unwrap();
    let found = extract_edge_properties(db.get(starred).unwrap()).unwrap();
    assert_eq!(Vec::from_iter(found.into_iter().map(|own| own.edge)), edges);
}
