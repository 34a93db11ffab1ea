"""Plans and sweeps, held against the command's."""

import pickle
import re

import numpy as np
import pytest

import hopbound
from harness import CYPHER, EDGES, NODES, PROPERTIES, SHOP, run
from hopbound import Graph, InputError, NoFitError, Plan, Sampling, plan

WORKLOAD = Sampling([4, 3], ["x", "y"])


@pytest.mark.parametrize("sharding", ["hash", "metis", "hypergraph"])
def test_a_plan_is_the_one_that_the_command_makes(sharding, tmp_path):
    graph = Graph(EDGES, properties=PROPERTIES, undirected=True)
    graph.save(tmp_path / "graph")
    own = plan(graph, WORKLOAD, servers=3, bound=1, sharding=sharding, seed=5, threads=1)
    own.save(tmp_path / "own")
    flags = f"--undirected --workload {WORKLOAD} --servers 3 --bound 1 --sharding {sharding}"
    told = run("plan", tmp_path / "graph", *flags.split(), "--seed=5", "--out", tmp_path / "other")
    assert (tmp_path / "own").read_bytes() == (tmp_path / "other").read_bytes()
    assert (own.id, own.cost.overhead) == (told["plan"], told["overhead"])
    assert run("verify", tmp_path / "graph", tmp_path / "own")["holds"]


def test_a_sweep_is_the_one_that_the_command_makes(graph, tmp_path):
    graph.save(tmp_path)
    own = hopbound.sweep(graph, WORKLOAD, servers=3)
    told = run("sweep", tmp_path, "--workload", WORKLOAD, "--servers", 3)
    assert (list(own.bounds), own.knee) == ([0, 1, 2, None], told["knee"])
    assert list(own.baselines) == [row["baseline"] for row in told["baselines"]]
    outcomes = [*own.bounds.values(), *own.baselines.values()]
    for outcome, row in zip(outcomes, told["bounds"] + told["baselines"], strict=True):
        assert outcome.cost.overhead == row["overhead"]
        assert outcome.published_overhead == row.get("published_overhead")
        assert outcome.runs_by_hops == {query["query"]: query["hops"] for query in row["queries"]}
    assert re.search(r"bound 2 +0\.000", str(own))
    assert list(hopbound.sweep(graph, WORKLOAD, servers=3, bounds=[None, 1]).bounds) == [1, None]


def test_properties_are_a_step_that_the_proof_counts(graph):
    def worst(workload):
        return plan(graph, workload, servers=3, bound=None).worst_hops(graph)

    assert worst(Sampling([4, 3])) == {"sample": 1}
    assert worst(WORKLOAD) == {"sample": 2, "properties": 0}


def test_a_plan_comes_back_from_a_file_and_from_a_pickle(graph, tmp_path):
    own = plan(graph, WORKLOAD, servers=2, bound=0)
    own.save(tmp_path / "plan")
    assert Plan.read(tmp_path / "plan").id == pickle.loads(pickle.dumps(own)).id == own.id
    with pytest.raises(InputError, match="another graph"):
        own.worst_hops(Graph(EDGES))
    with pytest.raises(InputError, match="not a Hopbound plan"):
        Plan.read(__file__)


def test_homes_can_be_an_array_a_file_or_a_plan(graph, tmp_path):
    homes = np.arange(NODES) % 3
    np.savetxt(tmp_path / "homes", homes, "%d")
    first = plan(graph, WORKLOAD, servers=3, bound=2, sharding="modulo")
    for sharding in (homes, homes.tolist(), tmp_path / "homes", first):
        assert plan(graph, WORKLOAD, servers=3, bound=2, sharding=sharding).cost == first.cost


def test_the_homes_of_a_plan_that_has_lost_a_server_are_taken_as_by_the_command(graph, tmp_path):
    folder, four, three = tmp_path / "graph", tmp_path / "four", tmp_path / "three"
    graph.save(folder)
    plan(graph, WORKLOAD, servers=4, bound=1).save(four)
    run("reshard", folder, four, "--remove", 1, "--out", three)
    flags = f"--workload {WORKLOAD} --servers 3 --bound 1".split()
    told = run("plan", folder, *flags, "--sharding", three, "--out", tmp_path / "other")
    for sharding in (Plan.read(three), three):
        assert plan(graph, WORKLOAD, servers=3, bound=1, sharding=sharding).id == told["plan"]
        with pytest.raises(InputError, match="has 3 servers"):
            plan(graph, WORKLOAD, servers=4, bound=1, sharding=sharding)


