"""A voxel filter and a k-d tree that kernels can call.

ICP asks for a neighbour and its plane point by point, and most of a submap is never asked for.
Open3D's and SciPy's trees answer only whole arrays, from Python.
"""

import math
from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam.geometry.algebra import Vector

LEAF_POINTS = 12  # scanning so many costs about as much as one more level of the tree
MOST_DEPTH = 64  # enough for any array


class KdTree(NamedTuple):
    """A node is a range of `points`. Its middle row holds the axis and the value that halve it."""

    points: Floats
    axes: Ints
    splits: Floats
    stack: Floats
    """Work space: the ranges that are left to search, and their squared distances."""


def kd_tree(points: Floats) -> KdTree:
    """The tree has the points in an order of its own, in which neighbours are near each other."""
    count = len(points)
    work = np.empty((MOST_DEPTH, 3))
    tree = KdTree(np.array(points, float, order="C"), np.zeros(count, int), np.zeros(count), work)
    _build(tree)
    return tree


def thinned(points: Floats, voxel_m: float) -> Floats:
    """Return the mean of each voxel's points."""
    slots = np.full(1 << (2 * len(points)).bit_length(), -1, np.int32)
    keys, sums = np.empty(len(points), np.int64), np.empty((len(points), 4))
    count = _sum_voxels(np.ascontiguousarray(points, float), voxel_m, slots, keys, sums)
    return sums[:count, :3] / sums[:count, 3:]


@kernel
def _sum_voxels(points: Floats, voxel_m: float, slots: Ints, keys: Ints, sums: Floats) -> int:
    """`slots` is a hash table with linear probing. A key has 21 bits for each axis."""
    count, mask = 0, len(slots) - 1
    for row in range(len(points)):
        key = 0
        for axis in range(3):
            key = key << 21 | math.floor(points[row, axis] / voxel_m) & 0x1FFFFF
        slot = ((key ^ key >> 31) * 0x2545F4914F6CDD1D >> 32) & mask
        while slots[slot] >= 0 and keys[slots[slot]] != key:
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            slots[slot], keys[count] = count, key
            for column in range(4):
                sums[count, column] = 0.0
            count += 1
        for axis in range(3):
            sums[slots[slot], axis] += points[row, axis]
        sums[slots[slot], 3] += 1
    return count


@kernel
def _build(tree: KdTree) -> None:
    points, stack, depth = tree.points, tree.stack, 1
    stack[0, 0], stack[0, 1] = 0, len(points)
    while depth:
        depth -= 1
        low, high = int(stack[depth, 0]), int(stack[depth, 1])
        while high - low > LEAF_POINTS:
            middle, axis = (low + high) // 2, _widest_axis(points, low, high)
            _partition(points, low, high - 1, middle, axis)
            tree.axes[middle], tree.splits[middle] = axis, points[middle, axis]
            stack[depth, 0], stack[depth, 1] = middle, high
            depth, high = depth + 1, middle


def _widest_axis(points: Floats, low: int, high: int) -> int:
    widest, width = 0, -1.0
    for axis in range(3):
        least, most = math.inf, -math.inf
        for row in range(low, high, (high - low) // 32 + 1):
            least, most = min(least, points[row, axis]), max(most, points[row, axis])
        if most - least > width:
            widest, width = axis, most - least
    return widest


def _partition(points: Floats, first: int, last: int, middle: int, axis: int) -> None:
    """Hoare's quickselect."""
    while first < last:
        pivot, i, j = points[middle, axis], first, last
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for k in range(3):
                    points[i, k], points[j, k] = points[j, k], points[i, k]
                i, j = i + 1, j - 1
        if j < middle:
            first = i
        if middle < i:
            last = j


@kernel
def search(tree: KdTree, query: Vector, radius_m: float, rows: Ints, squares: Floats) -> None:
    """Fill `rows` with the nearest points within the radius, in order, and the rest with -1."""
    points, stack, depth, last = tree.points, tree.stack, 1, len(rows) - 1
    for k in range(len(rows)):
        rows[k], squares[k] = -1, radius_m * radius_m
    stack[0, 0], stack[0, 1], stack[0, 2] = 0, len(points), 0
    while depth:
        depth -= 1
        if stack[depth, 2] >= squares[last]:
            continue
        low, high = int(stack[depth, 0]), int(stack[depth, 1])
        while high - low > LEAF_POINTS:
            middle = (low + high) >> 1
            beyond = query[tree.axes[middle]] - tree.splits[middle]
            if beyond < 0:
                stack[depth, 0], stack[depth, 1], high = middle, high, middle
            else:
                stack[depth, 0], stack[depth, 1], low = low, middle, middle
            stack[depth, 2] = beyond * beyond
            depth += 1
        for row in range(np.uint64(low), np.uint64(high)):
            x, y, z = (
                points[row, 0] - query[0],
                points[row, 1] - query[1],
                points[row, 2] - query[2],
            )
            square, k = x * x + y * y + z * z, last
            if square < squares[last]:
                while k and squares[k - 1] > square:
                    rows[k], squares[k] = rows[k - 1], squares[k - 1]
                    k -= 1
                rows[k], squares[k] = row, square
