"""How large a factor's squared Mahalanobis distance may be. Stated noise is poor, so data decide.

In clean real graphs, about 1% of the distances lie beyond 4 times their 90th percentile, and that
tail falls off with the power 1.5. The gate is put where its density meets that of the false
factors, which is extrapolated from farther out.
"""

import math
from typing import NamedTuple

import numpy as np

from graphslam.arrays import Floats
from graphslam.solver.quantiles import quantiles

TAIL = 0.06  # true factors lie as densely as TAIL · (distance / typical)^-2.5, for each in use
LOOSEST = 10  # times the 90th percentile, if that is more than the stated noise allows
LEAST_TYPICAL = 1e-4  # measurements with no noise at all still have rounding


class Threshold(NamedTuple):
    limit: float
    typical: float
    """About the 90th percentile of true factors."""


def gate(accepted: Floats, others: Floats, sharp: Floats, size: int) -> Threshold:
    """Judge by the distances of one kind's factors: those in use, and those left out.

    `sharp` holds those, in use or not, that the map predicts well.
    """
    middle, rare, stated = quantiles(size)
    if not len(accepted):
        best = np.percentile(others, 5) if len(others) else size
        return Threshold(stated, float(np.clip(best, LEAST_TYPICAL, size)))
    median, ninetieth = np.percentile(accepted, [50, 90])
    typical, every = max(min(ninetieth, 6 * median), LEAST_TYPICAL), np.append(accepted, others)
    # A few distances say little of the noise, and with no sign of false factors none is sought.
    doubt = math.exp(-len(accepted) / 50)
    loosest = max(stated, LOOSEST * typical * (1 - doubt))
    surely_false = np.count_nonzero(every > loosest)
    floor = max(3 * typical, loosest * max(doubt, math.exp(-surely_false / 3)))

    near, far = np.histogram(every / typical, [20, 200, 2000])[0] + 1
    power = np.clip(np.log10(far / near), 1, size / 2 + 1)
    odds = TAIL * len(accepted) * 200**power / power / min(near, surely_false + 1)
    limit = min(loosest, max(floor, typical * odds ** (1 / (power + 1.5))))

    # Where many are plainly false, a crowd just beyond the noise is half false, and not a tail.
    edge = rare * max(1, median / middle)
    inside, crowd, plain = np.histogram(sharp / edge, [0, 1, 10, np.inf])[0]
    if min(crowd, plain) > max(inside / 10, 10):
        limit = min(limit, edge)
    return Threshold(limit, typical)
