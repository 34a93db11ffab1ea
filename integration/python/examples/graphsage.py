"""Trains GraphSAGE from a cluster, and the same model with sampling in memory.

The graph has planted classes. A vertex's own features say little of its class, but most of its
neighbours share that, so a model does well only if it is given the right neighbours.
"""

import argparse
import contextlib
import json
import pathlib
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data
from torch_geometric.loader import NodeLoader
from torch_geometric.nn import GraphSAGE
from torch_geometric.sampler import BaseSampler, NodeSamplerInput, SamplerOutput

import hopbound
from hopbound.pyg import NeighborLoader

FAN_OUTS = (10, 5)
CLASSES, FEATURES, DEGREE, BATCH = 6, 16, 12, 128


def planted(vertices: int, seed: int) -> Data:
    """An undirected graph in which 60% of the edges are drawn within a class."""
    random = np.random.default_rng(seed)
    y = np.arange(vertices) % CLASSES
    x = 0.2 * random.normal(size=(CLASSES, FEATURES))[y] + random.normal(size=(vertices, FEATURES))
    one, other = random.integers(vertices, size=(2, vertices * DEGREE // 2))
    alike = (other - y[other] + y[one]).clip(max=vertices - 1)
    other = np.where(random.random(len(one)) < 0.6, alike, other)
    edge_index = np.unique([np.r_[one, other], np.r_[other, one]], axis=1)
    return Data(torch.tensor(x).float(), torch.tensor(edge_index), y=torch.tensor(y))


class InMemory(BaseSampler):
    """Samples as PyG's `NeighborLoader` does, which would need the compiled `pyg-lib`."""

    def __init__(self, data: Data, seed: int) -> None:
        sources, targets = data.edge_index.numpy()
        ends = np.bincount(targets, minlength=data.num_nodes).cumsum()
        self.arriving = np.split(sources[targets.argsort()], ends)
        self.random = np.random.default_rng(seed)

    def sample_from_nodes(self, index: NodeSamplerInput) -> SamplerOutput:
        positions = {vertex: at for at, vertex in enumerate(index.node.tolist())}
        edges, done = [], 0
        for fan_out in FAN_OUTS:
            frontier, done = list(positions)[done:], len(positions)
            for vertex in frontier:
                for other in self.random.permutation(self.arriving[vertex])[:fan_out].tolist():
                    edges.append((positions.setdefault(other, len(positions)), positions[vertex]))
        row, col = torch.tensor(edges).T
        nodes = torch.tensor(list(positions))
        return SamplerOutput(nodes, row, col, None, metadata=(index.input_id, None))

    def sample_from_edges(self, index: Any, neg_sampling: Any = None) -> SamplerOutput:
        raise NotImplementedError("this example classifies vertices")


def accuracy(train: NodeLoader, test: NodeLoader, epochs: int, seed: int) -> float:
    """Trains a new model, and tests it."""
    torch.manual_seed(seed)
    model = GraphSAGE(FEATURES, 32, num_layers=len(FAN_OUTS), out_channels=CLASSES)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        for batch in train:
            optimizer.zero_grad()
            scores = model(batch.x, batch.edge_index)[: batch.batch_size]
            torch.nn.functional.cross_entropy(scores, batch.y[: batch.batch_size]).backward()
            optimizer.step()
        schedule.step()
    with torch.no_grad():
        hits = [(model(own.x, own.edge_index).argmax(1) == own.y)[: own.batch_size] for own in test]
    return float(torch.cat(hits).float().mean())


@contextlib.contextmanager
def cluster(command: str, graph: hopbound.Graph, plan: hopbound.Plan) -> Iterator[hopbound.Client]:
    """Runs the plan's servers on this machine."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = pathlib.Path(scratch)
        graph.save(folder / "graph")
        plan.save(folder / "plan")
        line = [command, "up", f"{folder}/graph", f"{folder}/plan", f"--dir={folder}/up", "--json"]
        with subprocess.Popen(line, stdout=subprocess.PIPE) as up:
            try:
                ready = up.stdout and up.stdout.readline()
                if not ready:
                    raise SystemExit("the cluster did not start")
                yield hopbound.Client(json.loads(ready)["cluster"])
            finally:
                up.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--command", default="hopbound", help="the path of the hopbound command")
    parser.add_argument("--vertices", type=int, default=12_000)
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--bound", type=int, default=1)
    parser.add_argument("--workers", type=int, default=0, help="the cluster's loader processes")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()

    data = planted(given.vertices, given.seed)
    train, test = torch.arange(given.vertices).tensor_split([given.vertices // 3])
    graph = hopbound.Graph(data.edge_index, properties={"x": data.x, "y": data.y})
    workload = hopbound.Sampling(FAN_OUTS, properties=["x", "y"])
    plan = hopbound.plan(graph, workload, servers=3, bound=given.bound, sharding="metis")

    with cluster(given.command, graph, plan) as client:
        options = {"batch_size": BATCH, "num_workers": given.workers}
        training = NeighborLoader(client, train, shuffle=True, **options)
        testing = NeighborLoader(client, test, **options)
        remote = accuracy(training, testing, given.epochs, given.seed)
        hops = max(batch.hops for batch in training)

    sampler = InMemory(data, given.seed)
    training = NodeLoader(data, sampler, train, batch_size=BATCH, shuffle=True)
    testing = NodeLoader(data, sampler, test, batch_size=BATCH)
    local = accuracy(training, testing, given.epochs, given.seed)

    print(f"overhead of the plan     {plan.cost.overhead:.2f}")
    print(f"most hops of a batch     {hops}")
    print(f"accuracy from a cluster  {remote:.1%}")
    print(f"accuracy in memory       {local:.1%}")


if __name__ == "__main__":
    main()
