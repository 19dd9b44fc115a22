"""How far each factor lies from what the others predict, given how well they can predict it.

The covariance of a residual after a solve is R − JΣJᵀ for a factor that took part, and R + JΣJᵀ for
one that did not. Under it, eᵀS⁻¹e is what the factor adds to chi2, or would add. Σ between poses
far apart is dear, so S is sampled: shake all measurements by their noise, and solve again.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask, frozen
from graphslam.compiled import kernel
from graphslam.robust.case import Case
from graphslam.solver.gauge import Gauge
from graphslam.solver.problem import Term
from graphslam.sparse.blocks import at
from graphslam.sparse.cholesky import Cholesky

SAMPLES = 48
LEAST_VARIANCE = 1e-6  # of a whitened residual: below it, nothing checks the factor


@dataclass(frozen=True)
class Innovations:
    distances: Floats
    """eᵀS⁻¹e for each factor."""
    spreads: Floats
    """log det S, where R is the identity."""


class Sampler:
    """The noise is drawn once, from a fixed seed, so verdicts repeat and do not flicker."""

    def __init__(self, case: Case) -> None:
        self._case, rng = case, np.random.default_rng(0)
        shapes = ((*term.information.shape[:2], SAMPLES) for term in case.problem.terms)
        self._signs = [
            rng.integers(0, 2, shape, np.int8) * np.int8(2) - np.int8(1) for shape in shapes
        ]

    def motions(self, gauge: Gauge, used: Mask, state: Floats) -> Floats:
        """Return samples of the solution's error, as (node, coordinate, sample)."""
        pulls = np.zeros((*gauge.held.shape, SAMPLES))
        for (term, rows), roots, signs in zip(
            self._case.terms(), self._case.roots, self._signs, strict=True
        ):
            chosen = np.flatnonzero(used[rows])
            part = term.take(chosen)
            errors, slopes = part.linearize(state)
            slopes = (roots[chosen] * np.sqrt(part.weigh(errors)[2])[:, None, None])[
                :, None
            ] @ slopes
            _pull(frozen(part.nodes), slopes, chosen, signs, pulls)
        pulls[gauge.held] = 0
        factor = Cholesky(gauge.structure, gauge.problem.block_size)
        return factor.factorize(gauge.linearize(state).omega).solve_many(pulls)

    def test(self, state: Floats, motions: Floats, used: Mask, wanted: Mask) -> Innovations:
        """Factors that are not wanted get NaN."""
        found = np.full((2, len(used)), np.nan)
        for (term, rows), roots, signs in zip(
            self._case.terms(), self._case.roots, self._signs, strict=True
        ):
            chosen = np.flatnonzero(wanted[rows])
            part = term.take(chosen)
            errors, slopes = _about_the_prediction(part, state)
            inside = used[rows][chosen]
            root = roots[chosen]
            if part.losses.any():
                weights = np.where(inside, part.weigh(errors)[2], 1)
                inside = inside & (weights > 0.5)  # else it has next to no say in the solution
            out, size = np.empty((2, len(chosen))), errors.shape[1]
            _measure(
                frozen(part.nodes),
                root[:, None] @ slopes,
                np.einsum("nij,nj->ni", root, errors),
                inside,
                chosen,
                signs,
                motions,
                out,
                np.empty((size, SAMPLES)),
                np.empty((size, size)),
            )
            found[:, rows.start + chosen] = out
        return Innovations(*found)

    def test_together(self, state: Floats, motions: Floats, members: Mask, labels: Ints) -> Floats:
        """For each label: by how much chi2 would fall if its closures could all shift as one."""
        term, rows, roots, signs = next(
            (term, rows, roots[members[rows]], signs[members[rows]])
            for (term, rows), roots, signs in zip(
                self._case.terms(), self._case.roots, self._signs, strict=True
            )
            if members[rows].any()
        )
        term = term.take(members[rows])
        errors, slopes = term.linearize(state)
        slopes = roots[:, None] @ slopes
        residuals = sum(slopes[:, end] @ motions[term.nodes[:, end]] for end in (0, 1)) - signs
        both = np.concatenate([roots @ errors[:, :, None], residuals], axis=2)
        # The shift moves each closure's later pose, and is taken about that of the first closure.
        later, end = term.nodes.max(axis=1), term.nodes.argmax(axis=1)
        pivots = later[np.unique(labels, return_index=True)[1]][labels]
        shifts = slopes[np.arange(len(end)), end] @ geometry.adjoint(
            geometry.between(state[later], state[pivots])
        )
        pulls = sum_by(labels, shifts.mT @ both)
        spread = pulls[:, :, 1:] @ pulls[:, :, 1:].mT / SAMPLES
        spread += LEAST_VARIANCE * sum_by(labels, shifts.mT @ shifts)
        pull = pulls[:, :, :1]
        return (pull.mT @ np.linalg.pinv(spread, hermitian=True) @ pull)[:, 0, 0]


