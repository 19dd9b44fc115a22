"""All that the page shows of a graph or a result.

Nodes are the poses and then the landmarks, as in the solver.
"""

import string
from dataclasses import replace
from typing import Any

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.graph import Graph, with_tables
from graphslam.model.tables import Factors
from graphslam.occupancy import OCCUPIED, draw_grid
from graphslam.occupancy.drawing import reach_m
from graphslam.occupancy.grid import RESOLUTION_M
from graphslam.result import Result
from graphslam.solver.problem import Problem, Term
from graphslam.viewer.packing import pack

VERSION = 1  # static/scene.js holds it too, for a page that outlives its server
PATTERN_SIDE = 256
STRAYS = 0.002  # of the hits on each side, such as through windows, which the first view leaves out
GRID_SIDE = 4096  # cells, about: browsers refuse far larger images


def encode(content: Result | Graph) -> bytes:
    """Every variable must have a value."""
    result = content if isinstance(content, Result) else None
    graph = content.graph if isinstance(content, Result) else content
    with np.errstate(all="ignore"):  # undetermined variables have infinite variances
        return pack(
            {
                "version": VERSION,
                "dimension": graph.dimension,
                "warnings": content.warnings,
                **_variables(graph),
                "factors": _factors(graph, result.initial if result else None),
                "unmatched": sum(int((~t.has_variables).sum()) for t in graph.factors.values()),
                "pattern": _pattern(Problem.of(graph)),
                "grid": _grid(graph) if len(graph.scans) else None,
                "solve": _solve(result) if result else None,
            }
        )


def _variables(graph: Graph) -> dict[str, Any]:
    poses, landmarks = graph.poses, graph.landmarks
    # Files tell robots apart by the letter in the top byte of GTSAM's symbol keys.
    letters = (poses.ids >> np.uint64(56)).astype(int)
    letters *= np.isin(letters, list(string.ascii_letters.encode()))
    owners, robots = np.unique(
        np.where(poses.robots >= 0, 256 + poses.robots, letters), return_inverse=True
    )
    return {
        "robots": [graph.robots[k - 256] if k >= 256 else chr(k).strip("\0") for k in owners],
        "poses": {
            "values": poses.values,
            "stamps": poses.stamps,
            "robots": robots.astype(np.int32),
        },
        "landmarks": {"values": landmarks.values},
        "ids": np.concatenate([poses.indices, landmarks.ids]),
        "fixed": np.concatenate([poses.fixed, landmarks.fixed]).astype(np.uint8),
    }


def _factors(graph: Graph, initial: Graph | None) -> list[dict[str, Any]]:
    """Those that are left out get their residuals too."""
    matched = graph.filter_factors(lambda table: table.has_variables)
    tables = list(matched.factors.values())
    trusted = (replace(table, trust=np.zeros_like(table.trust)) for table in tables)
    problem = Problem.of(with_tables(matched, *trusted))
    states = {"after": problem.guess} | ({"before": Problem.of(initial).guess} if initial else {})
    return [
        _columns(table, term) | {when: _misfit(term, state) for when, state in states.items()}
        for table, term in zip(tables, problem.terms, strict=True)
    ]


def _columns(table: Factors, term: Term) -> dict[str, Any]:
    return {
        "kind": table.kind,
        "ids": table.ids,
        "nodes": term.nodes[:, [0, -1]].astype(np.int32),
        "measurements": table.measurements,
        "information": table.information.astype(np.float32),
        "losses": table.losses,
        "lossScales": table.loss_scales.astype(np.float32),
        "trust": table.trust,
    }


def _misfit(term: Term, state: Floats) -> dict[str, Any]:
    errors = term.linearize(state)[0]
    return {
        "residuals": errors.astype(np.float32),
        "chi2": term.weigh(errors)[1].astype(np.float32),
    }


def _pattern(problem: Problem) -> dict[str, Any]:
    """Count the blocks of Ω that are not zero, in each cell of a coarse square.

    The poses' cells end at `border`. Landmarks get more than their share, or would be a mere line.
    """
    count = problem.node_count
    first, second = problem.edges.T
    every = np.arange(count)
    keys = np.concatenate([first * count + second, second * count + first, every * (count + 1)])
    keys.sort()
    blocks = keys[np.diff(keys, prepend=-1) > 0]
    side = min(count, PATTERN_SIDE)
    poses, landmarks = problem.pose_count, count - problem.pose_count
    border = min(side * poses // max(count, 1), side - min(landmarks, side // 4))
    places = np.append(
        np.linspace(0, border, poses, endpoint=False),
        np.linspace(border, side, landmarks, endpoint=False),
    ).astype(int)
    rows, columns = (places[nodes] for nodes in np.divmod(blocks, count))
    cells = np.bincount(rows * side + columns, minlength=side * side)
    return {"side": side, "border": border, "blocks": len(blocks), "cells": cells.astype(np.int32)}


def _grid(graph: Graph) -> dict[str, Any]:
    places = geometry.position(graph.poses.at(graph.scans.poses))
    span = float(np.ptp(places, axis=0).max()) + 2 * reach_m(graph.scans, RESOLUTION_M)
    grid = draw_grid(graph, RESOLUTION_M * max(1, np.ceil(span / GRID_SIDE / RESOLUTION_M)))
    walls = np.vstack([grid.centres(grid.cells == OCCUPIED), places])
    return {
        "frame": np.pad(np.quantile(walls, [STRAYS, 1 - STRAYS], axis=0), [(0, 0), (0, 1)]),
        "cells": grid.cells,
        "width": grid.cells.shape[1],
        "resolution": grid.resolution_m,
        "origin": grid.origin[:2],
    }


def _solve(result: Result) -> dict[str, Any]:
    summary, d = result.summary, result.graph.dimension
    turns = geometry.rotation_matrix(result.poses.values)
    of_poses = turns @ result.pose_covariances()[:, :d, :d] @ turns.mT
    return {
        "engine": summary.engine,
        "termination": summary.termination,
        "reason": summary.reason,
        "chi2": summary.chi2,
        "initialChi2": summary.initial_chi2,
        "costs": summary.costs,
        "seconds": summary.seconds,
        "certified": result.certificate and result.certificate.certified,
        "initialPoses": result.initial.poses.values,
        "initialLandmarks": result.initial.landmarks.values,
        # of each node's position, in the map's frame
        "covariances": np.concatenate([of_poses, result.landmark_covariances()], dtype=np.float32),
    }
