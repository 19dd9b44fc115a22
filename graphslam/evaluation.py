"""How far a path lies from the truth."""

from dataclasses import dataclass

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.graph import Graph
from graphslam.model.errors import InputError

LONGEST_GAP_S = 1.0  # a path is not interpolated across a longer gap
SAME_TIME_S = 1e-4


@dataclass(frozen=True, eq=False)
class Track:
    stamps: Floats
    poses: Floats
    """Spatial poses."""
    oriented: bool
    """Whether their rotations mean anything."""

    @classmethod
    def of(cls, graph: Graph) -> "Track":
        """A pose with no stamp has its id as its time."""
        ids, stamps, poses = graph.path()
        return cls(np.where(np.isnan(stamps), ids, stamps), geometry.to_3d(poses), True)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Each array has a row for each truth row that was matched, but the relative errors."""

    stamps: Floats
    aligned: Floats
    truth: Floats
    errors_m: Floats
    relative_errors_m: Floats
    relative_errors_rad: Floats
    warnings: list[str]


def evaluate(path: Track, truth: Track, delta_m: float) -> Evaluation:
    """Compare at the truth's times: after the best rigid fit, and over stretches of `delta_m`."""
    ours, theirs = np.argsort(path.stamps, kind="stable"), np.argsort(truth.stamps, kind="stable")
    times, when = path.stamps[ours], truth.stamps[theirs]
    covered, nearest = _match(times, when)
    if not covered.any():
        raise InputError(f"no time stamps match: {_describe_clocks(times, when)}")
    warnings = []
    if covered.mean() < 0.5:
        warnings.append(
            f"only {covered.sum()} of {len(when)} truth rows match: {_describe_clocks(times, when)}"
        )

    expected, estimate = truth.poses[theirs[covered]], path.poses[ours[nearest[covered]]]
    for axis in range(3):
        estimate[:, axis] = np.interp(when[covered], times, path.poses[ours, axis])
    d = 3 if np.ptp(expected[:, 2]) > 0 else 2  # a flat path must not be flipped over to fit
    spread = np.linalg.svd(expected[:, :d] - expected[:, :d].mean(axis=0), compute_uv=False)
    if len(spread) < 2 or spread[1] <= 1e-6 * spread[0]:
        warnings.append("the truth is a straight line, so the aligning rotation is not unique")
    truth_T_path = geometry.to_3d(geometry.align(expected[:, :d], estimate[:, :d]))
    aligned = geometry.compose(truth_T_path, estimate)
    if d == 2:
        aligned[:, 2] += expected[0, 2] - aligned[:, 2].mean()

    steps = np.linalg.norm(np.diff(expected[:, :3], axis=0), axis=1)
    travelled = np.append(0, np.cumsum(steps))
    ends = np.searchsorted(travelled, travelled + delta_m)
    starts = np.flatnonzero(ends < len(ends))
    ends, misses = ends[starts], aligned[:, :3] - expected[:, :3]
    if path.oriented and truth.oriented:
        moves = (geometry.between(poses[starts], poses[ends]) for poses in (expected, estimate))
        drift = geometry.between(*moves)
        shifts = drift[:, :3]
        turns = 2 * np.arctan2(np.linalg.norm(drift[:, 3:6], axis=1), np.abs(drift[:, 6]))
    else:
        shifts, turns = misses[ends] - misses[starts], np.empty(0)
    errors, relative = np.linalg.norm(misses, axis=1), np.linalg.norm(shifts, axis=1)
    return Evaluation(
        when[covered], aligned[:, :3], expected[:, :3], errors, relative, turns, warnings
    )


def _match(times: Floats, when: Floats) -> tuple[Mask, Ints]:
    """Mark the times in `when` that the path covers, and find its nearest row for each."""
    after = np.searchsorted(times, when).clip(0, len(times) - 1)
    before = (after - 1).clip(0)
    nearest = np.where(when - times[before] < times[after] - when, before, after)
    between = (times[before] <= when) & (when <= times[after])
    close = np.abs(times[nearest] - when) <= SAME_TIME_S
    return close | (between & (times[after] - times[before] <= LONGEST_GAP_S)), nearest


def _describe_clocks(times: Floats, when: Floats) -> str:
    text = f"the path spans {times[0]:.6f} to {times[-1]:.6f}, "
    text += f"the truth {when[0]:.6f} to {when[-1]:.6f}"
    for unit, factor in (("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9)):
        for name, fine, coarse in (("path", times, when), ("truth", when, times)):
            if (
                fine[0] / factor <= coarse[-1]
                and coarse[0] <= fine[-1] / factor
                and np.ptp(fine) > np.ptp(coarse) * factor / 30
            ):
                return f"{text}; the {name} is probably in {unit}, so convert it to seconds"
    if times[-1] < when[0] or when[-1] < times[0]:
        return f"{text}; the clocks are probably {when[0] - times[0]:.6f} s apart, so shift one"
    return f"{text}; gaps of over {LONGEST_GAP_S:g} s in the path are not bridged"
