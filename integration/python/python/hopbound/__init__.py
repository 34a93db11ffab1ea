"""Plans the replicas that bound a graph query's network hops, and samples from a cluster.

`hopbound.pyg` joins a cluster to PyTorch Geometric. Nothing else here needs torch.
"""

from ._client import Answer, Client, Sample
from ._graph import Graph
from ._native import VERSION as __version__
from ._planning import Cost, Options, Outcome, Plan, Sampling, Sweep, plan, plan_within, sweep
from .errors import (
    ClusterError,
    DeadlineError,
    Error,
    InputError,
    InputWarning,
    NoFitError,
    TooLargeError,
    UnavailableError,
)

__all__ = [
    "Answer",
    "Client",
    "ClusterError",
    "Cost",
    "DeadlineError",
    "Error",
    "Graph",
    "InputError",
    "InputWarning",
    "NoFitError",
    "Options",
    "Outcome",
    "Plan",
    "Sample",
    "Sampling",
    "Sweep",
    "TooLargeError",
    "UnavailableError",
    "__version__",
    "plan",
    "plan_within",
    "sweep",
]
