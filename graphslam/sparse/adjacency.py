"""Lists of neighbours and connected components, from a list of edges."""

import numpy as np

from graphslam.arrays import Ints
from graphslam.compiled import kernel


def group_by(keys: Ints, count: int) -> tuple[Ints, Ints]:
    """Return (starts, items): `items[starts[k]:starts[k + 1]]` are the positions of key k."""
    starts, items = np.zeros(count + 2, np.int64), np.empty(len(keys), np.int64)
    _group_by(keys, starts, items)
    return starts[:-1], items


def neighbours(count: int, edges: Ints) -> tuple[Ints, Ints]:
    """Return (starts, nodes) like `group_by`, with each neighbour of a node listed once."""
    ends = edges.reshape(-1)
    starts, items = group_by(ends, count)
    _list_far_ends(ends, starts, items, np.full(count, -1))
    return starts, items[: starts[-1]]


def components(count: int, edges: Ints) -> Ints:
    """Label each node with the lowest node that it is connected to."""
    labels = np.arange(count)
    _unite(edges, labels)
    return labels


@kernel
def _group_by(keys: Ints, starts: Ints, items: Ints) -> None:
    for key in keys:
        starts[key + 2] += 1
    for key in range(2, len(starts)):
        starts[key] += starts[key - 1]
    for position in range(len(keys)):
        cursor = keys[position] + 1
        items[starts[cursor]] = position
        starts[cursor] += 1


@kernel
def _list_far_ends(ends: Ints, starts: Ints, items: Ints, seen_from: Ints) -> None:
    kept = 0
    for node in range(len(seen_from)):
        first, starts[node] = starts[node], kept
        for position in range(first, starts[node + 1]):
            other = ends[items[position] ^ 1]
            if seen_from[other] != node:
                seen_from[other] = node
                items[kept] = other
                kept += 1
    starts[-1] = kept


def _root(labels: Ints, node: int) -> int:
    while labels[node] != node:
        labels[node] = labels[labels[node]]
        node = labels[node]
    return node


@kernel
def _unite(edges: Ints, labels: Ints) -> None:
    for edge in range(len(edges)):
        a, b = _root(labels, edges[edge, 0]), _root(labels, edges[edge, 1])
        labels[max(a, b)] = min(a, b)
    for node in range(len(labels)):
        labels[node] = labels[labels[node]]
