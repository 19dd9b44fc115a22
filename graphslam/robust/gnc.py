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
MOST_STAGES = 12  # beyond which the scale shrinks faster instead
_STAGE = Options(max_iterations=3, tolerance=1e-3)  # rough, as each later stage goes on


def graduate(gauge: Gauge, state: Floats, soft: Mask, final: Floats) -> Floats:
    """Solve with a Cauchy loss on the soft factors, from nearly quadratic to the squared `final`.

    Both arrays run over the factors of the gauge's problem.
    """
    widest = max((gauge.problem.chi2(state) / final)[soft].max(), SHRINKING)
    stages = min(int(np.log(widest) / np.log(SHRINKING)), MOST_STAGES)
    for widening in np.geomspace(widest / SHRINKING, 1, stages + 1):
        staged = gauge.with_problem(softened(gauge.problem, soft, np.sqrt(widening * final)))
        state = descend(staged, state, _STAGE).state
    return state


def softened(problem: Problem, soft: Mask, scales: Floats) -> Problem:
    terms = []
    for term, rows in problem.term_rows():
        losses = np.where(soft[rows], np.uint8(CAUCHY), term.losses)
        own_scales = np.where(soft[rows], scales[rows], term.loss_scales)
        terms.append(replace(term, losses=frozen(losses), loss_scales=frozen(own_scales)))
    return replace(problem, terms=terms)
