"""Whether two closures agree with each other, as in PCM.

Each claims that the path around its second pose must move by some rigid motion. Two agree if their
motions do, given the uncertainty of the paths between their ends. That needs no common frame.
"""

from dataclasses import dataclass

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.factors.kinds import Kind
from graphslam.robust.case import Case
from graphslam.robust.court import Hearing
from graphslam.robust.gates import QUANTILES
from graphslam.robust.innovation import SAMPLES
from graphslam.solver.problem import Term

# Neighbouring closures that agree this closely do so by no accident, whatever noise they state.
CLOSE_M, CLOSE_RAD, NEIGHBOURS = 0.25, 0.05, 10
LEAST_PAIRS, LEAST_SHARE, MOST_PAIRS = 10, 0.25, 1000
PLAIN_INFLATION = 4


@dataclass(frozen=True)
class Claims:
    motions: Floats
    errors: Floats
    """Samples of each motion's error, in the map's frame."""

    @classmethod
    def of(cls, case: Case, hearing: Hearing, factors: Ints, flipped: Mask) -> "Claims":
        """A flipped closure claims the motion of its first pose instead."""
        term, roots = _closures(case, factors)
        state, (first, second) = hearing.verdict.state, term.nodes.T
        shape = (*roots.shape[:2], SAMPLES)
        noise = np.linalg.pinv(roots) @ np.random.default_rng(0).normal(size=shape)
        reached = geometry.compose(state[first], term.measurements)
        errors = geometry.adjoint(state[first]) @ hearing.motions[first]
        motions = implied(case, state, factors)
        errors += geometry.adjoint(reached) @ (noise - hearing.motions[second])
        motions[flipped] = geometry.inverse(motions[flipped])
        errors[flipped] = -geometry.adjoint(motions[flipped]) @ errors[flipped]
        return cls(motions, errors)

    def all_pairs(self) -> Floats:
        """Return eᵀS⁻¹e for each two claims. One matrix product gives all S."""
        count, size, _ = self.errors.shape
        flat = self.errors.reshape(-1, SAMPLES)
        cross = (flat @ flat.T / SAMPLES).reshape(count, size, count, size).swapaxes(1, 2)
        own = cross[np.arange(count), np.arange(count)]
        misses = geometry.compose(self.motions[:, None], geometry.inverse(self.motions)[None])
        return _distances(misses, own[:, None] + own[None] - cross - cross.mT)


def implied(case: Case, state: Floats, factors: Ints) -> Floats:
    """Return the motion of each closure's second pose that would satisfy it."""
    term = _closures(case, factors)[0]
    first, second = state[term.nodes.T]
    return geometry.compose(geometry.compose(first, term.measurements), geometry.inverse(second))


def inflation(case: Case, hearing: Hearing) -> float:
    """Return how many times larger the variances plainly are than stated, or 1.

    Where noise is much understated, no closure would pass the first gate.
    """
    factors, d = np.flatnonzero(case.closures), case.problem.dimension
    ends = np.sort(case.ends[factors], axis=1)
    order = np.lexsort((*ends.T[::-1], ends[:, 1] // NEIGHBOURS))
    starts = np.flatnonzero(np.abs(np.diff(ends[order], axis=0)).max(axis=1) <= NEIGHBOURS)
    starts = starts[:: len(starts) // MOST_PAIRS + 1]
    if len(starts) < LEAST_PAIRS:
        return 1.0
    pairs = factors[order[np.append(starts, starts + 1)]]
    claims = Claims.of(case, hearing, pairs, case.ends[pairs, 0] > case.ends[pairs, 1])
    ours, theirs = np.split(claims.motions, 2)
    misses, gaps = (
        geometry.compose(ours, geometry.inverse(theirs)),
        np.subtract(*np.split(claims.errors, 2)),
    )
    here = hearing.verdict.state[ends[order[starts], 1]]
    local = geometry.logarithm(
        geometry.between(*(geometry.compose(m, here) for m in (ours, theirs)))
    )
    shifts, turns = (np.linalg.norm(part, axis=1) for part in np.split(local, [d], axis=1))
    close = (shifts < CLOSE_M) & (turns < CLOSE_RAD)
    if close.sum() < max(LEAST_PAIRS, LEAST_SHARE * len(close)):
        return 1.0
    distances = _distances(misses[close], gaps[close] @ gaps[close].mT / SAMPLES)
    ratio = float(np.median(distances)) / QUANTILES[case.problem.block_size][0]
    return ratio if ratio > PLAIN_INFLATION else 1.0


def _closures(case: Case, factors: Ints) -> tuple[Term, Floats]:
    for (term, rows), roots in zip(case.terms(), case.roots, strict=True):
        if term.kind is Kind.RELATIVE_POSE:
            return term.take(factors - rows.start), roots[factors - rows.start]
    raise AssertionError("the case has no closures")


def _distances(misses: Floats, spreads: Floats) -> Floats:
    errors = geometry.logarithm(misses)[..., None]
    floor = 1e-13 * np.einsum("...ii->...", spreads) + 1e-18
    regular = spreads + floor[..., None, None] * np.eye(errors.shape[-2])
    return (errors.mT @ np.linalg.solve(regular, errors))[..., 0, 0]
