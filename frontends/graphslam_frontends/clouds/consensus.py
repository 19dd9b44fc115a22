"""Global registration: where one cloud lies in another, from features alone.

This is RANSAC over matched features. It has a seed of its own, as Open3D's depends on its threads.
"""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam_frontends.clouds.motions import magnitudes
from graphslam_frontends.clouds.surfaces import FEATURE_VOXELS, features

DRAWS, MOST_SCORED = 40_000, 400  # triples of matches
MOST_MATCHES = 1500
GUESSES = 3
DISTINCT_RAD = 0.3


def global_guesses(source: Floats, target: Floats, voxel_m: float) -> list[Floats]:
    """Return a few distinct values of target_T_source, the best supported first."""
    own, theirs = _matched(*features(source, voxel_m), *features(target, voxel_m))
    tolerance_m = 1.5 * FEATURE_VOXELS * voxel_m
    triples = np.random.default_rng(0).integers(len(own), size=(DRAWS, 3))
    sides, their_sides = (
        np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        for corners in (own[triples], theirs[triples])
    )
    rigid = (np.abs(sides - their_sides) < tolerance_m) & (sides > 2 * tolerance_m)
    triples = triples[rigid.all(axis=1)][:MOST_SCORED]
    poses = geometry.align(theirs[triples], own[triples])
    placed = own @ geometry.rotation_matrix(poses).mT + poses[:, None, :3]
    inliers = np.linalg.norm(placed - theirs, axis=2) < tolerance_m
    support, guesses = inliers.sum(axis=1), list[Floats]()
    while len(guesses) < GUESSES and support.max(initial=0) > 3:
        best = support.argmax()
        guesses.append(geometry.align(theirs[inliers[best]], own[inliers[best]]))
        shift_m, turn_rad = magnitudes(geometry.between(poses[best], poses))
        support[(shift_m < 3 * tolerance_m) & (turn_rad < DISTINCT_RAD)] = 0
    return guesses


def _matched(
    points: Floats, histograms: Floats, their_points: Floats, their_histograms: Floats
) -> tuple[Floats, Floats]:
    """Pair some of the points each with the one that looks most like it."""
    rows = slice(None, None, len(points) // MOST_MATCHES + 1)
    likeness = 2 * histograms[rows] @ their_histograms.T - np.square(their_histograms).sum(axis=1)
    return points[rows], their_points[likeness.argmax(axis=1)]
