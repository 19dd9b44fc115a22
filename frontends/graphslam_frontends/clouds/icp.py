"""Point-to-plane ICP that leaves alone what the scene does not determine.

Open3D's ICP slides along a bare corridor, sums in an order that changes from run to run, and
states the information of a point-to-point fit.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam_frontends.clouds.pairing import FINEST_NOISE, Pairs, descend, empty_pairs
from graphslam_frontends.clouds.surfaces import Surface

# The scale of each stage's robust loss in voxels, and its points. A stage converges from about
# three times its scale, and only the last needs many points.
STAGES = (4.0, 250), (1.5, 250), (0.5, 500), (0.2, 2000)
COARSE = 2  # of those stages, which suffice to rank guesses
REFINED = 2  # of the ranked guesses: the best, and a rival
# A direction of motion with a smaller share of the constraints is not observed.
# In a bare corridor, the rings of one viewpoint feign up to 0.0013, and those of many 0.0001.
LEAST_SHARE_OF_ONE_VIEW, LEAST_SHARE = 0.004, 0.0005
ONE_VIEW = 4  # voxels of baseline, within which the rings have not yet filled their gaps
# Neighbours share their planes' errors, so the pairs count for at most so many independent ones.
INDEPENDENT_PAIRS = 200
BIAS = 0.02  # voxels, from the sensor's calibration and its motion, which no count averages out
ON_PLANE = 0.3  # voxels; a point that is nearer to the target's plane is an inlier
CLOSE = 0.15  # voxels; the same for telling neighbouring minima apart
REAL_GAIN = 0.1  # in the sum of the shares, above which a slide was no chance
FEW_PLANES = 0.01  # a direction that a smaller share of the planes face has little say
_NOTHING_FREE = np.zeros((6, 6))


@dataclass(frozen=True, eq=False)
class Registration:
    target_T_source: Floats
    information: Floats
    """Of a small motion in the source's frame, translation first; zero along what is free."""
    observed: int
    """How many of the six directions of motion the scene determines."""
    shares: Floats
    """The share of the source's planes that lie on the target, for three directions, ascending.

    A floor matches a floor anywhere, so a plain share of the points would say little.
    """

    @classmethod
    def unmatched(cls, guess: Floats) -> "Registration":
        return cls(guess, np.zeros((6, 6)), 0, np.zeros(3))

    @property
    def agreement(self) -> float:
        """The mean of the two lower shares. The lowest alone drops when a wall comes into view."""
        return float(self.shares[:2].mean())


def align(
    source: Surface, target: Surface, guess: Floats, *, measured: bool = False
) -> Registration:
    """`guess` is target_T_source. If it was `measured`, it also holds against a feigned hold."""
    pose, pairs = _graduated(source, target, guess, _NOTHING_FREE)
    one_view = target.baseline_m < ONE_VIEW * target.voxel_m
    axes, stiffness = _observed(pairs, LEAST_SHARE_OF_ONE_VIEW if one_view else LEAST_SHARE)
    if not len(stiffness):
        return Registration.unmatched(guess)
    held = axes if measured or len(stiffness) == 6 else _observed(pairs, LEAST_SHARE)[0]
    if held.shape[1] < 6:  # again, without the slide along what turned out to be free
        again = _graduated(source, target, guess, np.eye(6) - held @ held.T)
        gain = _shares(source, pairs, CLOSE).sum() - _shares(source, again[1], CLOSE).sum()
        if measured or gain < REAL_GAIN:
            pose, pairs = again
    used, units = pairs.weights > 0, np.repeat([1, source.reach_m], 3)
    count = min(INDEPENDENT_PAIRS, pairs.weights.sum() / 4) + 1e-9
    variance = pairs.weights[used] @ pairs.errors[used] ** 2 / count / stiffness
    shares = _shares(source, pairs)  # what does not fit may have pulled the rest aside
    variance += (BIAS * max(source.voxel_m, target.voxel_m) / max(shares[:2].mean(), 0.1) ** 2) ** 2
    information = axes / variance @ axes.T * np.outer(units, units)
    return Registration(pose, information, len(stiffness), shares)


