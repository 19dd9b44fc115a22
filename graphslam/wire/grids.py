"""An occupancy grid as messages of tiles, and back."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from graphslam.occupancy import UNKNOWN, OccupancyGrid
from graphslam.v1.grid_pb2 import Grid, GridTile
from graphslam.wire.encoding import CHUNK_BYTES

TILE_CELLS = 256  # along each side


def from_grid(grid: OccupancyGrid, revision: int) -> Iterator[Grid]:
    """The grid's axes must be the map's."""
    tiles, count = list(_tiles(grid)), CHUNK_BYTES // TILE_CELLS**2
    for start in range(0, max(len(tiles), 1), count):
        yield Grid(
            revision=revision,
            resolution_m=grid.resolution_m,
            origin_x_m=grid.origin[0],
            origin_y_m=grid.origin[1],
            height=grid.cells.shape[0],
            width=grid.cells.shape[1],
            tiles=tiles[start : start + count],
            stray_count=grid.stray_count,
        )


def to_grid(pieces: Sequence[Grid]) -> OccupancyGrid:
    head = pieces[0]
    cells = np.full((head.height, head.width), UNKNOWN, np.int8)
    for tile in (tile for piece in pieces for tile in piece.tiles):
        part = np.frombuffer(tile.cells, np.int8).reshape(-1, tile.width)
        cells[tile.row : tile.row + len(part), tile.column : tile.column + tile.width] = part
    origin = head.origin_x_m, head.origin_y_m, 0.0
    return OccupancyGrid(cells, head.resolution_m, origin, head.stray_count)


def _tiles(grid: OccupancyGrid) -> Iterator[GridTile]:
    for row, column in itertools.product(*(range(0, n, TILE_CELLS) for n in grid.cells.shape)):
        part = grid.cells[row : row + TILE_CELLS, column : column + TILE_CELLS]
        if (part != UNKNOWN).any():
            yield GridTile(column=column, row=row, width=part.shape[1], cells=part.tobytes())
