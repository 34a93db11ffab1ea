"""PyTorch Geometric's loaders on a cluster. scripts/check-pyg runs these."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import torch_geometric.loader
from torch_geometric.loader import NodeLoader

import hopbound
from harness import COMMAND, EDGES, NODES, PROPERTIES, run, serve
from hopbound.pyg import FeatureStore, GraphStore, NeighborLoader, Sampler

X, Y = (torch.from_numpy(array) for array in PROPERTIES.values())
EDGE_SET = set(map(tuple, EDGES.T.tolist()))


def queries(cluster) -> int:
    return sum(server["queries"] for server in run("status", "--cluster", cluster.file)["servers"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"filter_per_worker": False},
        {"num_workers": 2, "multiprocessing_context": "fork"},
        {"num_workers": 2, "multiprocessing_context": "fork", "filter_per_worker": False},
        {"num_workers": 1, "multiprocessing_context": "spawn"},
    ],
    ids=str,
)
def test_the_stock_loader_gets_batches_and_features_from_one_query(cluster, client, options):
    roots, before = torch.arange(100, 112), queries(cluster)
    stores = FeatureStore(client), GraphStore(client)
    # A root has one home, so each batch is one query.
    batches = list(NodeLoader(stores, Sampler(client), roots, batch_size=1, **options))
    assert queries(cluster) - before == len(roots)
    for root, batch in zip(roots, batches, strict=True):
        assert (batch.n_id[0], batch.batch_size) == (root, 1)
        assert batch.x.equal(X[batch.n_id]) and batch.y.equal(Y[batch.n_id])
        assert set(map(tuple, batch.n_id[batch.edge_index].T.tolist())) <= EDGE_SET
        assert sum(batch.num_sampled_nodes) == batch.num_nodes
        assert sum(batch.num_sampled_edges) == batch.num_edges


def test_the_loader_takes_all_vertices_or_a_mask_and_reports_hops(client):
    batches = list(NeighborLoader(client, batch_size=64, shuffle=True))
    roots = torch.cat([batch.n_id[: batch.batch_size] for batch in batches])
    assert sorted(roots.tolist()) == list(range(NODES))
    assert {(batch.hops, batch.degraded) for batch in batches} == {(1, False)}
    (batch,) = NeighborLoader(client, Y == 0, batch_size=NODES)
    assert batch.y[: batch.batch_size].tolist() == [0] * int((Y == 0).sum())


@pytest.mark.parametrize("workers", [0, 2])
def test_batches_and_epochs_draw_anew_and_a_seed_repeats_them(client, workers):
    def two_epochs():
        torch.manual_seed(1)
        loader = NeighborLoader(client, list(range(20)) * 4, batch_size=20, num_workers=workers)
        return [tuple(batch.n_id.tolist()) for _ in range(2) for batch in loader]

    first = two_epochs()
    assert first == two_epochs() and len(set(first)) == 8


def test_the_feature_store_counts_its_own_round_trips(client):
    store = FeatureStore(client)
    for index in (torch.tensor([4, 2, 4]), np.array([7]), slice(5, 20, 3), 9, Y == 1):
        assert store[None, "x", index].equal(X[index])
    assert store.get_tensor(None, "y", None).equal(Y) and store.fetches == 6
    assert store.get_tensor_size(None, "x") == (NODES, 5)
    assert store.get_tensor_size(None, "z") is None
    with pytest.raises(KeyError, match="the plan samples"):
        store[None, "z", 1]
    with pytest.raises(hopbound.InputError, match="only reads"):
        store[None, "x", 1] = X[1]


@pytest.mark.filterwarnings("ignore:.*pyg-lib")
def test_the_stock_sampler_is_kept_from_downloading_the_graph(client):
    stores = FeatureStore(client), GraphStore(client)
    assert stores[1].get_all_edge_attrs()[0].size == (NODES, NODES)
    with pytest.raises(hopbound.InputError, match="download the whole graph"):
        torch_geometric.loader.NeighborLoader(stores, [2], input_nodes=torch.arange(3))


def test_an_error_crosses_from_a_worker(client):
    with pytest.raises(hopbound.InputError, match=f"vertex {NODES} does not exist"):
        list(NeighborLoader(client, [NODES], num_workers=1))


def test_a_batch_of_only_filled_vertices_is_shaped_as_any_other(cluster):
    client = hopbound.Client(cluster.file, fill={"x": 0, "y": -1})
    (batch,) = NeighborLoader(client, [NODES], num_workers=1)
    assert batch.x.dtype == X.dtype and batch.x.equal(torch.zeros(1, 5))
    assert batch.y.dtype == Y.dtype and batch.y.tolist() == [-1]


@pytest.mark.parametrize(
    ("workload", "undirected", "is_reversed"),
    [("sample:2", False, True), ("sample:2", True, False), ("sample-in:2", False, False)],
)
def test_a_plan_that_reverses_the_edges_is_warned_of(tmp_path, workload, undirected, is_reversed):
    graph = hopbound.Graph([[0], [1]], undirected=undirected)
    with serve(tmp_path, graph, hopbound.plan(graph, workload, servers=1, bound=0)) as cluster:
        with warnings.catch_warnings(record=True, action="always") as warned:
            (batch,) = NeighborLoader(hopbound.Client(cluster.file), batch_size=2)
        assert any("is reversed" in str(warning.message) for warning in warned) == is_reversed
        assert (batch.n_id[batch.edge_index].tolist() == [[1], [0]]) == is_reversed


def test_the_example_learns_as_well_from_a_cluster_as_in_memory():
    example = Path(__file__).parents[1] / "examples" / "graphsage.py"
    printed = subprocess.check_output([sys.executable, example, "--command", COMMAND], text=True)
    remote, local = map(float, re.findall(r"([\d.]+)%", printed))
    assert remote > 65 and abs(remote - local) <= 2, printed
    assert re.search(r"hops of a batch +1\n", printed)
