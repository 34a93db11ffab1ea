"""Trains PyTorch Geometric from a cluster.

`NodeLoader` first asks a sampler for vertices, and then a feature store for their features. A
cluster sends both at once. So the sampler leaves the features on the tensor of vertices that the
loader hands to the store, and the store asks the cluster only about other tensors.
"""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch
import torch_geometric.data
from numpy.typing import NDArray
from torch_geometric.data import Data, EdgeAttr, TensorAttr
from torch_geometric.loader import NodeLoader
from torch_geometric.sampler import BaseSampler, NodeSamplerInput, SamplerOutput

from ._client import Client
from .errors import InputError, warn

__all__ = ["FeatureStore", "GraphStore", "NeighborLoader", "Sampler"]

_BROUGHT = "_hopbound_features"


def _tensor(array: NDArray[Any]) -> torch.Tensor:
    tensor = torch.from_numpy(array)
    # A lone float is stored in 64 bits, whatever it came as.
    is_widened = array.ndim == 1 and array.dtype == np.float64
    return tensor.to(torch.get_default_dtype()) if is_widened else tensor


@dataclass
class _Output(SamplerOutput):
    features: dict[str, torch.Tensor] | None = None
    hops: int = 0
    degraded: bool = False

    def __post_init__(self) -> None:
        setattr(self.node, _BROUGHT, self.features)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A tensor loses its attributes on the way from a worker.
        self.__dict__.update(state)
        self.__post_init__()


class Sampler(BaseSampler):
    """Samples on the cluster, with the fan-outs of its plan.

    Each batch's seed comes from torch's generator, so `torch.manual_seed` repeats a run, and no
    two workers or epochs draw alike.
    """

    def __init__(self, client: Client) -> None:
        if client._samples_outgoing_edges():
            warn(
                "the graph is directed and its plan samples the edges that leave a vertex, so each "
                "edge of a batch is reversed, and messages flow against it; to draw the edges that "
                "arrive, as PyG does, plan with sample-in: or hopbound.Sampling"
            )
        self.client = client

    def sample_from_nodes(self, index: NodeSamplerInput, **kwargs: Any) -> SamplerOutput:
        if index.time is not None or index.input_type is not None:
            raise InputError("a cluster samples without times and node types; give only a tensor")
        seed = int(torch.randint(2**63 - 1, (), device="cpu"))
        sample = self.client.sample(index.node.numpy(), seed=seed)
        row, col = torch.from_numpy(sample.edge_index)
        return _Output(
            node=torch.from_numpy(sample.nodes),
            row=row,
            col=col,
            edge=None,
            num_sampled_nodes=sample.nodes_by_layer,
            num_sampled_edges=sample.edges_by_layer,
            metadata=(index.input_id, None),
            features={name: _tensor(array) for name, array in sample.properties.items()},
            hops=sample.hops,
            degraded=sample.degraded,
        )

    def sample_from_edges(self, index: Any, neg_sampling: Any = None) -> NoReturn:
        raise InputError("a cluster samples from vertices, so use NodeLoader and not LinkLoader")


def _refuse_writes() -> NoReturn:
    raise InputError("this store only reads; `hopbound write` changes a cluster")


class FeatureStore(torch_geometric.data.FeatureStore):
    """The properties that the cluster's plan samples, under the group `None`.

    Those of a `Sampler`'s batch have come with it. Any others take a round trip, which `fetches`
    counts for this process.
    """

    def __init__(self, client: Client) -> None:
        super().__init__()
        self.client = client
        self.fetches = 0

    def get_all_tensor_attrs(self) -> list[TensorAttr]:
        return [TensorAttr(None, name) for name in self.client.sampled_properties]

    def _fetch(self, index: Any) -> dict[str, torch.Tensor]:
        brought: dict[str, torch.Tensor] | None = getattr(index, _BROUGHT, None)
        if brought is not None:
            return brought
        if index is None or isinstance(index, slice):
            index = np.arange(*(index or slice(None)).indices(self.client.count_nodes()))
        ids = np.asarray(index.cpu() if isinstance(index, torch.Tensor) else index)
        self.fetches += 1
        found = self.client.properties(
            np.flatnonzero(ids) if ids.dtype == bool else ids.reshape(-1)
        )
        return {name: _tensor(own) if ids.ndim else _tensor(own)[0] for name, own in found.items()}

    def _multi_get_tensor(self, attrs: list[TensorAttr]) -> list[torch.Tensor]:
        known = self.client.sampled_properties
        for attr in attrs:
            if attr.group_name is not None or attr.attr_name not in known:
                raise KeyError(
                    f"there is no {attr.attr_name!r} in the group {attr.group_name!r}; "
                    f"the plan samples {known}, in the group None"
                )
        indexes = {id(attr.index): attr.index for attr in attrs}
        found = {key: self._fetch(index) for key, index in indexes.items()}
        return [found[id(attr.index)][attr.attr_name] for attr in attrs]

    def _get_tensor(self, attr: TensorAttr) -> torch.Tensor:
        return self._multi_get_tensor([attr])[0]

    def _get_tensor_size(self, attr: TensorAttr) -> tuple[int, ...] | None:
        if attr.group_name is not None or attr.attr_name not in self.client.sampled_properties:
            return None
        if attr.index is not None:
            return tuple(self._get_tensor(attr).shape)
        return self.client.count_nodes(), *self._fetch(0)[attr.attr_name].shape

    def _put_tensor(self, tensor: Any, attr: TensorAttr) -> NoReturn:
        _refuse_writes()

    def _remove_tensor(self, attr: TensorAttr) -> NoReturn:
        _refuse_writes()


class GraphStore(torch_geometric.data.GraphStore):
    """Stands for the cluster's edges, which stay there. A `Sampler` is the way to them."""

    def __init__(self, client: Client) -> None:
        super().__init__()
        self.client = client

    def get_all_edge_attrs(self) -> list[EdgeAttr]:
        return [EdgeAttr(None, "coo", size=(self.client.count_nodes(),) * 2)]

    def _get_edge_index(self, edge_attr: EdgeAttr) -> NoReturn:
        raise InputError(
            "this would download the whole graph; use hopbound.pyg.NeighborLoader, "
            "or NodeLoader with a hopbound.pyg.Sampler"
        )

    def _put_edge_index(self, edge_index: Any, edge_attr: EdgeAttr) -> NoReturn:
        _refuse_writes()

    def _remove_edge_index(self, edge_attr: EdgeAttr) -> NoReturn:
        _refuse_writes()


class NeighborLoader(NodeLoader):
    """A `NodeLoader` over a cluster, whose batches also have `hops` and `degraded`.

    `input_nodes` are ids or a mask, and by default all vertices of a graph numbered from 0. The
    other keywords are those of `NodeLoader`.
    """

    def __init__(self, client: Client, input_nodes: Any = None, **kwargs: Any) -> None:
        nodes = torch.arange(client.count_nodes()) if input_nodes is None else input_nodes
        stores = FeatureStore(client), GraphStore(client)
        super().__init__(stores, Sampler(client), torch.as_tensor(nodes), **kwargs)

    def filter_fn(self, out: _Output) -> Data:
        data = super().filter_fn(out)
        if isinstance(data, Data):
            data.hops, data.degraded = out.hops, out.degraded
            # Without features, the count would be guessed from the edges.
            if "num_nodes" not in data:
                data.num_nodes = len(out.node)
        return data
