"""Compiled tests of pairs of landmarks, alone and jointly, on samples of their errors.

Samples give the covariance of any difference of positions at the cost of a scalar product, and
conditioning on a match is a projection of them.
"""

import math
from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam.solver.sampling import SAMPLES
from graphslam.sparse.blocks import at

MOST_MATCHES = 8  # in a hypothesis: each takes a row for each axis, and uses up as many samples
MOST_ROWS = 3 * MOST_MATCHES
MOST_MISSES = 4  # in a row, after which a hypothesis is given up
MATCH_COST, MISS_COST = 0.5, 0.9  # -log of the chance that a neighbour was seen before, and not


class SampledLandmarks(NamedTuple):
    """Landmarks with samples of their errors."""

    positions: Floats
    errors: Floats
    """(landmark, axis, sample)."""
    turns: Floats
    """(pose, axis, axis, sample): how the map turns around a pose, as a skew matrix."""
    viewers: Ints
    """A pose that saw each landmark."""
    floors: Floats
    """A variance that no number of sightings averages out."""
    log_densities: Floats
    """Of landmarks, around each."""
    height: float
    """Of the layer in which the landmarks of a 3D map lie, in metres."""

    def doubted(self, factor: float) -> "SampledLandmarks":
        return self._replace(errors=self.errors * factor, turns=self.turns * factor)


def _difference(sampled: SampledLandmarks, j: int, k: int, delta: Floats, samples: Floats) -> None:
    """Take both errors at the midpoint, so that a turn of the whole map cancels."""
    d = len(delta)
    for a in range(d):
        delta[a] = sampled.positions[j, a] - sampled.positions[k, a]
    for a in range(d):
        out = at(samples, a * SAMPLES)
        ours, theirs = (
            at(sampled.errors, (j * d + a) * SAMPLES),
            at(sampled.errors, (k * d + a) * SAMPLES),
        )
        for s in range(SAMPLES):
            out[s] = ours[s] - theirs[s]
        for b in range(d):
            if b != a:
                first = at(sampled.turns, ((sampled.viewers[j] * d + a) * d + b) * SAMPLES)
                second = at(sampled.turns, ((sampled.viewers[k] * d + a) * d + b) * SAMPLES)
                half = delta[b] / 2
                for s in range(SAMPLES):
                    out[s] -= (first[s] + second[s]) * half


def _inner(first: Floats, i: int, second: Floats, j: int) -> float:
    a, b = at(first, i * SAMPLES), at(second, j * SAMPLES)
    s0 = s1 = s2 = s3 = 0.0
    for s in range(0, SAMPLES, 4):
        s0, s1 = s0 + a[s] * b[s], s1 + a[s + 1] * b[s + 1]
        s2, s3 = s2 + a[s + 2] * b[s + 2], s3 + a[s + 3] * b[s + 3]
    return (s0 + s1 + s2 + s3) / SAMPLES


def _test(
    sampled: SampledLandmarks,
    j: int,
    k: int,
    basis: Floats,
    steps: Floats,
    count: int,
    delta: Floats,
    samples: Floats,
) -> tuple[float, float]:
    """Return chi2 and the log-likelihood ratio, given the first `count` rows of the basis.

    The rows after those get the pair's own whitened samples, and `steps` its whitened difference.
    """
    _difference(sampled, j, k, delta, samples)
    floor, chi2, ratio = sampled.floors[j] + sampled.floors[k], 0.0, 0.0
    for a in range(len(delta)):
        row, miss, variance = count + a, delta[a], _inner(samples, a, samples, a)
        out, own = at(basis, row * SAMPLES), at(samples, a * SAMPLES)
        for s in range(SAMPLES):
            out[s] = own[s]
        for earlier in range(row):
            share = _inner(samples, a, basis, earlier)
            miss, variance = miss - share * steps[earlier], variance - share * share
            known = at(basis, earlier * SAMPLES)
            for s in range(SAMPLES):
                out[s] -= share * known[s]
        variance = max(variance, 0.0) * SAMPLES / (SAMPLES - row) + floor
        scale = 1 / math.sqrt(variance)
        for s in range(SAMPLES):
            out[s] *= scale
        steps[row] = miss * scale
        chi2, ratio = chi2 + steps[row] ** 2, ratio - math.log(2 * math.pi * variance) / 2
        if a == 2:
            # Landmarks that lie in one layer are all off by the same height, so an uncertain
            # height lets in no more of them by chance than the layer holds.
            ratio += math.log1p(2 * math.pi * variance / sampled.height**2) / 2
    density = max(sampled.log_densities[j], sampled.log_densities[k])
    return chi2, ratio - chi2 / 2 - density


