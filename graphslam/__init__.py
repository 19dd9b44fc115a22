"""A factor-graph SLAM back end.

    graph = graphslam.read("intel.g2o")
    result = graphslam.optimize(graph)
    graphslam.write(result, "solved.g2o")

Frames, units, tangent order and the cost are defined in docs/conventions.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from graphslam.decisions import Rejection
    from graphslam.engines import optimize
    from graphslam.errors import FormatError, GraphError, GraphslamError, InputError
    from graphslam.factors.kinds import Kind
    from graphslam.factors.losses import Cauchy, Huber
    from graphslam.formats import read, write
    from graphslam.graph import Graph
    from graphslam.merging.joining import MergeResult, merge
    from graphslam.result import Certificate, Result, Summary, Termination
    from graphslam.tables import Trust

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
    "decisions": ["Rejection"],
    "engines": ["optimize"],
    "errors": ["FormatError", "GraphError", "GraphslamError", "InputError"],
    "factors.kinds": ["Kind"],
    "factors.losses": ["Cauchy", "Huber"],
    "formats": ["read", "write"],
    "graph": ["Graph"],
    "merging.joining": ["MergeResult", "merge"],
    "result": ["Certificate", "Result", "Summary", "Termination"],
    "tables": ["Trust"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"graphslam.{module}"), name)
    raise AttributeError(f"module 'graphslam' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
