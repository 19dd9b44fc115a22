"""A factor-graph SLAM back end.

    graph = graphslam.read("intel.g2o")
    result = graphslam.optimize(graph)
    graphslam.write(result, "solved.g2o")

Frames, units, tangent order and the cost are defined in docs/conventions.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from graphslam.engines import optimize
    from graphslam.factors.kinds import Kind
    from graphslam.formats import read, write
    from graphslam.graph import Graph
    from graphslam.merging.joining import MergeResult, merge
    from graphslam.model.decisions import Rejection
    from graphslam.model.errors import FormatError, GraphError, GraphslamError, InputError
    from graphslam.model.losses import Cauchy, Huber
    from graphslam.model.tables import Trust
    from graphslam.result import Certificate, Result, Summary, Termination

__all__ = [
    "Cauchy",
    "Certificate",
    "FormatError",
    "Graph",
    "GraphError",
    "GraphslamError",
    "Huber",
    "InputError",
    "Kind",
    "MergeResult",
    "Rejection",
    "Result",
    "Summary",
    "Termination",
    "Trust",
    "merge",
    "optimize",
    "read",
    "write",
]

# Names load on first use, so that `graphslam --help` and a robot's client never import the solver.
_HOMES = {
    "model.decisions": ["Rejection"],
    "engines": ["optimize"],
    "model.errors": ["FormatError", "GraphError", "GraphslamError", "InputError"],
    "factors.kinds": ["Kind"],
    "model.losses": ["Cauchy", "Huber"],
    "formats": ["read", "write"],
    "graph": ["Graph"],
    "merging.joining": ["MergeResult", "merge"],
    "result": ["Certificate", "Result", "Summary", "Termination"],
    "model.tables": ["Trust"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"graphslam.{module}"), name)
    raise AttributeError(f"module 'graphslam' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
