"""A symmetric matrix of equal square blocks, held as a graph."""

from dataclasses import dataclass

import numpy as np

from graphslam.arrays import Floats, Ints, Mask
from graphslam.compiled import kernel
from graphslam.sparse.blocks import Size, at, size


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """`diagonal[i]` is block (i, i). `couplings[e]` adds to block (i, j) for `edges[e]` = (i, j).

    Several edges may join one pair of nodes, in either direction. None joins a node to itself.
    """

    diagonal: Floats
    edges: Ints
    couplings: Floats

    @property
    def block_size(self) -> Size:
        return size(self.diagonal.shape[1])

    def __matmul__(self, vector: Floats) -> Floats:
        """Multiply a vector that has one row for each node."""
        out = np.empty_like(vector)
        _multiply(self.diagonal, self.edges, self.couplings, vector, out, self.block_size)
        return out

    def hold(self, held: Mask) -> None:
        """Cut out the marked (node, coordinate)s: each keeps a 1 on the diagonal, and no more."""
        _hold(held, np.empty(len(held), bool), self.edges, self.diagonal, self.couplings)


@kernel
def _hold(held: Mask, touched: Mask, edges: Ints, diagonal: Floats, couplings: Floats) -> None:
    b = held.shape[1]
    for node in range(len(held)):
        touched[node] = False
        for c in range(b):
            if held[node, c]:
                for k in range(b):
                    diagonal[node, c, k] = diagonal[node, k, c] = 0.0
                diagonal[node, c, c], touched[node] = 1.0, True
    for edge in range(len(edges)):
        i, j = edges[edge, 0], edges[edge, 1]
        if touched[i] or touched[j]:
            for r in range(b):
                for c in range(b):
                    if held[i, r] or held[j, c]:
                        couplings[edge, r, c] = 0.0


@kernel
def _multiply(
    diagonal: Floats, edges: Ints, couplings: Floats, x: Floats, out: Floats, block: Size
) -> None:
    b = len(block)
    for node in range(len(diagonal)):
        values, source, target = at(diagonal, node * b * b), at(x, node * b), at(out, node * b)
        for r in range(b):
            total = 0.0
            for c in range(b):
                total += values[r * b + c] * source[c]
            target[r] = total
    for edge in range(len(edges)):
        values, i, j = at(couplings, edge * b * b), edges[edge, 0] * b, edges[edge, 1] * b
        for r in range(b):
            across = down = 0.0
            for c in range(b):
                across += values[r * b + c] * at(x, j)[c]
                down += values[c * b + r] * at(x, i)[c]
            at(out, i)[r] += across
            at(out, j)[r] += down
