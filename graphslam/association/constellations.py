"""Find where one set of landmarks lies in another, with no common frame or names.

Triangles of neighbours propose motions. Each is weighed by the landmarks that then coincide, and by
those that should and do not.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from graphslam import geometry
from graphslam.arrays import Floats, Ints

NEIGHBOURS = 6  # of a landmark, with which it makes triangles
TOLERANCE = 0.07  # of the landmarks' spacing: how well a small shape is known
BENDING = 0.012  # of the distance from the triangle, which adds to that
MOST_PROPOSALS = 20_000  # pairs of triangles, the most alike first; this bounds the time
NEARBY, VERIFIED = 16, 40  # landmarks in a proposal's quick count, and proposals then weighed
SEEN_BY_BOTH = 0.6  # the chance that a landmark on common ground is in both maps
LEAST_SCORE, MARGIN = 20.0, 6.0  # log-likelihood ratios: over chance, and over any other motion


class Overlap(NamedTuple):
    score: float
    first_T_second: Floats
    pairs: Ints
    """Rows of the first set and of the second that are one landmark."""


def find_overlap(first: Floats, second: Floats) -> Overlap | None:
    if min(len(first), len(second)) < 5:
        return None
    trees = KDTree(first), KDTree(second)
    spacing = float(
        np.median(np.concatenate([t.query(t.data, 3)[0][:, 1:].mean(axis=1) for t in trees]))
    )
    sigma = TOLERANCE * spacing
    (ours, our_sides), (theirs, their_sides) = (_triangles(tree, spacing) for tree in trees)
    if not (len(ours) and len(theirs) and sigma > 0):
        return None
    misses, found = KDTree(our_sides).query(their_sides, 3, distance_upper_bound=3 * sigma)
    rows, ranks = np.unravel_index(np.argsort(misses, axis=None)[:MOST_PROPOSALS], misses.shape)
    close = np.isfinite(misses[rows, ranks])
    rows, partners = rows[close], found[rows, ranks][close]

    if not len(rows):
        return None
    corners = first[ours[partners]], second[theirs[rows]]
    motions, centres = geometry.align(*corners), corners[0].mean(axis=1)
    # A quick count of the hits around each triangle picks those that are worth weighing.
    around = second[trees[1].query(corners[1].mean(axis=1), min(NEARBY, len(second)))[1]]
    gaps = trees[0].query(geometry.transform(motions[:, None], around))[0]
    hits = np.exp(-((gaps / (2 * sigma)) ** 2) / 2).sum(axis=1)
    overlaps = []
    for k in np.argsort(-hits)[:VERIFIED]:
        overlap = _weighed(trees, motions[k], centres[k], sigma)
        for _ in range(3):
            if len(overlap.pairs) >= 3:
                ends = first[overlap.pairs[:, 0]], second[overlap.pairs[:, 1]]
                refit = _weighed(trees, geometry.align(*ends), centres[k], sigma)
                overlap = max(overlap, refit, key=lambda o: o.score)
        overlaps.append(overlap)
    best = max(overlaps, key=lambda overlap: overlap.score)
    known = set(map(tuple, best.pairs.tolist()))
    rivals = (o.score for o in overlaps if known.isdisjoint(map(tuple, o.pairs.tolist())))
    return best if best.score > max(LEAST_SCORE, max(rivals, default=0) + MARGIN) else None


def _triangles(tree: KDTree, spacing: float) -> tuple[Ints, Floats]:
    """Return corners, each opposite the side of its rank, and the sides' lengths."""
    points, count = tree.data, min(NEIGHBOURS + 1, tree.n)
    near = tree.query(points, count)[1]
    corners = near[:, [(0, *pair) for pair in itertools.combinations(range(1, count), 2)]]
    corners = np.unique(np.sort(corners.reshape(-1, 3), axis=1), axis=0)
    sides = np.linalg.norm(points[np.roll(corners, 1, 1)] - points[np.roll(corners, 2, 1)], axis=2)
    corners, sides = np.take_along_axis(corners, sides.argsort(axis=1), 1), np.sort(sides, axis=1)
    return corners[sides[:, 0] > spacing / 4], sides[sides[:, 0] > spacing / 4]


def _weighed(trees: tuple[KDTree, KDTree], motion: Floats, centre: Floats, sigma: float) -> Overlap:
    first, moved = trees[0].data, geometry.transform(motion, trees[1].data)
    d, count = first.shape[1], min(4, trees[0].n)
    distances, near = trees[0].query(moved, count)
    sigmas = sigma + BENDING * np.linalg.norm(moved - centre, axis=1)
    density = (count - 1) / (
        math.pi * (1 if d == 2 else 4 / 3) * distances[:, -1].clip(3 * sigma) ** d
    )
    likelihood = np.exp(-((distances[:, 0] / sigmas) ** 2) / 2) / (2 * math.pi * sigmas**2) ** (
        d / 2
    )
    gains = np.log(SEEN_BY_BOTH * likelihood / density + 1 - SEEN_BY_BOTH)
    # Where the first map has no landmarks near, it has not looked, and a miss says nothing.
    gains[(gains < 0) & (distances[:, 0] > sigma / TOLERANCE)] = 0
    order = np.argsort(-gains)
    repeats = np.ones(len(order), bool)
    repeats[order[np.unique(near[order, 0], return_index=True)[1]]] = False
    gains[repeats] = np.minimum(gains[repeats], 0)
    hits = np.flatnonzero(gains > 1)
    # The best few were chosen to fit, and prove nothing.
    score = gains.sum() - gains[order[:2]].sum()
    return Overlap(float(score), motion, np.column_stack([near[hits, 0], hits]))
