"""Plans, and what each bound costs."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from . import _checks, _native
from ._graph import Graph
from .errors import InputError

Bound: TypeAlias = int | None
"""The most hops in sequence, or `None` for no promise."""


@dataclass(frozen=True)
class Sampling:
    """The workload of a GNN trainer: each layer draws up to its fan-out of a vertex's edges.

    A fan-out of -1 takes them all. The `properties` of every sampled vertex come in the same
    answer, and the bound covers them. `direction` "in" draws the edges that arrive at a vertex,
    as PyTorch Geometric does, and "out" those that leave it.
    """

    fan_outs: Sequence[int]
    properties: Sequence[str] = ()
    direction: Literal["in", "out"] = "in"

    def __post_init__(self) -> None:
        if not len(self.fan_outs):
            raise InputError("fan_outs needs a number for each layer, and there is none")
        for fan_out in self.fan_outs:
            if fan_out != -1:
                _checks.integer("a fan-out other than -1", fan_out, 1, _EVERY_EDGE)
        if isinstance(self.properties, str):
            raise TypeError(f"properties must be a list of names, as in [{self.properties!r}]")
        if self.direction not in ("in", "out"):
            raise InputError(f"direction must be 'in' or 'out', not {self.direction!r}")

    def __str__(self) -> str:
        """The workload as `--workload` takes it."""
        kind = "sample-in" if self.direction == "in" else "sample"
        fan_outs = ",".join(str(_EVERY_EDGE if own == -1 else own) for own in self.fan_outs)
        return f"{kind}:{fan_outs}" + (f"+{','.join(self.properties)}" if self.properties else "")


_EVERY_EDGE = 2**32 - 1

Workload: TypeAlias = Sampling | _checks.Path
"""Or a built-in workload's name, or a file of Cypher queries."""


@dataclass(frozen=True)
class Cost:
    """What a plan stores."""

    overhead: float
    """Replica bytes ÷ original bytes."""
    imbalance: float
    """(Fullest server − emptiest server) ÷ mean."""
    original_bytes: list[int]
    """For each server."""
    replica_bytes: list[int]
    """For each server."""


class Plan:
    """Homes, queries, and the replicas with which those keep their bounds on one graph."""

    def __init__(self, native: _native.Plan) -> None:
        self._native = native

    @classmethod
    def read(cls, path: _checks.Path) -> Self:
        """Reads a plan file."""
        return cls(_native.Plan.read(path))

    def save(self, path: _checks.Path) -> None:
        """Writes the plan file that the `hopbound` command takes."""
        self._native.write(path)

    @property
    def id(self) -> str:
        """What tells this plan from any other."""
        return self._native.id()

    @property
    def cost(self) -> Cost:
        """What it stores."""
        return Cost(**self._native.cost())

    @property
    def bounds(self) -> dict[str, Bound]:
        """The bound of each query."""
        return dict(self._native.bounds())

    def worst_hops(self, graph: Graph) -> dict[str, int | None]:
        """Proves again the most hops of each query, which are `None` if above 255."""
        return dict(self._native.worst_hops(graph._native))

    def __reduce__(self) -> tuple[Any, ...]:
        return _plan_of, (self._native.to_bytes(),)

    def __repr__(self) -> str:
        return f"Plan(bounds={self.bounds}, overhead={self.cost.overhead:.3f})"


def _plan_of(contents: bytes) -> Plan:
    return Plan(_native.Plan.from_bytes(contents))


class Options(TypedDict, total=False):
    """The further keywords of `plan`, `plan_within` and `sweep`, as the command has them."""

    sharding: _checks.Path | Plan | ArrayLike
    """"hash", "modulo", "metis", "hypergraph", a file, a plan, or each vertex's server."""
    roots: _checks.Roots | None
    """Keep the bounds only from these, such as a training set."""
    capacity: int | Sequence[int] | None
    """The most bytes on a server: one figure for all, or one for each."""
    imbalance: float | None
    algorithm: Literal["search", "greedy", "none", "neighbours", "oracle"]
    whole_vertex: bool
    effort: int
    seed: int
    threads: int | None


@dataclass(frozen=True)
class Outcome:
    """What one plan of a sweep costs and buys."""

    cost: Cost
    fits: bool
    """Whether it is within `capacity` and `imbalance`."""
    worst_hops: dict[str, int | None]
    """For each query, by the proof; `None` if above 255."""
    runs_by_hops: dict[str, list[int]]
    """For each query, how many runs from sampled roots made 0 hops, 1 hop, and so on."""
    published_overhead: float | None
    """That of the greedy method on whole vertices, unless this is a baseline."""


