"""Notice when a least-squares result has been bent by false measurements."""

import numpy as np

from graphslam.arrays import Floats
from graphslam.model.losses import SQUARED
from graphslam.solver.problem import Problem

FAR_OFF = 15  # eᵀΩe for each row of a residual; Gaussian noise exceeds it once in 10,000
BAD_SHARE = 0.02  # of sightings or priors, each of which bends the map less than a closure does
STRAINED = 4  # the whole cost over its degrees of freedom: sigmas twice as large as stated


def misfit_warnings(problem: Problem, state: Floats, cost: float, worst: float) -> list[str]:
    """A stiff false closure fits well itself, and then shows only in the whole cost."""
    far, suspects = 0, False
    for term in problem.terms:
        if term.kind.may_be_false and (term.losses == SQUARED).any():
            suspects = True
            if worst <= FAR_OFF:
                break
            squares = term.chi2(state)
            count = np.count_nonzero(
                squares[term.losses == SQUARED] > FAR_OFF * term.information.shape[1]
            )
            far += int(count) if term.kind.links_poses or count > BAD_SHARE * len(term) else 0
    rows = sum(len(term) * term.information.shape[1] for term in problem.terms)
    freedom = rows + problem.block_size - int(np.count_nonzero(~problem.layout.padding()))
    if far:
        sign = f"{far:,} measurements miss the solution by far more than their stated noise"
    elif suspects and cost > STRAINED * max(freedom, 0) + FAR_OFF * problem.block_size:
        sign = f"the cost is {cost:,.0f} where the stated noise explains about {max(freedom, 0):,}"
    else:
        return []
    return [f"{sign}, which suggests false closures or sightings; try --robust (robust=True)"]