@kernel
def _test_each(
    sampled: SampledLandmarks, pairs: Ints, out: Floats, work: tuple[Floats, ...]
) -> None:
    basis, steps, delta, samples = work
    for p in range(len(pairs)):
        out[0, p], out[1, p] = _test(
            sampled, pairs[p, 0], pairs[p, 1], basis, steps, 0, delta, samples
        )


@kernel
def _grow(
    sampled: SampledLandmarks,
    seeds: Ints,
    company: Ints,
    starts: Ints,
    partners: Ints,
    bonuses: Floats,
    gate: float,
    matches: Ints,
    scores: Floats,
    work: tuple[Floats, ...],
) -> None:
    basis, steps, delta, samples = work
    d = len(delta)
    for h in range(len(seeds)):
        j, entry = seeds[h, 0], seeds[h, 1]
        score = (
            _test(sampled, j, partners[entry], basis, steps, 0, delta, samples)[1] + bonuses[entry]
        )
        size, misses = 1, 0
        matches[h, 0], scores[h] = entry, score
        for place in range(company.shape[1]):
            other = company[j, place]
            if other < 0 or misses == MOST_MISSES or size == matches.shape[1]:
                break
            # The samples' weights that explain the matches so far predict every other difference.
            weights = at(basis, (MOST_ROWS + 3) * SAMPLES)
            for s in range(SAMPLES):
                weights[s] = 0.0
            for row in range(size * d):
                for s in range(SAMPLES):
                    weights[s] += steps[row] * basis[row, s]
            best, nearest = -1, math.inf
            for entry in range(starts[other], starts[other + 1]):
                taken = False
                for m in range(size):
                    taken |= partners[matches[h, m]] == partners[entry]
                taken |= partners[entry] == j
                if not taken:
                    _difference(sampled, other, partners[entry], delta, samples)
                    miss = 0.0
                    for a in range(d):
                        miss += (delta[a] - _inner(samples, a, basis, MOST_ROWS + 3)) ** 2
                    if miss < nearest:
                        best, nearest = entry, miss
            chi2, gain = math.inf, 0.0
            if best >= 0:
                chi2, gain = _test(
                    sampled, other, partners[best], basis, steps, size * d, delta, samples
                )
                gain += bonuses[best] - MATCH_COST
            if chi2 < gate and gain > 0:
                matches[h, size], size, score, misses = best, size + 1, score + gain, 0
                scores[h] = score
            else:
                score, misses = score - MISS_COST, misses + 1


@kernel
def _cross_check(
    sampled: SampledLandmarks, pairs: Ints, ratios: Floats, work: tuple[Floats, ...]
) -> None:
    basis, steps, delta, samples = work
    count = len(pairs)
    for last in range(count):
        for turn in range(count):
            p, rows = (last + 1 + turn) % count, turn * len(delta)
            ratios[last] = _test(
                sampled, pairs[p, 0], pairs[p, 1], basis, steps, rows, delta, samples
            )[1]


def cross_check(sampled: SampledLandmarks, pairs: Ints) -> Floats:
    """Return the log-likelihood ratio of each pair of a hypothesis, given all the others."""
    ratios = np.empty(len(pairs))
    _cross_check(sampled, np.ascontiguousarray(pairs), ratios, _work(sampled))
    return ratios


def test_pairs(sampled: SampledLandmarks, pairs: Ints) -> tuple[Floats, Floats]:
    """Return each pair's chi2, and its log-likelihood ratio of one landmark against two."""
    out = np.empty((2, len(pairs)))
    _test_each(sampled, np.ascontiguousarray(pairs), out, _work(sampled))
    return out[0], out[1]


def grow_hypotheses(
    sampled: SampledLandmarks, pairs: Ints, bonuses: Floats, seeds: Ints, company: Ints, gate: float
) -> tuple[Ints, Floats]:
    """Extend each seed by the pairs that are jointly compatible with it, greedily.

    `pairs` are sorted by their first landmark, and `company` lists the landmarks seen about when
    each was. Return rows of places in `pairs`, padded with -1, and their log-likelihood ratios.
    """
    matches = np.full((len(seeds), MOST_MATCHES), -1)
    scores, starts = np.empty(len(seeds)), np.searchsorted(pairs[:, 0], np.arange(len(company) + 1))
    rooted, partners = np.column_stack([pairs[seeds, 0], seeds]), pairs[:, 1].copy()
    _grow(
        sampled, rooted, company, starts, partners, bonuses, gate, matches, scores, _work(sampled)
    )
    return matches, scores


def _work(sampled: SampledLandmarks) -> tuple[Floats, ...]:
    d, rows = sampled.positions.shape[1], MOST_ROWS + 4
    return np.empty((rows, SAMPLES)), np.empty(rows), np.empty(d), np.empty((d, SAMPLES))
