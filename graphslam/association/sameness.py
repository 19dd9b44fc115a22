"""Whether two landmarks are one, from their exact joint marginal."""

import math

import numpy as np
from scipy.special import chdtrc

from graphslam.model.decisions import Correspondence
from graphslam.model.errors import GraphError
from graphslam.result import Result

NEIGHBOURS = 8  # over which the density of landmarks is taken


def correspondence(result: Result, first: int, second: int) -> Correspondence:
    """Test two landmarks of a solved graph. Being seen in one scan is not taken into account."""
    if first == second:
        raise GraphError(f"landmark {first} is given twice; name two landmarks")
    d, (ours, theirs) = result.graph.dimension, result.landmarks.at([first, second])
    joint = result.joint_covariance(landmarks=[first, second])
    if not np.isfinite(joint).all():
        raise GraphError(f"the measurements do not place both {first} and {second}; add sightings")
    covariance = joint[:d, :d] + joint[d:, d:] - joint[:d, d:] - joint[d:, :d] + 1e-18 * np.eye(d)
    chi2 = float((ours - theirs) @ np.linalg.solve(covariance, ours - theirs))

    distances = np.sort(np.linalg.norm(result.landmarks.values - ours, axis=1))[1:][:NEIGHBOURS]
    ball = math.pi * (1 if d == 2 else 4 / 3) * max(distances[-1], 1.0) ** d
    likelihood = -(chi2 + np.linalg.slogdet(2 * math.pi * covariance)[1]) / 2
    return Correspondence(
        chi2, p_value(chi2, d), float(likelihood - math.log(len(distances) / ball))
    )


def p_value(chi2: float, dimension: int) -> float:
    return float(chdtrc(dimension, chi2))
