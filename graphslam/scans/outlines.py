"""A scan's points with the way that each faces.

An outline is an array with a row (x, y, nx, ny, straight) for each point. The normal points to the
side that the laser was on. Where the neighbours form no line, as on a chair's leg, `straight` is 0
and the normal points at the laser.
"""

import math

import numpy as np

from graphslam.arrays import Floats, Mask, frozen
from graphslam.compiled import kernel

SPACING_M = 0.025  # closer points say nothing new
NEAREST_M, FARTHEST_M = 0.2, 60.0  # nearer hits are mostly the robot's own body, farther ones noise
ROUGHNESS_M = 0.015  # what a straight wall may show at the least, and twice that at ten metres
MOST_NOISE_M = 0.04  # of the cheapest lasers; a scan that seems noisier shows clutter
REACH_M = 0.15  # of the neighbours that give a point its normal; it grows with the noise
STEEPEST = 0.04  # cosine of the most grazing beam that is believed


def thinned(points: Floats, origin: Floats) -> Floats:
    """Return the points that are worth keeping, as float32."""
    keep = np.zeros(len(points), bool)
    _mark_spaced(frozen(points - origin), keep)
    return points[keep].astype(np.float32)


def outline_of(points: Floats, origin: Floats) -> Floats:
    """`points` are in the order of their beams."""
    outline, points_m = np.empty((len(points), 5)), frozen(points - origin)
    _describe(points_m, max(ROUGHNESS_M, 1.7 * _noise_m(points_m)), outline)
    outline[:, :2] = points
    return outline


def _noise_m(points: Floats) -> float:
    """Estimate the ranges' standard deviation from their second differences."""
    bends = np.sort(np.abs(np.diff(np.hypot(points[:, 0], points[:, 1]), 2)))
    # A third of these are below 1.05 sigmas, and corners and clutter do not reach down that far.
    return min(float(bends[len(bends) // 3]), MOST_NOISE_M) if len(bends) else 0.0


def moved(a_T_b: Floats, outline: Floats) -> Floats:
    """Return an outline of frame b in frame a."""
    cos, sin = math.cos(a_T_b[2]), math.sin(a_T_b[2])
    turn = np.eye(5)
    turn[:2, :2] = turn[2:4, 2:4] = (cos, sin), (-sin, cos)
    outline = outline @ turn
    outline[:, :2] += a_T_b[:2]
    return outline


@kernel
def _mark_spaced(points: Floats, keep: Mask) -> None:
    last_x = last_y = 0.0
    for k in range(len(points)):
        x, y = points[k, 0], points[k, 1]
        # Measured across the beam: a choice that hung on the range's noise would exaggerate it.
        spaced = abs(x * last_y - y * last_x) >= SPACING_M * math.hypot(x, y)
        spaced |= abs(x - last_x) + abs(y - last_y) > 5 * SPACING_M
        if spaced and NEAREST_M**2 < x * x + y * y < FARTHEST_M**2:
            keep[k], last_x, last_y = True, x, y


@kernel
def _describe(points: Floats, roughness_m: float, outline: Floats) -> None:
    """Fit a line around each point or, at a corner or an edge, to one side of it."""
    reach_m = REACH_M * math.sqrt(roughness_m / ROUGHNESS_M)
    for k in range(len(points)):
        distance = max(math.hypot(points[k, 0], points[k, 1]), 1e-9)
        back_x, back_y = -points[k, 0] / distance, -points[k, 1] / distance
        outline[k, 2], outline[k, 3], outline[k, 4] = back_x, back_y, 0.0
        least = roughness_m + ROUGHNESS_M * distance / 10
        for side in range(3):
            first = k if side == 1 else _extent(points, k, -1, 2 if side else 1, reach_m)
            last = k if side == 2 else _extent(points, k, 1, 2 if side else 1, reach_m)
            if last - first < 2:
                continue
            nx, ny, roughness, length = _fit_line(points, first, last)
            facing = nx * back_x + ny * back_y
            if roughness < min(least, 0.3 * length) and abs(facing) > STEEPEST:
                sign, least = math.copysign(1.0, facing), roughness
                outline[k, 2], outline[k, 3], outline[k, 4] = sign * nx, sign * ny, 1.0
                if not side:
                    break


def _extent(points: Floats, k: int, step: int, count: int, reach_m: float) -> int:
    """Return the last neighbour in one direction: `count` of them, or as many reaches."""
    end, widest_gap = k, 0.2 + 0.25 * math.hypot(points[k, 0], points[k, 1])
    while 0 <= end + step < len(points):
        x, y = points[end + step, 0], points[end + step, 1]
        beyond = (x - points[k, 0]) ** 2 + (y - points[k, 1]) ** 2 > (count * reach_m) ** 2
        gap = (x - points[end, 0]) ** 2 + (y - points[end, 1]) ** 2 > widest_gap**2
        if gap or (beyond and abs(end - k) >= count):
            break
        end += step
    return end


def _fit_line(points: Floats, first: int, last: int) -> tuple[float, float, float, float]:
    """Return the normal, and the points' spread across the line and along it."""
    count, x, y, xx, xy, yy = last - first + 1, 0.0, 0.0, 0.0, 0.0, 0.0
    for k in range(first, last + 1):
        dx, dy = points[k, 0] - points[first, 0], points[k, 1] - points[first, 1]
        x, y, xx, xy, yy = x + dx, y + dy, xx + dx * dx, xy + dx * dy, yy + dy * dy
    xx, xy, yy = xx - x * x / count, xy - x * y / count, yy - y * y / count
    middle, half_gap = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
    angle = math.atan2(2 * xy, xx - yy) / 2
    across = math.sqrt(max(middle - half_gap, 0.0) / (count - 2))
    return -math.sin(angle), math.cos(angle), across, math.sqrt((middle + half_gap) / count)
