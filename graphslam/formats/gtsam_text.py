"""GTSAM's planar text format, as in its victoria_park.txt. The matrices are covariances."""

import numpy as np

from graphslam.factors.kinds import Kind
from graphslam.formats.records import Records, odometry_among
from graphslam.formats.text import blaming
from graphslam.graph import Graph
from graphslam.validation import refuse, symmetric

TAGS = ["ODOMETRY", "LANDMARK"]


def read(records: Records) -> Graph:
    graph = Graph(2)
    for tag, size in zip(TAGS, (3, 2), strict=True):
        block = records.take(tag, 2, size + size * (size + 1) // 2)
        covariances = symmetric(block.numbers[:, size:], size)
        with blaming(records.path, block.lines):
            refuse(
                np.linalg.eigvalsh(covariances)[:, 0] <= 0,
                "the covariance is not positive definite; write its upper triangle row by row",
            )
            if tag == "ODOMETRY":
                # iSAM writes square roots of information under the same tags.
                refuse(
                    (np.einsum("nii->ni", covariances) > 1).all(axis=1),
                    "these numbers are too large for a covariance, and look like iSAM's "
                    "square-root information; convert the file to g2o",
                )
        shares = {Kind.POINT: np.ones(len(covariances), bool)}
        if tag == "ODOMETRY":
            odometry = odometry_among(block.ids, graph.poses.ids)
            shares = {Kind.ODOMETRY: odometry, Kind.RELATIVE_POSE: ~odometry}
        for kind, rows in shares.items():
            with blaming(records.path, block.lines[rows]):
                graph.add_factors(
                    kind,
                    block.ids[rows, 0],
                    block.ids[rows, 1],
                    block.numbers[rows, :size],
                    information=np.linalg.inv(covariances[rows]),
                    ids=block.lines[rows],
                )
    return graph
