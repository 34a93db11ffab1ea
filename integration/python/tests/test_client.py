"""Queries and samples from running clusters."""

import re

import numpy as np
import pytest

import hopbound
from harness import (
    CYPHER,
    EDGES,
    FAN_OUTS,
    NODES,
    PROPERTIES,
    SHOP,
    check_sample,
    digest,
    run,
    same,
    serve,
    write,
)
from hopbound import Client, Graph, InputError, InputWarning, Sampling, plan


@pytest.mark.parametrize("roots", [[], [7], [NODES - 1], [5, 9, 5], range(NODES)])
def test_a_sample_has_the_edges_and_properties_of_the_graph_within_the_bound(client, roots):
    sample = client.sample(roots, seed=3)
    check_sample(sample, roots, EDGES, FAN_OUTS)
    assert sample.hops <= 1 and not sample.degraded and list(sample.properties) == ["x", "y"]
    for name, array in PROPERTIES.items():
        assert not roots or same(sample.properties[name], array[sample.nodes])


def test_the_seed_alone_decides_a_sample_and_the_hops_count_its_properties(graph, client, tmp_path):
    roots, workload = np.arange(0, NODES, 7), Sampling(FAN_OUTS, ["x", "y"])
    first = client.sample(roots, seed=1)
    assert digest(first) != digest(client.sample(roots, seed=2))
    for bound in (0, 2):
        other = plan(graph, workload, servers=2, bound=bound)
        with serve(tmp_path / str(bound), graph, other) as cluster:
            sample = Client(cluster.file).sample(roots, seed=1)
        assert (digest(sample), sample.hops) == (digest(first), bound)


def test_the_rows_of_a_sample_have_no_property_twice(client):
    for answer in (client.query("sample", 3), client.batch("sample", range(50))):
        values = [row[:2] for row in answer.rows if isinstance(row[0], str)]
        reached = {end for row in answer.rows if isinstance(row[0], int) for end in row[1:]}
        assert len(values) == len(set(values))
        assert set(values) >= {(name, vertex) for name in "xy" for vertex in reached}


@pytest.mark.filterwarnings("ignore::hopbound.InputWarning")
def test_edges_with_properties_and_ogb_files_give_the_same_sample(client, tmp_path):
    """A server takes another way to its rows where edges can be parallel."""
    tables, raw, roots = tmp_path / "tables", tmp_path / "ogb" / "raw", np.arange(40)
    tables.mkdir()
    raw.mkdir(parents=True)

    def save(path, rows, header="", form="%d"):
        np.savetxt(path, rows, form, ",", header=header, comments="")

    save(tables / "vertices.csv", np.c_[np.arange(NODES), PROPERTIES["y"]], "id,y")
    save(tables / "edges.csv", np.c_[EDGES.T, EDGES[0]], "from,to,weight")
    save(raw / "num-node-list.csv.gz", [NODES])
    save(raw / "edge.csv.gz", EDGES.T)
    save(raw / "node-feat.csv.gz", PROPERTIES["x"], form="%.9g")
    save(raw / "node-label.csv.gz", PROPERTIES["y"])
    expected = digest(client.sample(roots, seed=4))
    for path, names in ((tables, ["y"]), (raw.parent, ["x", "y"])):
        own = plan(Graph.read(path, properties=True), Sampling(FAN_OUTS, names), servers=2, bound=1)
        with serve(tmp_path / f"{path.name}-up", path, own) as cluster:
            found = digest(Client(cluster.file).sample(roots, seed=4))
        assert found == expected[:2] + expected[-len(names) :]


def test_all_edges_that_leave(tmp_path):
    graph = Graph(EDGES)
    own = plan(graph, Sampling([-1], direction="out"), servers=1, bound=0)
    with serve(tmp_path, graph, own) as cluster:
        client = Client(cluster.file)
        check_sample(client.sample([1, 2, 9999], seed=0), [1, 2, 9999], EDGES[::-1], [NODES])
        with pytest.raises(InputError, match=re.escape("such as sample:25,10+x,y")):
            client.properties([1])


