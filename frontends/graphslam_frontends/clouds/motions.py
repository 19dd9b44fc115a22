"""Two operations on spatial poses."""

import numpy as np

from graphslam.arrays import Floats
from graphslam.solver.retraction import retract


def moved(pose: Floats, step: Floats) -> Floats:
    """Return pose · Exp(step). Its quaternion is of unit length, however many steps led to it."""
    (result,) = retract(np.array([pose]), np.array([step]), 1)
    result[3:] /= np.linalg.norm(result[3:])
    return result


def magnitudes(motions: Floats) -> tuple[Floats, Floats]:
    """Return how far each motion goes, and by what angle it turns."""
    turns = 2 * np.arctan2(np.linalg.norm(motions[..., 3:6], axis=-1), np.abs(motions[..., 6]))
    return np.linalg.norm(motions[..., :3], axis=-1), turns