def sample_errors(gauge: Gauge) -> tuple[Case, Floats]:
    """Like `Sampler.motions`, for all factors of a problem whose guess is its solution."""
    problem = gauge.problem
    count = sum(map(len, problem.terms))
    case, used = (
        Case(problem, np.zeros(count, np.uint64), np.zeros(count, bool)),
        np.ones(count, bool),
    )
    return case, Sampler(case).motions(gauge, used, problem.guess)


def sum_by(labels: Ints, values: Floats) -> Floats:
    order = np.argsort(labels, kind="stable")
    return np.add.reduceat(values[order], np.unique(labels[order], return_index=True)[1])


def _about_the_prediction(term: Term, state: Floats) -> tuple[Floats, Floats]:
    """Drift bends a long path's end along an arc, which is Gaussian in the logarithm only."""
    if not term.kind.links_poses:
        return term.linearize(state)
    predicted = geometry.between(state[term.nodes[:, 0]], state[term.nodes[:, 1]])
    slopes = replace(term, measurements=predicted).linearize(state)[1]
    return geometry.logarithm(geometry.between(term.measurements, predicted)), slopes


@kernel
def _pull(
    nodes: Ints, slopes: Floats, chosen: Ints, signs: NDArray[np.int8], pulls: Floats
) -> None:
    _, arity, r, b = slopes.shape
    for f in range(len(nodes)):
        for end in range(arity):
            for i in range(r):
                noise = at(signs, (chosen[f] * r + i) * SAMPLES)
                for c in range(b):
                    out, slope = at(pulls, (nodes[f, end] * b + c) * SAMPLES), slopes[f, end, i, c]
                    for k in range(SAMPLES):
                        out[k] += slope * noise[k]


@kernel
def _measure(
    nodes: Ints,
    slopes: Floats,
    errors: Floats,
    inside: Mask,
    chosen: Ints,
    signs: NDArray[np.int8],
    motions: Floats,
    out: Floats,
    samples: Floats,
    spread: Floats,
) -> None:
    """Write eᵀS⁻¹e and log det S. `errors` is used up."""
    _, arity, r, b = slopes.shape
    for f in range(len(nodes)):
        for i in range(r):
            row, noise = at(samples, i * SAMPLES), at(signs, (chosen[f] * r + i) * SAMPLES)
            for k in range(SAMPLES):
                row[k] = -noise[k] if inside[f] else 0.0
            for end in range(arity):
                for c in range(b):
                    motion, slope = (
                        at(motions, (nodes[f, end] * b + c) * SAMPLES),
                        slopes[f, end, i, c],
                    )
                    for k in range(SAMPLES):
                        row[k] += slope * motion[k]
            for j in range(i + 1):
                other, total = at(samples, j * SAMPLES), 0.0
                for k in range(SAMPLES):
                    total += row[k] * other[k]
                spread[i, j] = total / SAMPLES
            spread[i, i] += LEAST_VARIANCE if inside[f] else 1.0
        distance, volume = 0.0, 1.0
        for c in range(r):
            pivot = max(spread[c, c], LEAST_VARIANCE)
            distance, volume = distance + errors[f, c] ** 2 / pivot, volume * pivot
            for i in range(c + 1, r):
                ratio = spread[i, c] / pivot
                errors[f, i] -= ratio * errors[f, c]
                for j in range(c + 1, i + 1):
                    spread[i, j] -= ratio * spread[j, c]
        out[0, f], out[1, f] = distance, math.log(volume)