def test_every_dtype_is_exact_from_a_cluster_and_from_its_dump(tmp_path):
    random, arrays = np.random.default_rng(0), {"bool": np.eye(4, 3, dtype=bool)}
    for dtype in [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]:
        arrays[dtype] = np.frombuffer(random.bytes(96), dtype)[:12].reshape(4, 3)
    for dtype in ("float16", "float32", "float64"):
        about = np.finfo(dtype)
        odd = [np.nan, np.inf, -np.inf, -0.0, about.max, about.smallest_subnormal, 0.1, 1 / 3]
        arrays[dtype] = np.array(odd, dtype).reshape(4, 2)
    lone = {"mask": np.arange(4) > 1, "huge": np.array([0, 1, 2, 2**64 - 1], np.uint64)}
    arrays |= lone | {"real": np.array([0.1, 2, np.nan, -1]), "column": np.ones((4, 1), "f4")}
    graph = Graph([[0], [1]], properties=arrays)
    with serve(tmp_path, graph, plan(graph, Sampling([1], list(arrays)), servers=2, bound=0)) as up:
        found = Client(up.file).properties(np.arange(4))
        told = run("query", "properties", "--cluster", up.file, "--root", 1)["rows"]
        run("dump", "--cluster", up.file, "--out", tmp_path / "dump")
    assert [name for name, array in arrays.items() if not same(found[name], array)] == []
    assert ["int8", 1, arrays["int8"][1].tolist()] in told
    assert Graph.read(tmp_path / "dump").fingerprint == graph.fingerprint


def test_writes_reach_samples_and_a_missing_value_is_never_made_up(graph, tmp_path):
    own = plan(graph, Sampling([-1], ["x", "y"]), servers=2, bound=0)
    last, new = NODES - 1, {"op": "add", "label": "Vertex", "id": NODES}
    with serve(tmp_path, graph, own) as cluster:
        vector = {"properties": {"x": {"float32": [1, 2, 3, 4, 0.5]}}}
        write(cluster, new | vector, {"op": "add", "from": NODES, "to": last})
        with pytest.raises(InputError, match=f"vertex {NODES} does not exist, or has no y"):
            Client(cluster.file).sample([last], seed=0)
        sample = Client(cluster.file, fill={"y": -1}).sample([last], seed=0)
        assert sample.properties["x"][1].tolist() == [1, 2, 3, 4, 0.5]
        assert (sample.properties["y"].tolist(), sample.hops) == ([PROPERTIES["y"][last], -1], 0)
        assert np.isnan(Client(cluster.file, fill={"y": np.nan}).properties([0, NODES])["y"][1])

        write(cluster, new | {"op": "set", "properties": {"x": {"float32": [1]}, "y": 0}})
        with pytest.raises(InputError, match=re.escape(f"x of vertex {NODES} is float32[1]")):
            Client(cluster.file).sample([last], seed=0)


def test_a_batch_in_which_no_vertex_has_a_property_keeps_its_shape_and_type(cluster):
    for fill in ({"x": 0, "y": -1}, {"x": 0, "y": np.nan}, {"x": np.ones(5, "f4"), "y": 0}):
        whole = Client(cluster.file, fill=fill).properties([0])
        for ids in ([NODES], [0, NODES], []):
            # A new client has seen no value yet.
            for name, column in Client(cluster.file, fill=fill).properties(ids).items():
                assert column.dtype == whole[name].dtype
                assert column.shape == (len(ids), *whole[name].shape[1:])
                np.testing.assert_array_equal(column[-1:], np.full_like(column[-1:], fill[name]))
    with pytest.raises(InputError, match=re.escape("has the shape (2,)")):
        Client(cluster.file, fill={"x": [0, 0]}).properties([0])


def test_a_type_that_no_vertex_shows_is_warned_of_and_whole_numbers_stay_floats(tmp_path):
    graph = Graph([[0], [1]], properties={"x": np.ones((2, 3), "f4"), "w": np.ones(2)})
    with serve(tmp_path, graph, plan(graph, Sampling([1], ["x", "w"]), servers=1, bound=0)) as up:
        change = {"op": "set", "label": "Vertex", "properties": {"x": None}}
        write(up, change | {"id": 0}, change | {"id": 1, "properties": {"x": None, "w": 2}})
        with pytest.warns(InputWarning, match="no vertex that was asked has x"):
            Client(up.file, fill={"x": 0}).properties([0])
        client = Client(up.file, fill={"x": np.zeros(3, "f4")})
        assert same(client.properties([0])["x"], np.zeros((1, 3), "f4"))
        assert same(client.properties([1])["w"], np.array([2.0]))


