"""Which landmark is which. `graphslam.optimize` runs the search; docs/landmarks.md explains it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from graphslam.association.editing import merge, split, undo
from graphslam.model.decisions import Correspondence, Decision

if TYPE_CHECKING:
    from graphslam.association.sameness import correspondence

__all__ = ["Correspondence", "Decision", "correspondence", "merge", "split", "undo"]


def __getattr__(name: str) -> Any:
    """The test needs scipy, which the rest does not."""
    if name == "correspondence":
        return import_module("graphslam.association.sameness").correspondence
    raise AttributeError(f"module 'graphslam.association' has no attribute {name!r}")
