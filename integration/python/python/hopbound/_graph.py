"""A graph to plan for."""

import os
import pathlib
import re
import tempfile
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _checks, _native
from .errors import InputError


class Graph:
    """A graph's shape and the sizes of its parts, which is all that planning needs.

    `edge_index` has the shape (2, edges), with the sources above the targets. Vertices are numbered
    from 0 to `num_nodes` - 1. By default there are as many as the properties have rows, or as the
    highest id needs. Each of `properties` has a number or a row of numbers for each vertex. With
    `undirected`, each edge holds both ways. An edge that comes again counts once.

    The arrays are not copied, so leave them as they are until the graph is saved.
    """

    def __init__(
        self,
        edge_index: ArrayLike,
        *,
        num_nodes: int | None = None,
        properties: Mapping[str, ArrayLike] | None = None,
        undirected: bool = False,
    ) -> None:
        edges = _checks.array("edge_index", edge_index)
        columns = {
            _name(name): _checks.array(name, own) for name, own in (properties or {}).items()
        }
        if num_nodes is not None:
            num_nodes = _checks.integer("num_nodes", num_nodes, 0, _checks.MAX_I64)
        packed = {name: _checks.packed(column) for name, column in columns.items()}
        self._native = _native.Graph.of_arrays(
            _checks.packed(edges), num_nodes, packed, bool(undirected)
        )
        self._arrays: dict[str, NDArray[Any]] = {"edge_index": edges, **columns}

    @classmethod
    def read(cls, path: _checks.Path, **flags: str | bool) -> Self:
        """Reads a file or a folder in any format that the `hopbound` command reads.

        `flags` are the command's, as in `undirected=True` or `skip_bad_rows=True`.
        """
        words = {True: "yes", False: "no"}
        given = {
            name.replace("_", "-"): words[value] if isinstance(value, bool) else value
            for name, value in flags.items()
        }
        graph = cls.__new__(cls)
        graph._native, graph._arrays = _native.Graph.read(path, given), {}
        return graph

    def save(self, folder: _checks.Path) -> None:
        """Writes a new folder of `.npy` files, which `hopbound up` and `load` take with a plan.

        The folder appears whole or not at all. Whether edges hold both ways is in the plan.
        """
        if not self._arrays:
            raise InputError("this graph was read from files; give those to the hopbound command")
        target = pathlib.Path(folder).resolve()
        if target.exists() and (not target.is_dir() or any(target.iterdir())):
            raise FileExistsError(f"{os.fspath(folder)} exists, and is not an empty folder")
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".hopbound", dir=target.parent) as scratch:
            draft = pathlib.Path(scratch, target.name)
            draft.mkdir()
            for name, array in {**self._arrays, "num_nodes": np.array(self.num_nodes)}.items():
                np.save(draft / f"{name}.npy", array)
            draft.replace(target)

    @property
    def num_nodes(self) -> int:
        """How many vertices there are."""
        return self._native.vertices

    @property
    def num_edges(self) -> int:
        """How many distinct edges there are. One that holds both ways counts once."""
        return self._native.edges

    @property
    def fingerprint(self) -> str:
        """What a plan knows the graph by, as `hopbound inspect` shows it."""
        return self._native.fingerprint

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges})"


def _name(name: str) -> str:
    """A property's name, which must also serve as a file's and in a workload's."""
    if not isinstance(name, str) or not re.fullmatch(r"[^\W_][\w.-]*", name):
        raise InputError(
            f"the property name {name!r} must begin with a letter or a digit, "
            "and can go on with those, '_', '-' and '.'"
        )
    if name in ("edge_index", "num_nodes"):
        raise InputError(f"a property cannot be called {name}")
    return name