def align_best(
    source: Surface,
    target: Surface,
    guesses: Iterable[Floats],
    handicap: Callable[[Floats], float] = lambda _: 0.0,
) -> list[Registration]:
    """Align from those few of many guesses that do best in the coarse stages, and end apart.

    `handicap` is the agreement that a pose forfeits by being unlikely.
    """
    tries = [_descend(source, target, guess, STAGES[:COARSE]) for guess in guesses]
    tries.sort(key=lambda tried: handicap(tried[0]) - _shares(source, tried[1])[:2].mean())
    starts: list[Floats] = []
    for pose, _ in tries:
        if len(starts) < REFINED and all(differ(source, pose, start) for start in starts):
            starts.append(pose)
    return [align(source, target, start) for start in starts]


def displacement_m(motion: Floats, reach_m: float) -> Floats:
    """Return about how far a motion moves the points at that range."""
    tangent = geometry.logarithm(motion)
    shift_m, turn_rad = (np.linalg.norm(part, axis=-1) for part in np.split(tangent, 2, axis=-1))
    return shift_m + turn_rad * reach_m


def differ(source: Surface, pose: Floats, other: Floats) -> bool:
    """Whether two poses of a cloud are too far apart to be the same minimum."""
    apart_m = displacement_m(geometry.between(pose, other), source.reach_m)
    return bool(apart_m > STAGES[1][0] * source.voxel_m)


def _graduated(
    source: Surface, target: Surface, guess: Floats, free: Floats
) -> tuple[Floats, Pairs]:
    """Start at each coarse stage in turn, and take the best to the last stage.

    A wide loss reaches a far minimum, but it also drags what is new in view onto the nearest wall.
    """
    tries = [_descend(source, target, guess, STAGES[k:-1], free) for k in range(len(STAGES) - 1)]
    pose, _ = max(tries, key=lambda tried: _shares(source, tried[1], CLOSE).sum())
    return _descend(source, target, pose, STAGES[-1:], free)


def _descend(
    source: Surface,
    target: Surface,
    guess: Floats,
    stages: Sequence[tuple[float, int]],
    free: Floats = _NOTHING_FREE,
) -> tuple[Floats, Pairs]:
    """The pairs are those from before the last step, which was small."""
    pose, voxel_m, system = np.array(guess), max(source.voxel_m, target.voxel_m), np.empty((6, 7))
    for scale, most in stages:
        pairs = empty_pairs(len(source.points), most)
        lengths_m = scale * voxel_m, voxel_m, source.reach_m
        descend(source.patches, target.patches, pose, lengths_m, pairs, free, system)
    return pose, pairs


def _observed(pairs: Pairs, least_share: float) -> tuple[Floats, Floats]:
    """Return the directions of motion that the pairs determine, as columns, and how stiffly.

    Noisy normals feign a hold along a bare wall, but the two clouds do not agree on it.
    """
    weighted = pairs.jacobians.T * pairs.weights
    stiffness, axes = np.linalg.eigh(weighted @ pairs.jacobians)
    agreed = np.einsum("ik,ij,jk->k", axes, weighted @ pairs.own_jacobians, axes)
    real = np.minimum(agreed, stiffness) > least_share * pairs.weights.sum() + 1e-3
    return axes[:, real], stiffness[real]


def _shares(source: Surface, pairs: Pairs, within: float = ON_PLANE) -> Floats:
    roughness = source.patches.roughness[pairs.samples]
    flatness = 1 / (1 + roughness / (FINEST_NOISE * source.voxel_m) ** 2)
    # A small cloud, such as a covered sensor's, lies within a large one's voxel of any corner.
    near = np.abs(pairs.errors) < within * source.voxel_m
    normals = pairs.own_jacobians[:, :3]
    slack = FEW_PLANES * flatness.sum() * np.eye(3) + 1e-9 * np.eye(3)
    whole, matched = ((normals.T * share) @ normals for share in (flatness, flatness * near))
    typical = np.trace(matched) / (np.trace(whole) + 1e-9)
    return np.sort(
        np.linalg.eigvals(np.linalg.solve(whole + slack, matched + typical * slack)).real
    )
