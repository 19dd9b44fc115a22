"""What is recorded of each rejected factor, and of each merge or split of landmarks."""

from dataclasses import dataclass
from typing import Literal

from graphslam.arrays import Ids
from graphslam.model.types import FactorType

FIRST_SEARCH_ID = 10**9  # plus the id of the first sighting that moved; the user's count from 1


@dataclass(frozen=True)
class Rejection:
    """A factor that a result leaves out. `Graph.set_trust` with `Trust.KEEP` forces it in."""

    id: int
    kind: FactorType
    variables: tuple[int, ...]
    chi2: float
    """Its eᵀΩe at the solution."""
    reason: str


@dataclass(frozen=True)
class Correspondence:
    """The evidence that two landmarks are one."""

    chi2: float
    """ΔᵀΣ⁻¹Δ for the difference Δ of their positions."""
    p_value: float
    """How often one landmark would look at least this much like two."""
    log_likelihood_ratio: float
    """Of one landmark against two that lie as densely as the map's do. Above 0 favours one."""


@dataclass(frozen=True, eq=False)
class Decision:
    """The sightings `factors` went from the landmark `source` to `target`."""

    id: int
    kind: Literal["merge", "split"]
    source: int
    target: int
    factors: Ids
    evidence: Correspondence | None = None
    by_search: bool = False
    undone: bool = False
