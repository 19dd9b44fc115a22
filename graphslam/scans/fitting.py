"""The kernels that fit an outline to a surface, point to line.

A surface's elements are sorted by square buckets. `starts` says where each bucket's begin; the
buckets lie in rows of `width`, from the corner (`left`, `bottom`).
"""

import math

from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel

BUCKET_M = 0.4  # also how far a point looks for its partner
NOISE_M = 0.04  # more than a laser's own, as the errors of neighbouring beams are alike
NOISE_PER_M = 0.002  # of range, for the error in a beam's direction and in the floor's level
BEAM_GAP_PER_M = 0.01  # two beams hit a small thing in different places
WIDEST_M, NARROWEST_M = 0.25, 0.04  # of the robust loss, which narrows as the fit goes on
FITTING_M = 0.06  # a point this near a surface counts half to the share that fits: 1.5 sigmas
# Noise in the normals of a bare corridor's walls may feign this share of information along it.
# Simulated lasers with up to 3 cm of noise feign less; a shallow door frame gives five times that.
SPURIOUS = 0.0005
ONE_SIDED = 0.5  # the credit of a pair in which only one or neither has a normal
MOST_STEPS = 25  # a fit that has not settled by then swaps partners back and forth


def bucket_of(starts: Ints, left: float, bottom: float, width: int, x: float, y: float) -> int:
    """Return the bucket of a point, or -1 if that lacks any of its eight neighbours."""
    column, row = (x - left) / BUCKET_M, (y - bottom) / BUCKET_M
    if 1 <= column < width - 1 and 1 <= row < (len(starts) - 1) // width - 1:
        return int(row) * width + int(column)
    return -1


@kernel
def descend(
    elements: Floats,
    starts: Ints,
    left: float,
    bottom: float,
    width: int,
    outline: Floats,
    guess: Floats,
    prior: Floats,
    pose: Floats,
    steps: int,
    work: Floats,
    misses: Floats,
) -> float:
    """Gauss-Newton. `work[0]` ends as the scan's normal equations, [H | g].

    `misses` gets each point's squared distance from its partner, in units of the most that counts
    as fitting, or -1 if it has none.
    """
    scan, both, scale_m, share = work[0], work[1], WIDEST_M, 0.0
    for _ in range(steps):
        share = _linearize(
            elements, starts, left, bottom, width, outline, pose, scale_m, work, misses
        )
        _drop_spurious(scan, work[2])
        for i in range(3):
            both[i, 3] = scan[i, 3]
            for j in range(3):
                both[i, j] = scan[i, j] + prior[i, j]
                both[i, 3] += prior[i, j] * (pose[j] - guess[j])
        for i in range(3):  # Gauss-Jordan; the prior keeps the pivots positive
            for row in range(3):
                factor = both[row, i] / both[i, i] if row != i else 0.0
                for j in range(4):
                    both[row, j] -= factor * both[i, j]
        moved_m = 0.0
        for i in range(3):
            pose[i] -= both[i, 3] / both[i, i]
            moved_m += abs(both[i, 3] / both[i, i]) * (5 if i == 2 else 1)
        if scale_m == NARROWEST_M and moved_m < 5e-4:
            break
        if moved_m < 0.2 * scale_m:
            scale_m = max(0.4 * scale_m, NARROWEST_M)
    return share