@dataclass(frozen=True)
class Sweep:
    """The plans for one bound after another, beside the baselines."""

    bounds: dict[Bound, Outcome]
    baselines: dict[str, Outcome]
    knee: int | None
    """The bound after which a looser one saves little."""

    def __str__(self) -> str:
        lines = [f"{'plan':22}overhead  imbalance"]
        rows = [(f"bound {'none' if at is None else at}", own) for at, own in self.bounds.items()]
        for name, own in rows + [(f"baseline {name}", own) for name, own in self.baselines.items()]:
            remark = "  knee" * (name == f"bound {self.knee}") + "  does not fit" * (not own.fits)
            lines.append(f"{name:22}{own.cost.overhead:8.3f}{own.cost.imbalance:11.3f}{remark}")
        return "\n".join(lines)


def plan(
    graph: Graph,
    workload: Workload,
    *,
    servers: int,
    bound: Bound | Mapping[str, Bound],
    **options: Unpack[Options],
) -> Plan:
    """Plans the replicas that keep `bound`, and proves the plan.

    One bound is for each query that states none of its own. A mapping sets them by name.
    """
    given = {name: _bound(own) for name, own in bound.items()} if isinstance(bound, Mapping) else {}
    general = None if isinstance(bound, Mapping) else _bound(bound)
    task = _task(graph, workload, servers, options)
    open_queries = [name for name in task.open_queries() if name not in given]
    if open_queries and isinstance(bound, Mapping):
        raise InputError(f"there is no bound for {', '.join(open_queries)}")
    return Plan(task.plan(dict.fromkeys(open_queries, general) | given, None))


def plan_within(
    graph: Graph, workload: Workload, *, servers: int, budget: float, **options: Unpack[Options]
) -> Plan:
    """Plans the tightest bounds whose overhead is at most `budget`."""
    return Plan(_task(graph, workload, servers, options).plan({}, float(budget)))


def sweep(
    graph: Graph,
    workload: Workload,
    *,
    servers: int,
    bounds: Iterable[Bound] = (),
    **options: Unpack[Options],
) -> Sweep:
    """Plans each of `bounds`, or by default each from 0 until one costs nothing."""
    tried = [_bound(bound) for bound in bounds]
    found = _task(graph, workload, servers, options).sweep(tried)

    def outcome(fields: dict[str, Any], published: float | None = None) -> Outcome:
        return Outcome(Cost(**fields.pop("cost")), **fields, published_overhead=published)

    return Sweep(
        bounds={bound: outcome(own, published) for bound, own, published in found["bounds"]},
        baselines={name: outcome(own) for name, own in found["baselines"]},
        knee=found["knee"],
    )


def _bound(bound: Bound) -> Bound:
    return None if bound is None else _checks.integer("a bound", bound, 0, 255)


def _homes(sharding: object, servers: int) -> object:
    if isinstance(sharding, str | os.PathLike):
        return sharding
    if isinstance(sharding, Plan):
        return sharding._native
    homes = _checks.integers("the sharding", sharding)
    for vertex in np.flatnonzero((homes < 0) | (homes >= servers))[:1]:
        raise InputError(
            f"the sharding has {homes[vertex]} at position {vertex}, "
            f"and the servers are 0 to {servers - 1}"
        )
    return homes.tolist()


def _task(graph: Graph, workload: Workload, servers: int, options: Options) -> _native.Task:
    if not isinstance(graph, Graph):
        raise TypeError(f"expected a hopbound.Graph, not {type(graph).__name__}")
    if unknown := sorted(options.keys() - Options.__optional_keys__):
        known = ", ".join(sorted(Options.__optional_keys__))
        raise TypeError(f"there is no option {unknown[0]!r}; there are {known}")
    if isinstance(workload, Sampling):
        source = str(workload), False
    elif isinstance(workload, str | os.PathLike):
        is_name = isinstance(workload, str) and not os.path.exists(workload)
        source = os.fspath(workload), not is_name
    else:
        raise TypeError(f"a workload is a hopbound.Sampling, a name or a file, not {workload!r}")

    servers = _checks.integer("servers", servers, 1, 1024)
    roots, capacity, threads = options.get("roots"), options.get("capacity"), options.get("threads")
    sizes = [] if capacity is None else capacity if isinstance(capacity, Iterable) else [capacity]
    given = {
        "sharding": _homes(options.get("sharding", "hash"), servers),
        "roots": None if roots is None else _checks.roots(roots),
        "capacity": [_checks.integer("a capacity", size, 0, _checks.MAX_U64) for size in sizes],
        "imbalance": None if (most := options.get("imbalance")) is None else float(most),
        "algorithm": str(options.get("algorithm", "search")),
        "whole_vertex": bool(options.get("whole_vertex")),
        "effort": _checks.integer("effort", options.get("effort", 1), 0, 1000),
        "seed": _checks.integer("seed", options.get("seed", 0), 0, _checks.MAX_U64),
        "threads": 0 if threads is None else _checks.integer("threads", threads, 1, 1024),
    }
    return _native.Task(graph._native, source, servers, given)