def test_queries_in_cypher_give_what_the_command_prints(tmp_path):
    with serve(tmp_path, SHOP, plan(Graph.read(SHOP), CYPHER, servers=2, bound=1)) as cluster:
        client, rows = Client(cluster.file), 0
        for name in client.bounds:
            for root in (1, "ESP-1"):
                answer = client.query(name, root)
                told = run("query", name, "--cluster", cluster.file, "--root", root)
                assert ([list(row) for row in answer.rows], answer.hops) == (
                    told["rows"],
                    told["hops"],
                )
                batch = client.batch(name, [-5, root])
                assert batch.rows == [(1, *row) for row in answer.rows]
                assert batch.columns == ["position", *answer.columns]
                rows += len(answer.rows)
        assert rows > 0
        with pytest.raises(InputError, match="several labels"):
            client.sample([1], seed=0)


def test_vertices_of_two_labels_that_share_an_id_each_give_their_property(tmp_path):
    tables = tmp_path / "tables"
    tables.mkdir()
    for name, text in {
        "A": "id,y\n1,5",
        "B": "id,y\n1,6\n2,",
        "A_to_B": "from,to\n1,1\n1,2",
    }.items():
        (tables / f"{name}.csv").write_text(text)
    own = plan(Graph.read(tables), "sample:5+y", servers=2, bound=1, sharding="modulo")
    with serve(tmp_path, tables, own) as cluster:
        rows = Client(cluster.file).query("sample", "A:1").rows
    assert sorted(rows, key=str) == [("y", 1, 5), ("y", 1, 6), (1, 1, 1), (1, 1, 2)]


def test_what_a_client_knows(client):
    assert (client.count_nodes(), client.sampled_properties) == (NODES, ["x", "y"])
    assert client.bounds == {"sample": 1, "properties": 1}


def test_roots_can_have_any_integer_type_and_layout(client):
    roots = np.array([3, 9, 3, 20])
    for form in (roots.astype(">u2"), np.repeat(roots, 2)[::2], tuple(roots)):
        assert digest(client.sample(form, seed=0)) == digest(client.sample(roots, seed=0))


@pytest.mark.parametrize(
    ("roots", "cause"),
    [
        ([1.5], "must be integers, not float64"),
        ([np.nan], "must be integers"),
        ([True], "flatnonzero"),
        ([[1, 2]], "one dimension"),
        (3, "one dimension"),
        (["a"], "must hold"),
        (np.array([2**63], np.uint64), "does not fit int64"),
        ([-1], "vertex -1 does not exist"),
    ],
)
def test_bad_roots_are_refused(client, roots, cause):
    with pytest.raises(InputError, match=cause):
        client.sample(roots, seed=0)


def test_other_bad_arguments_are_refused(client, cluster, tmp_path):
    with pytest.raises(InputError, match="the plan has sample, properties"):
        client.query("other", 1)
    with pytest.raises(InputError, match="seed must be from 0"):
        client.query("sample", 1, seed=-1)
    with pytest.raises(TypeError, match="a root is"):
        client.query("sample", 1.0)
    with pytest.raises(TypeError, match="an array or a list"):
        client.batch("sample", "12")
    with pytest.raises(InputError, match="timeout"):
        Client(cluster.file, timeout=float("nan"))
    with pytest.raises(FileNotFoundError):
        Client(tmp_path / "cluster.toml")
    with pytest.raises(InputError, match="test_client.py"):
        Client(__file__)


def test_an_answer_that_is_too_large_says_so(tmp_path):
    graph = Graph([[], []], properties={"x": np.zeros((70, 2**20), np.uint8)})
    with serve(tmp_path, graph, plan(graph, Sampling([1], ["x"]), servers=1, bound=0)) as cluster:
        client = Client(cluster.file, timeout=60)
        with pytest.raises(hopbound.TooLargeError, match="64 MiB"):
            client.sample(range(70), seed=0)
        assert client.sample([1, 2], seed=0).properties["x"].shape == (2, 2**20)