def _linearize(
    elements: Floats,
    starts: Ints,
    left: float,
    bottom: float,
    width: int,
    outline: Floats,
    pose: Floats,
    scale_m: float,
    work: Floats,
    misses: Floats,
) -> float:
    """Pair each point with the nearest element that faces its way. Return the share that fits.

    `work[2]` gets the position's information that scan and surface have in common: a normal of
    each is multiplied, so that their noise cancels.
    """
    system, shared = work[0], work[2]
    for i in range(3):
        for j in range(4):
            system[i, j] = shared[i, j] = 0.0
    cos, sin, fitting = math.cos(pose[2]), math.sin(pose[2]), 0.0
    for k in range(len(outline)):
        point, misses[k] = outline[k], -1.0
        arm_x, arm_y = cos * point[0] - sin * point[1], sin * point[0] + cos * point[1]
        nx, ny = cos * point[2] - sin * point[3], sin * point[2] + cos * point[3]
        x, y = pose[0] + arm_x, pose[1] + arm_y
        bucket = bucket_of(starts, left, bottom, width, x, y)
        if bucket < 0:
            continue
        partner, least = -1, BUCKET_M**2
        for row in range(bucket - width, bucket + width + 1, width):
            for j in range(starts[row - 1], starts[row + 2]):
                gap = (elements[j, 0] - x) ** 2 + (elements[j, 1] - y) ** 2
                if gap < least:
                    facing = elements[j, 2] * nx + elements[j, 3] * ny
                    if facing > (0.7 if point[4] and elements[j, 4] else -0.1):
                        partner, least = j, gap
        if partner < 0:
            continue
        dx, dy = x - elements[partner, 0], y - elements[partner, 1]
        own_x, own_y = nx, ny
        if elements[partner, 4]:
            nx, ny = elements[partner, 2], elements[partner, 3]
        straight = point[4] or elements[partner, 4]
        miss = (dx * nx + dy * ny) ** 2 if straight else least
        range2 = arm_x**2 + arm_y**2
        variance = NOISE_M**2 + NOISE_PER_M**2 * range2
        slack = variance / NOISE_M**2
        misses[k] = miss / slack / FITTING_M**2
        fitting += 1 / (1 + misses[k] ** 2)
        trust = 1 / (1 + miss / slack / (2 * scale_m) ** 2) ** 2
        weight = trust / variance / (1 if straight else 2)
        _add_row(system, arm_x, arm_y, nx, ny, dx, dy, weight)
        if point[4] and elements[partner, 4]:
            _add_shared(shared, nx, ny, own_x, own_y, weight)
        else:
            _add_shared(shared, nx, ny, nx, ny, ONE_SIDED * weight)
        if not straight:
            weight = trust / (2 * variance + BEAM_GAP_PER_M**2 * range2)
            _add_row(system, arm_x, arm_y, -ny, nx, dx, dy, weight)
            _add_shared(shared, -ny, nx, -ny, nx, ONE_SIDED * weight)
    return fitting / max(len(outline), 1)


def _add_row(
    system: Floats, x: float, y: float, nx: float, ny: float, dx: float, dy: float, weight: float
) -> None:
    """Add the error (dx, dy), along (nx, ny), of a point that lies at (x, y) from the pose."""
    row = nx, ny, x * ny - y * nx, nx * dx + ny * dy
    for i in range(3):
        for j in range(4):
            system[i, j] += weight * row[i] * row[j]


def _add_shared(shared: Floats, ax: float, ay: float, bx: float, by: float, weight: float) -> None:
    shared[0, 0] += weight * ax * bx
    shared[0, 1] += weight * (ax * by + ay * bx)
    shared[1, 1] += weight * ay * by


def _drop_spurious(system: Floats, shared: Floats) -> None:
    """Leave the weakest direction of travel only the information that noise cannot explain."""
    angle = math.atan2(2 * system[0, 1], system[0, 0] - system[1, 1]) / 2
    x, y = -math.sin(angle), math.cos(angle)
    column = (
        x * system[0, 0] + y * system[1, 0],
        x * system[0, 1] + y * system[1, 1],
        x * system[0, 2] + y * system[1, 2],
        x * system[0, 3] + y * system[1, 3],
    )
    weakest = x * column[0] + y * column[1]
    if weakest > 1e-9:
        real = x * x * shared[0, 0] + x * y * shared[0, 1] + y * y * shared[1, 1]
        share = 1 - min(max((real - SPURIOUS * (system[0, 0] + system[1, 1])) / weakest, 0.0), 1.0)
        for i in range(3):
            for j in range(4):
                system[i, j] -= share * column[i] * column[j] / weakest
