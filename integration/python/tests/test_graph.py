"""Arrays, good and bad, and the files that they are saved as."""

import re

import numpy as np
import pytest

import hopbound
from harness import EDGES, NODES, PROPERTIES, SHOP, run
from hopbound import Graph, InputError

LAYOUTS = {
    "by column": np.asfortranarray,
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "backwards": lambda array: array[::-1].copy()[::-1],
    "unaligned and read-only": lambda array: np.frombuffer(
        b"-" + array.tobytes(), array.dtype, offset=1
    ).reshape(array.shape),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_no_layout_changes_the_graph_in_memory_or_saved(graph, layout, tmp_path):
    properties = {name: layout(array) for name, array in PROPERTIES.items()}
    other = Graph(layout(EDGES), properties=properties)
    other.save(tmp_path / "graph")
    assert other.fingerprint == Graph.read(tmp_path / "graph").fingerprint == graph.fingerprint


def test_ids_can_be_of_any_integer_type_or_lists():
    forms = [EDGES.astype(dtype) for dtype in ("int16", "uint32", "uint64")] + [EDGES.tolist()]
    assert {Graph(form).fingerprint for form in forms} == {Graph(EDGES).fingerprint}


def test_arrays_of_several_blocks_come_back_from_any_layout(tmp_path):
    random = np.random.default_rng(0)
    edges, x = random.integers(3000, size=(2, 300_000)), random.random((3000, 200))
    Graph(np.asfortranarray(edges), properties={"x": np.asfortranarray(x)}).save(tmp_path)
    graph = Graph(edges, properties={"x": x})
    assert Graph.read(tmp_path).fingerprint == graph.fingerprint
    assert graph.num_edges == len(np.unique(edges[0] * 3000 + edges[1]))


def test_the_command_sees_the_saved_graph(graph, tmp_path):
    graph.save(tmp_path / "new" / "graph")
    report = run("inspect", tmp_path / "new" / "graph")
    assert (report["format"], report["fingerprint"]) == ("npy", graph.fingerprint)
    assert (report["vertices"], report["edges"]) == (NODES, np.unique(EDGES, axis=1).shape[1])
    assert report["labels"][0]["properties"] == {"x": "vector", "y": "integer"}


def test_counts():
    def counts(*arguments, **keywords):
        graph = Graph(*arguments, **keywords)
        return graph.num_nodes, graph.num_edges

    assert counts([[0, 4, 0], [4, 0, 4]]) == (5, 2)
    assert counts([[0, 4], [4, 0]], undirected=True, num_nodes=9) == (9, 1)
    assert counts([[], []], num_nodes=3) == (3, 0)
    assert counts([[0], [1]], properties={"x": [np.nan, np.inf, 0]}) == (3, 1)


@pytest.mark.parametrize(
    ("edges", "keywords", "cause"),
    [
        ([[0.0], [1.0]], {}, "float64 of shape (2, 1), and ids must be integers"),
        ([[np.nan], [1]], {}, "ids must be integers"),
        ([[True], [False]], {}, "ids must be integers"),
        ([["a"], ["b"]], {}, "edge_index must hold booleans, integers or floats"),
        ([[0, 1], [1]], {}, "edge_index is not an array"),
        (None, {}, "not object"),
        ([[0, 1], [1, 2], [2, 0]], {}, "transpose it"),
        ([0, 1], {}, "the shape must be (2, edges)"),
        (7, {}, "the shape must be (2, edges)"),
        ([[0, 1], [1, -1]], {}, "edge 1 has the id -1, and ids count from 0"),
        ([[0], [5]], {"num_nodes": 5}, "edge 0 has the id 5, and there are 5 vertices"),
        (np.array([[0], [2**63]], np.uint64), {}, f"has the id {2**63}"),
        ([[0], [10**12]], {}, "a label can have"),
        ([[0], [10**9]], {}, "vertices are declared for 1 edges"),
        (np.ma.masked_equal([[0], [1]], 1), {}, "masked"),
        ([[], []], {}, "no edges and no vertices"),
        ([[0], [1]], {"num_nodes": -1}, "num_nodes must be from 0"),
        ([[0], [1]], {"properties": {"x": [1, 2, 3], "y": [1, 2]}}, "y: there are 2 rows for 3"),
        ([[0], [1]], {"properties": {"x": np.zeros((2, 2, 2))}}, "a row of numbers"),
        ([[0], [1]], {"properties": {"x": np.zeros((2, 0))}}, "a row of numbers"),
        ([[0], [1]], {"properties": {"x": 3}, "num_nodes": 2}, "a row of numbers"),
        ([[0], [1]], {"properties": {"x": np.zeros((2, 2**18))}}, "at most 1 MiB"),
        ([[0], [1]], {"properties": {"x": [1j, 2j]}}, "not complex128"),
        ([[0], [1]], {"properties": {"../x": [1, 2]}}, "must begin with a letter"),
        ([[0], [1]], {"properties": {"num_nodes": [1, 2]}}, "cannot be called"),
    ],
)
def test_bad_arrays_are_refused(edges, keywords, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        Graph(edges, **keywords)


def test_saving_overwrites_nothing(graph, tmp_path):
    (tmp_path / "mine").write_text("kept")
    for target in (tmp_path, tmp_path / "mine"):
        with pytest.raises(FileExistsError):
            graph.save(target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
    with pytest.raises(InputError, match="read from files"):
        Graph.read(SHOP).save(tmp_path / "shop")


def test_files_give_errors_and_warnings_as_python_has_them(tmp_path):
    path = tmp_path / "edges.csv"
    with pytest.raises(FileNotFoundError) as missing:
        Graph.read(path)
    assert missing.value.filename == str(path)
    path.write_text("1,2\n2,1\n3\n4,5\n")
    with pytest.raises(InputError, match="line 3"):
        Graph.read(path)
    with pytest.raises(InputError, match="no such option"):
        Graph.read(path, colour="red")
    with pytest.warns(hopbound.InputWarning, match="skipped") as warned:
        assert Graph.read(path, skip_bad_rows=True, undirected=True).num_edges == 2
    assert warned[0].filename == __file__


def test_warnings_are_limited_in_number_and_cannot_steer_the_terminal(tmp_path):
    path = tmp_path / "edges\u202e\x1b.csv"
    path.write_text("1,2\n" * 300 + "3\n" * 5000)
    with pytest.warns(hopbound.InputWarning) as warned:
        Graph.read(path, skip_bad_rows=True)
    with pytest.raises(hopbound.InputError) as raised:
        Graph.read(path)
    assert len(warned) == 1001 and str(warned[-1].message) == "skipped 5000 of 5300 rows"
    assert str(warned[0].message).isprintable() and str(raised.value).isprintable()
