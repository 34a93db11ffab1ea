"""Queries and samples from a running cluster."""

import datetime
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _checks, _columns, _native
from .errors import InputError, UnavailableError, warn

_LONGEST_TIMEOUT = 3600
# How many vertices are asked in turn for an example of a property. A common one costs few bytes.
_PROBES = (16, 256, 4096)


@dataclass(frozen=True)
class Answer:
    """The rows of a query, and what they cost."""

    columns: list[str]
    rows: list[tuple[Any, ...]]
    """Of `None`, booleans, numbers, texts, UUIDs, and an array for each vector."""
    hops: int
    """The longest chain of messages that was sent between servers."""
    degraded: bool
    """Whether a root's home was down, so that the rows can lack the last writes."""


@dataclass(frozen=True, eq=False)
class Sample:
    """A mini-batch, laid out as PyTorch Geometric's loaders do it."""

    nodes: NDArray[np.int64]
    """The ids: first the roots as they were given, and then each layer's new vertices."""
    edge_index: NDArray[np.int64]
    """Positions in `nodes`, of shape (2, edges): each neighbour above the vertex that drew it."""
    nodes_by_layer: list[int]
    """How many roots there are, and how many vertices each layer adds."""
    edges_by_layer: list[int]
    properties: dict[str, NDArray[Any]]
    """Those that the plan samples, each with a row for each of `nodes`."""
    hops: int
    """The longest chain of messages between servers, for edges and properties together."""
    degraded: bool
    """Whether a root's home was down, so that the sample can lack the last writes."""


class Client:
    """Runs queries on the cluster that the file `cluster` lists. `timeout` is in seconds.

    Threads can share a client, and it can be pickled or inherited by a fork. Each call has
    connections to itself, and a process uses only those that it has opened.

    `fill` has, by a property's name, what stands in an array for a vertex that lacks it: a
    number, or a whole row.
    """

    def __init__(
        self,
        cluster: _checks.Path,
        *,
        timeout: float = 10.0,
        fill: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if not 0 < timeout <= _LONGEST_TIMEOUT:
            raise InputError(f"timeout must be above 0 and at most {_LONGEST_TIMEOUT} seconds")
        self._cluster = os.path.abspath(cluster)
        self._timeout = datetime.timedelta(seconds=float(timeout))
        self._fill = dict(fill or {})
        # For each property, an array of no rows with the type and row shape that it has had.
        self._examples: dict[str, _columns.Column] = {}
        # By process. No lock guards this, since a fork could inherit one that is held.
        self._idle: dict[int, list[_native.Client]] = {}
        # Fails now if the file or the cluster is not there.
        os.stat(cluster)
        with self._connection():
            pass

    @contextmanager
    def _connection(self) -> Iterator[_native.Client]:
        idle = self._idle.get(os.getpid())
        if idle is None:
            # This closes a fork's copies of its parent's sockets, and sends nothing on them.
            idle = []
            self._idle = {os.getpid(): idle}
        try:
            native = idle.pop()
        except IndexError:
            native = None
        native = native or _native.Client(self._cluster, self._timeout)
        try:
            yield native
        finally:
            idle.append(native)

    @property
    def bounds(self) -> dict[str, int | None]:
        """The plan's queries and their bounds, as last seen."""
        with self._connection() as native:
            return dict(native.bounds())

    @property
    def sampled_properties(self) -> list[str]:
        """The properties that come with each sample, by the plan that was last seen."""
        with self._connection() as native:
            return native.sampled_properties()

    def _samples_outgoing_edges(self) -> bool:
        with self._connection() as native:
            return native.samples_outgoing_edges()

    def count_nodes(self) -> int:
        """Asks every server how many vertices it is the home of, and adds them up."""
        with self._connection() as native:
            return native.vertices()

    def query(self, name: str, root: _checks.Root, *, seed: int = 0) -> Answer:
        """Runs a query from an id or a `"Label:id"`. A root that does not exist gives no rows."""
        with self._connection() as native:
            return Answer(**native.query(name, _checks.root(root), _seed(seed)))

    def batch(self, name: str, roots: _checks.Roots, *, seed: int = 0) -> Answer:
        """Runs a query from all `roots`, with one request to each of their homes, side by side.

        Each row begins with its root's position, except in a sample, whose roots share their rows.
        """
        with self._connection() as native:
            return Answer(**native.batch(name, _checks.roots(roots), _seed(seed)))

    def sample(self, roots: ArrayLike, *, seed: int) -> Sample:
        """Samples around `roots` with the plan's fan-outs and properties, in one request to each
        of their homes. The same seed gives the same sample, so give each batch another.
        """
        return self._sample("sample", roots, _seed(seed))

    def properties(self, nodes: ArrayLike) -> dict[str, NDArray[Any]]:
        """Fetches the sampled properties of just these vertices, in a round trip of its own."""
        return self._sample("properties", nodes, 0).properties

    def _sample(self, query: str, roots: ArrayLike, seed: int) -> Sample:
        found, columns = self._fetch(query, _checks.integers("the ids", roots), seed)
        nodes, properties = found["nodes"], {}
        for name, (column, missing) in columns.items():
            if missing and name not in self._fill:
                raise InputError(
                    f"vertex {nodes[missing[0]]} does not exist, or has no {name}; "
                    f"a client with fill={{{name!r}: 0}} puts that in its place"
                )
            if len(missing) == len(nodes):
                column = _columns.blank(self._example(name), len(nodes))
            if name in self._fill:
                column = _columns.filled(name, column, missing, self._fill[name])
            properties[name] = column
        return Sample(edge_index=found.pop("ends").reshape(2, -1), properties=properties, **found)

    def _fetch(
        self, query: str, ids: NDArray[np.int64], seed: int
    ) -> tuple[dict[str, Any], dict[str, tuple[_columns.Column, list[int]]]]:
        """A sample's fields, and each property's array with the rows that have no value."""
        with self._connection() as native:
            found = native.sample(query, ids, seed)
        rows, columns = len(found["nodes"]), {}
        for name, (numbers, length, missing) in found.pop("columns").items():
            column = numbers if length is None else numbers.reshape(rows, length)
            if len(missing) < rows:
                column = _columns.widened(column, self._examples.get(name, column))
                self._examples[name] = _columns.blank(column, 0)
            columns[name] = column, missing
        return found, columns

    def _example(self, name: str) -> _columns.Column:
        """An array like those of `name`, for a batch in which no vertex has that property."""
        fill = np.asarray(self._fill.get(name, 0))
        if name not in self._examples and not fill.ndim:
            self._probe(name)
            if name not in self._examples:
                warn(
                    f"no vertex that was asked has {name}, so it is taken for one {fill.dtype}; "
                    "if it is a vector, give a whole row of its type as its fill"
                )
        return self._examples.setdefault(name, _columns.blank(fill[np.newaxis], 0))

    def _probe(self, name: str) -> None:
        """Fetches vertices that are spread over the ids, until one has the property `name`."""
        with suppress(UnavailableError):
            count = self.count_nodes()
            for size in _PROBES:
                self._fetch(
                    "properties", np.linspace(0, count - 1, min(size, count), dtype=np.int64), 0
                )
                if name in self._examples or size >= count:
                    return

    def close(self) -> None:
        """Closes the connections. A further call opens new ones."""
        self._idle = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": {}}

    def __repr__(self) -> str:
        return f"Client({self._cluster!r})"


def _seed(seed: int) -> int:
    return _checks.integer("seed", seed, 0, _checks.MAX_U64)
