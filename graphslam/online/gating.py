"""In a robust map, news that do not fit the running estimate wait for the next full solve."""

import numpy as np

from graphslam.arrays import Ids, Mask
from graphslam.graph import Graph
from graphslam.online.isam import Isam
from graphslam.robust.case import Case, is_suspect
from graphslam.robust.gates import QUANTILES
from graphslam.robust.gnc import squares
from graphslam.tables import Factors


def add_what_fits(isam: Isam, news: Graph) -> Ids | None:
    """Return the ids of the factors that were held back, or None where `Isam.add` gives up."""
    fresh = news.landmarks.ids[~isam.has_landmarks(news.landmarks.ids)]

    def testable(table: Factors) -> Mask:
        return is_suspect(table) & ~np.isin(table.landmark_ids, fresh).any(axis=1)

    if not isam.add(news.filter_factors(lambda table: ~testable(table))):
        return None
    suspects = news.filter_factors(testable)
    if not suspects.factors:
        return np.empty(0, np.uint64)
    case = Case.of(isam.read_few(suspects))
    limits = np.array([QUANTILES[term.information.shape[1]][2] for term in case.problem.terms])
    held_back = case.ids[squares(case.problem, case.problem.guess) > limits[case.kinds]]
    fitting = suspects.filter_factors(lambda table: ~np.isin(table.ids, held_back))
    return held_back if not fitting.factors or isam.add(fitting) else None
