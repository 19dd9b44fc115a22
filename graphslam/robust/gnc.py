"""Graduated non-convexity: let the majority win among factors that contradict each other."""

from dataclasses import replace

import numpy as np

from graphslam.arrays import Floats, Mask, frozen
from graphslam.model.losses import CAUCHY
from graphslam.solver.descent import descend
from graphslam.solver.gauge import Gauge
from graphslam.solver.options import Options
from graphslam.solver.problem import Problem

SHRINKING = 4  # of the squared scale, at each stage
MOST_STAGES = 12
_STAGE = Options(max_iterations=3, tolerance=1e-3)


def graduate(gauge: Gauge, state: Floats, soft: Mask, final: Floats) -> Floats:
    """Solve with a Cauchy loss on the soft factors, from nearly quadratic to the squared `final`.

    Both arrays run over the factors of the gauge's problem.
    """
    widest = max((squares(gauge.problem, state) / final)[soft].max(), SHRINKING)
    stages = min(int(np.log(widest) / np.log(SHRINKING)), MOST_STAGES)
    for widening in np.geomspace(widest / SHRINKING, 1, stages + 1):
        staged = gauge.with_problem(softened(gauge.problem, soft, np.sqrt(widening * final)))
        state = descend(staged, state, _STAGE).state
    return state


def softened(problem: Problem, soft: Mask, scales: Floats) -> Problem:
    terms, start = [], 0
    for term in problem.terms:
        rows, start = slice(start, start + len(term)), start + len(term)
        losses = np.where(soft[rows], np.uint8(CAUCHY), term.losses)
        own_scales = np.where(soft[rows], scales[rows], term.loss_scales)
        terms.append(replace(term, losses=frozen(losses), loss_scales=frozen(own_scales)))
    return replace(problem, terms=terms)


def squares(problem: Problem, state: Floats) -> Floats:
    """Return each factor's eᵀΩe."""
    parts = [term.weigh(term.linearize(state)[0])[1] for term in problem.terms]
    return np.concatenate([np.empty(0), *parts])
