"""The hopbound command, clusters on loopback, and a graph to put on them."""

import contextlib
import json
import os
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import hopbound

COMMAND = os.environ.get("HOPBOUND_COMMAND", "hopbound")
SHOP = Path(__file__).parents[3] / "examples" / "shop"
CYPHER = SHOP.with_suffix(".cypher")
# Only a test that has failed waits so long.
PATIENCE = 120

NODES, FAN_OUTS = 300, (4, 3)
_random = np.random.default_rng(1)
# Directed, with loops and repeats. The last ten vertices have no edges.
EDGES = _random.integers(NODES - 10, size=(2, 1500))
PROPERTIES = {
    "x": _random.normal(size=(NODES, 5)).astype(np.float32),
    "y": _random.integers(7, size=NODES),
}


def run(*words: object) -> Any:
    """What the command prints as JSON."""
    line = [COMMAND, *map(str, words), "--json"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@dataclass
class Cluster:
    file: Path
    pids: list[int]
    stores: list[str]


@contextlib.contextmanager
def serve(folder: Path, graph: hopbound.Graph | Path, plan: hopbound.Plan) -> Iterator[Cluster]:
    if isinstance(graph, hopbound.Graph):
        graph.save(folder / "graph")
        graph = folder / "graph"
    plan.save(folder / "plan")
    line = [COMMAND, "up", graph, folder / "plan", "--dir", folder / "up", "--json"]
    with subprocess.Popen(line, stdout=subprocess.PIPE) as up:
        try:
            ready = json.loads(up.stdout.readline())
            pids, stores = ([own[key] for own in ready["servers"]] for key in ("pid", "data"))
            yield Cluster(Path(ready["cluster"]), pids, stores)
        finally:
            up.terminate()


def write(cluster: Cluster, *changes: dict[str, Any]) -> None:
    path = cluster.file.parent.parent / "changes.jsonl"
    path.write_text("".join(json.dumps(change) + "\n" for change in changes))
    run("write", "--cluster", cluster.file, path, "--wait")


def same(one: np.ndarray, other: np.ndarray) -> bool:
    """Bit for bit, so that NaN is itself and -0 is not 0."""
    return (one.dtype, one.shape, one.tobytes()) == (other.dtype, other.shape, other.tobytes())


def digest(sample: hopbound.Sample) -> list[bytes]:
    return [own.tobytes() for own in (sample.nodes, sample.edge_index, *sample.properties.values())]


def check_sample(sample: hopbound.Sample, roots: Any, edges: np.ndarray, fan_outs: Any) -> None:
    """Each vertex draws min(fan-out, degree) of its arriving edges, once, where it is new."""
    nodes, (rows, columns) = sample.nodes, sample.edge_index
    assert nodes[: len(roots)].tolist() == list(roots)
    assert len(set(nodes)) == len(nodes) - len(roots) + len(set(roots))
    node_ends = np.cumsum([0, *sample.nodes_by_layer])
    edge_ends = np.cumsum([0, *sample.edges_by_layer])
    assert (node_ends[-1], edge_ends[-1]) == (len(nodes), len(rows))
    assert len(sample.edges_by_layer) == len(fan_outs)
    for layer, fan_out in enumerate(fan_outs):
        own, count = slice(edge_ends[layer], edge_ends[layer + 1]), 0
        for at in range(node_ends[layer], node_ends[layer + 1]):
            arriving = set(edges[0, edges[1] == nodes[at]])
            drawn = nodes[rows[own][columns[own] == at]]
            assert len(drawn) == len(set(drawn) & arriving) == min(fan_out, len(arriving))
            count += len(drawn)
        assert count == sample.edges_by_layer[layer]
        new = set(rows[own]) - set(range(node_ends[layer + 1]))
        assert new == set(range(node_ends[layer + 1], node_ends[layer + 2]))