def test_roots_budgets_and_capacities(graph):
    tight = plan(graph, WORKLOAD, servers=3, bound=0).cost
    assert plan(graph, WORKLOAD, servers=3, bound=0, roots=[1]).cost.overhead < tight.overhead
    within = hopbound.plan_within(graph, WORKLOAD, servers=3, budget=tight.overhead - 0.01)
    assert within.bounds["sample"] == 1
    with pytest.raises(NoFitError, match="the tightest bound that fits is 2"):
        plan(graph, WORKLOAD, servers=3, bound=0, capacity=max(tight.original_bytes))
    with pytest.warns(hopbound.InputWarning, match="1 of the roots are not in the graph"):
        plan(graph, WORKLOAD, servers=3, bound=0, roots=np.array([1, NODES]))


def test_queries_in_cypher_keep_their_own_bounds_unless_they_are_named(tmp_path):
    graph, path = Graph.read(SHOP), tmp_path / "queries.cypher"
    text = "MATCH (:Customer {id: $root})-[:bought]->(p) RETURN p.title;"
    path.write_text(f"// name: own\n// bound: 0\n{text}\n// name: open\n{text}")
    assert plan(graph, path, servers=2, bound=1).bounds == {"own": 0, "open": 1}
    named = {"own": None, "open": 0}
    assert plan(graph, str(path), servers=2, bound=named).bounds == named
    with pytest.raises(InputError, match="no bound for open"):
        plan(graph, path, servers=2, bound={"own": 1})


@pytest.mark.parametrize(
    ("keywords", "kind", "cause"),
    [
        ({"servers": 0}, InputError, "servers must be from 1 to 1024"),
        ({"servers": 2.5}, TypeError, "servers must be an integer"),
        ({"bound": -1}, InputError, "a bound must be from 0 to 255"),
        ({"bound": {"sample": 1, "properties": 0, "other": 1}}, InputError, "no query"),
        ({"sharding": "mod"}, InputError, "is not hash, modulo"),
        ({"sharding": [0, 1]}, InputError, f"2 homes for {NODES} vertices"),
        ({"sharding": [0, 3]}, InputError, "has 3 at position 1"),
        ({"roots": np.ones(NODES, bool)}, InputError, "flatnonzero"),
        ({"roots": []}, InputError, "none of the roots"),
        ({"capacity": [1, 2]}, InputError, "capacit"),
        ({"imbalance": float("nan")}, InputError, "imbalance"),
        ({"algorithm": "best"}, InputError, "not one of search, greedy"),
        ({"algorithm": "none"}, NoFitError, "baseline"),
        ({"shards": "hash"}, TypeError, "no option 'shards'"),
        ({"workload": Sampling([2], ["X"])}, InputError, 'the nearest is "x"'),
        ({"workload": "samples"}, InputError, "there is no workload"),
        ({"workload": [4, 3]}, TypeError, "hopbound.Sampling"),
        ({"workload": CYPHER}, InputError, "shop.cypher: line"),
        ({"workload": SHOP.with_suffix(".jsonl")}, InputError, "a trace is planned by"),
        ({"graph": EDGES}, TypeError, "expected a hopbound.Graph"),
    ],
)
def test_bad_arguments_are_refused(graph, keywords, kind, cause):
    with pytest.raises(kind, match=re.escape(cause)):
        plan(**{"graph": graph, "workload": WORKLOAD, "servers": 3, "bound": 1} | keywords)


@pytest.mark.parametrize("arguments", [([],), ([0],), ([2.5],), ([2], "xy"), ([2], [], "up")])
def test_a_bad_sampling_is_refused(arguments):
    with pytest.raises((InputError, TypeError)):
        Sampling(*arguments)
