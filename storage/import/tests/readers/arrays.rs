//! NumPy's arrays and OGB's features, as properties.

use hopbound_graph::{Cells, Value};
use tempfile::{TempDir, tempdir};

use crate::harness::{file, folder, read, refusal, rows, warnings};

fn npy(descr: &str, order: &str, shape: &str, numbers: &[u8]) -> Vec<u8> {
    let header = format!("{{'descr': {descr}, 'fortran_order': {order}, 'shape': {shape}, }}  \n");
    [b"\x93NUMPY\x01\0", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), numbers]
        .concat()
}

fn one_edge() -> Vec<u8> {
    npy("'|u1'", "False", "(2, 1)", &[0, 1])
}

fn short(path: impl AsRef<std::path::Path>, flags: &str) -> String {
    rows(path, flags).join(", ").replace("Vertex:", "")
}

#[test]
fn a_vector_has_the_documented_cell_and_damage_is_an_error() {
    let (vector, mut cell) = (Value::Vector(2, &[1, 0, 0xfe, 0xff]), Vec::new());
    vector.write(&mut cell);
    assert_eq!(cell, [7, 2, 4, 0, 0, 0, 1, 0, 0xfe, 0xff]);
    assert_eq!(Cells::new(&cell).values().unwrap(), [vector]);
    assert_eq!(Vec::from_iter(vector.numbers()), [Value::Int(1), Value::Int(-2)]);
    assert!(vector.order(&Value::Vector(1, &[1, 0])).is_lt() && vector.plain_bytes() == 4);
    for damaged in [&cell[..9], &[7, 12, 0, 0, 0, 0], &[7, 2, 1, 0, 0, 0, 9]] {
        assert!(Cells::new(damaged).values().is_err());
    }
}

#[test]
fn a_folder_of_arrays_is_a_graph_in_either_order_of_bytes_and_of_axes() {
    let dir = tempdir().unwrap();
    let edges =
        file(&dir, "edge_index.npy", npy("'>i2'", "True", "(2, 2)", &[0, 0, 0, 1, 0, 0, 0, 2]));
    assert_eq!(short(&edges, "undirected"), "0, 0 -edge- 1, 0 -edge- 2, 1, 2");
    file(&dir, "x.npy", npy("'|i1'", "True", "(3L, 2L)", &[1, 2, 3, 4, 5, 255]));
    file(&dir, "mask.npy", npy("'|b1'", "False", "(3,)", &[0, 1, 0]));
    file(&dir, "_train.npy", "not read");
    assert_eq!(
        short(&dir, ""),
        "0 -edge-> 1, 0 -edge-> 2, 0 mask=false x=[1 4], 1 mask=true x=[2 5], 2 mask=false x=[3 -1]"
    );
    file(&dir, "num_nodes.npy", npy("'|u1'", "False", "()", &[4]));
    refusal(&dir, "", "mask.npy: there are 3 rows for 4 vertices");
}

#[test]
fn a_bad_array_is_refused_with_its_cause() {
    let dir = tempdir().unwrap();
    for (bytes, cause) in [
        (b"0,1\n".to_vec(), "not an array as numpy.save writes it"),
        (npy("'<i8'", "False", "(2, 1)", &[0; 15]), "it may be cut short"),
        (npy("'<i8'", "False", "(2, 9223372036854775808)", &[]), "it may be cut short"),
        (npy("'|O'", "False", "(2, 1)", &[]), "the dtype \"|O\""),
        (npy("[('a', '<i8')]", "False", "(2,)", &[0; 16]), "records"),
        (npy("'<i8'", "False", "(2, -1)", &[]), "header is damaged"),
        (npy("'<f4'", "False", "(2, 1)", &[0; 8]), "ids must be integers"),
        (npy("'|i1'", "False", "(3, 2)", &[0; 6]), "transpose it"),
        (npy("'|i1'", "False", "(2, 1)", &[0, 255]), "edge 0 has the id -1"),
    ] {
        refusal(file(&dir, "a.npy", bytes), "", cause);
    }
    let partly = file(&dir, "a.npy", npy("'|i1'", "False", "(2, 2)", &[0, 0, 255, 1]));
    assert_eq!(short(partly, "skip-bad-rows"), "0, 0 -edge-> 1, 1");
}

#[test]
fn no_cut_or_changed_byte_makes_the_reader_panic() {
    let (dir, whole) = (tempdir().unwrap(), one_edge());
    for at in 0..whole.len() {
        assert!(read(&file(&dir, "a.npy", &whole[..at])).is_err());
        for byte in [0, b'0', b'9', b',', b'\'', 0xff] {
            let changed = [&whole[..at], &[byte], &whole[at + 1..]].concat();
            assert!(
                read(&file(&dir, "a.npy", changed)).ok().is_none_or(|own| own.edge_count() <= 1)
            );
        }
    }
}

fn ogb(features: &str) -> TempDir {
    folder(&[("num-node-list.csv", "2\n"), ("edge.csv", "0,1\n"), ("node-feat.csv", features)])
}

#[test]
fn ogb_gives_features_and_classes_on_request() {
    let dir = ogb("1,2\r\n\r\n0.5,\r\n");
    file(&dir, "node-label.csv", "3\n\"\"\n");
    file(&dir, "node_year.npy", npy("'<u2'", "False", "(2,)", &[1, 0, 0, 1]));
    assert_eq!(short(&dir, ""), "0, 0 -edge-> 1, 1");
    assert!(warnings(&dir, "").contains("node-feat.csv: this is read only with --properties"));
    assert_eq!(
        short(&dir, "properties"),
        "0 -edge-> 1, 0 x=[1.0 2.0] y=3.0 year=1, 1 x=[0.5 NaN] y=NaN year=256"
    );
    let several = folder(&[
        ("raw/num-node-dict.csv", "author,paper\n1,1\n"),
        ("raw/triplet-type-list.csv", "author,writes,paper\n"),
        ("raw/relations/author___writes___paper/edge.csv", "0,0\n"),
        ("raw/node-feat/paper/node-feat.csv", "1,2\n"),
        ("raw/node-label/paper/node-label.csv", "7\n"),
    ]);
    assert_eq!(
        short(several, "properties"),
        "author:0, author:0 -writes-> paper:0, paper:0 x=[1 2] y=7"
    );
}

#[test]
fn ogb_features_must_have_one_row_of_numbers_for_each_vertex() {
    for (features, cause) in [
        ("", "the file is empty"),
        ("1,2\n", "there are 1 rows for 2 vertices"),
        ("1,2,\n3,4,\n", "every row ends with a delimiter"),
        ("1,5;2\n3;4\n", "line 1: \"1,5\" is not a number"),
        ("1\n2\n3\n", "more than 2 rows"),
        ("1,2\n3\n", "line 2: there are 1 numbers, and the first row has 2"),
        ("a,b\n1,2\n", "line 1: \"a\" is not a number"),
        ("1,2\n1e40,0\n", "line 2: \"1e40\" is not a number of type float32"),
    ] {
        refusal(ogb(features), "properties", cause);
    }
}
