"""The absolute trajectory error and the relative pose error (Sturm et al. 2012)."""

from dataclasses import dataclass, replace

import numpy as np

from graphslam import InputError, geometry
from graphslam.arrays import Floats, Ints
from graphslam_frontends.evaluation.diagnosis import diagnose
from graphslam_frontends.evaluation.pairing import Pairing, pair
from graphslam_frontends.evaluation.tracks import Track

_STRAIGHT = 1e-6  # of its length: a path that is narrower is a line but for rounding
_ASKEW_RAD = 0.1  # orientations are doubted if they alone turn each stretch by more than this
_ASKEW_RATIO = 5  # and cause this many times the error that the positions show


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Each array has a row for each pair, but the relative errors, which have one per stretch."""

    paired_by: str
    stamps: Floats
    """Seconds, or a count of ids or rows."""
    aligned: Floats
    truth: Floats
    errors_m: Floats
    relative_errors_m: Floats
    relative_errors_rad: Floats
    reference: Track
    """The whole truth, as it was understood."""
    warnings: list[str]

    @property
    def axis_label(self) -> str:
        return "time (s)" if self.paired_by == "time" else "pose"


def evaluate(path: Track, truth: Track, delta_m: float) -> Evaluation:
    """Compare after the best rigid fit, and over stretches of `delta_m` of the true path."""
    pairing = pair(path, truth)
    places, warnings = _common_places(pairing)
    pairing = _settle_meanings(pairing, places, warnings)
    path, truth = pairing.path.track, pairing.truth.track
    estimate, expected = pairing.path.poses_at(places), pairing.truth.poses_at(places)

    if not truth.has_heights and np.ptp(estimate[:, 2]) > 0 and _is_z_up(estimate, expected):
        warnings.append(f"{truth.name} has no heights, so the errors are horizontal")
        estimate = geometry.to_3d(geometry.to_euler(estimate)[:, [0, 1, 5]])
    d = 3 if np.ptp(expected[:, 2]) + np.ptp(estimate[:, 2]) > 0 else 2  # never flip a flat path
    if _is_straight(expected):
        warnings.append("the truth is a straight line, so the aligning rotation is not unique")
    aligned = _aligned(estimate, expected, d)
    misses = aligned - expected[:, :3]
    warnings += diagnose(pairing, estimate[:, :d], expected[:, :d])

    starts, ends = _stretches(expected, delta_m)
    shifts, turns = np.linalg.norm(misses[ends] - misses[starts], axis=1), np.empty(0)
    if path.oriented and truth.oriented and len(starts):
        moves = [geometry.between(poses[starts], poses[ends]) for poses in (expected, estimate)]
        drift, unoriented_m = geometry.between(*moves), shifts.mean()
        shifts = np.linalg.norm(drift[:, :3], axis=1)
        turns = 2 * np.arctan2(np.linalg.norm(drift[:, 3:6], axis=1), np.abs(drift[:, 6]))
        stretch_m = np.linalg.norm(moves[0][:, :3], axis=1).mean()
        if shifts.mean() > max(_ASKEW_RATIO * unoriented_m, _ASKEW_RAD * stretch_m):
            warnings.append(
                "the positions agree far better than the orientations, which spoils the relative "
                "errors; check that both have the same body axes and order of quaternion"
            )
    errors = np.linalg.norm(misses, axis=1)
    warnings += [*pairing.warnings, *path.warnings, *truth.warnings]
    return Evaluation(
        pairing.by, places, aligned, expected[:, :3], errors, shifts, turns, truth, warnings
    )


def _common_places(pairing: Pairing) -> tuple[Floats, list[str]]:
    """Compare at the truth's rows. If the path's lie too far apart for that, compare at those."""
    path, truth = pairing.path, pairing.truth
    places, own = truth.places[path.covers(truth.places)], path.places[truth.covers(path.places)]
    spanned = (path.places[0] <= truth.places) & (truth.places <= path.places[-1])
    if len(places) < min(len(own), spanned.sum() / 2):
        note = f"the path's rows lie far apart, so it is scored at {len(own):,} of its own times"
        return own, [note if 2 * len(own) >= len(path.places) else f"{note}: {pairing.describe()}"]
    if not len(places):
        what = "time stamps" if pairing.by == "time" else "pose ids"
        raise InputError(f"no {what} match: {pairing.describe()}")
    if 2 * len(places) < len(truth.track):
        count = f"only {len(places)} of {len(truth.track)} truth rows match"
        return places, [f"{count}: {pairing.describe()}"]
    return places, []


def _settle_meanings(pairing: Pairing, places: Floats, warnings: list[str]) -> Pairing:
    """Decide what the files leave open, each in the light of the other."""
    sides = [pairing.path, pairing.truth]
    for side, other in (0, 1), (1, 0):
        own, track = sides[side], sides[side].track
        if track.heading_or_height is not None:
            column = np.interp(places, own.places, track.heading_or_height[own.rows])
            if sides[other].track.heading_or_height is not None:
                warnings += ["the unnamed fourth columns are taken as headings"] * side
            elif _is_height(column, sides[other].poses_at(places), sides[other].track.oriented):
                warnings.append(f"the unnamed fourth column of {track.name} is taken as the height")
                poses = track.poses.copy()
                poses[:, 2] = track.heading_or_height
                track = replace(track, poses=poses, oriented=False, has_heights=True)
        turns = np.ptp(track.poses[:, 3:], axis=0).any()
        if track.oriented and not turns and not _is_straight(track.poses):
            warnings.append(f"{track.name} has one orientation in all rows, so that is not scored")
            track = replace(track, oriented=False)
        sides[side] = own._replace(track=track)
    return pairing._replace(path=sides[0], truth=sides[1])


def _is_straight(poses: Floats) -> bool:
    extent = np.linalg.svd(poses[:, :3] - poses[:, :3].mean(axis=0), compute_uv=False)
    return len(extent) < 2 or bool(extent[1] <= _STRAIGHT * extent[0])


def _is_height(column: Floats, poses: Floats, oriented: bool) -> bool:
    """Whether a column changes more like the poses' heights than like their headings."""
    changes, others = np.diff(column), np.diff(geometry.to_euler(poses), axis=0)
    as_heading = geometry.wrap(changes - others[:, 5]) if oriented else changes
    return bool(np.abs(changes - others[:, 2]).sum() < np.abs(as_heading).sum())


def _is_z_up(estimate: Floats, expected: Floats) -> bool:
    """Whether a spatial path fits a flat one better from above than when tilted, as a camera's."""
    misses = [(_aligned(estimate, expected, d) - expected[:, :3])[:, :d] for d in (2, 3)]
    return bool(np.linalg.norm(misses[0]) <= np.linalg.norm(misses[1]))


def _aligned(estimate: Floats, expected: Floats, d: int) -> Floats:
    """Return the positions after the best rigid fit in `d` dimensions (Umeyama, without scale)."""
    truth_T_path = geometry.align(expected[:, :d], estimate[:, :d])
    return np.hstack([geometry.transform(truth_T_path, estimate[:, :d]), expected[:, d:3]])


def _stretches(expected: Floats, delta_m: float) -> tuple[Ints, Ints]:
    steps = np.linalg.norm(np.diff(expected[:, :3], axis=0), axis=1)
    travelled = np.append(0, np.cumsum(steps))
    ends = np.searchsorted(travelled, travelled + delta_m)
    starts = np.flatnonzero(ends < len(ends))
    return starts, ends[starts]
