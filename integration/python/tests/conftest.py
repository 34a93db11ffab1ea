from collections.abc import Iterator

import pytest

import hopbound
from harness import EDGES, FAN_OUTS, PROPERTIES, Cluster, serve


@pytest.fixture(scope="session")
def graph() -> hopbound.Graph:
    return hopbound.Graph(EDGES, properties=PROPERTIES)


@pytest.fixture(scope="session")
def cluster(graph, tmp_path_factory) -> Iterator[Cluster]:
    plan = hopbound.plan(graph, hopbound.Sampling(FAN_OUTS, ["x", "y"]), servers=3, bound=1)
    with serve(tmp_path_factory.mktemp("cluster"), graph, plan) as running:
        yield running


@pytest.fixture
def client(cluster) -> Iterator[hopbound.Client]:
    with hopbound.Client(cluster.file) as own:
        yield own
