"""Other explanations than the one that admission found, in which any factor may be false.

Admission trusts the odometry and never looks back on the whole. Its rivals start from least squares
over all factors, and anneal a Cauchy loss, so they suit data where most factors are true.
"""

import numpy as np

from graphslam.arrays import Floats, Mask
from graphslam.initialize.starts import first_estimate
from graphslam.robust.admission import admit, with_each_landmark_seen
from graphslam.robust.consistency import seconded
from graphslam.robust.cuts import cuts_stand_out, with_cuts_placed, without_worst_step
from graphslam.robust.gates import LOOSEST
from graphslam.robust.gnc import graduate
from graphslam.robust.outlier_test import OutlierTest, Selection, Statistics
from graphslam.robust.problem import OutlierProblem
from graphslam.robust.scoring import FIRM_CHARGE, MARGIN, Explanation, rows_of, saving
from graphslam.solver.descent import descend
from graphslam.solver.gauge import Gauge, frames_of
from graphslam.solver.options import Options
from graphslam.solver.quantiles import quantiles

# False closures fill the Cholesky factor in. A rival's may take this many times the work of the
# first explanation's, or else this many block products, which are some milliseconds.
MOST_FILL, CHEAP_PRODUCTS = 4, 500_000
MOST_GROUPS = 3  # of rejected factors, that are tried at once: more bring in false ones
LEAST_GROUP = 5  # factors: fewer never outweigh a step of odometry
MOST_CUTS = 10  # that are made one by one, each for some solves: a bound on the time
ROUNDS = 25  # of admission for a rival, which starts near its end
_ROUGH = Options(max_iterations=10, tolerance=1e-3)  # annealing goes on from there


class Contest:
    """The best explanation so far. A rival takes its place only if it costs clearly less."""

    def __init__(self, test: OutlierTest, first: Statistics) -> None:
        self._test, self._candidates = test, test.candidates
        self._best = _explanation(test, first, _stated_gates(test, first.selection.state))
        self.tie: Selection | None = None
        """A rival that cuts the odometry to keep more factors, and costs about the same."""

    def run(self) -> Selection:
        candidates, first = self._candidates, self._best.selection
        every = _all_factors(candidates, first)
        misfits = candidates.problem.chi2(first.state) > _stated_gates(self._test, first.state)
        if misfits.any() or not first.inliers.all():
            budget = max(MOST_FILL * _work(candidates, first.inliers, first.state), CHEAP_PRODUCTS)
            if _work(candidates, every, first.state) <= budget:
                self._try_with(every)
        for _ in range(MOST_CUTS):
            before = self._best
            if (groups := _largest_groups(candidates, before.selection, every)).any():
                self._try_cutting(self._try_with(before.selection.inliers | groups))
            self._try_cutting(self._best.selection)
            if self._best is before:
                break
        return with_cuts_placed(candidates, self._best.selection)

    def _try_with(self, tried: Mask) -> Selection:
        """Anneal the least-squares solution of these factors, and return that solution."""
        candidates, state = self._candidates, self._best.selection.state
        gauge = candidates.gauge(tried, state)
        start = first_estimate(gauge, state)
        gauge = gauge.at(start)
        plain = Selection(tried, descend(gauge, start, _ROUGH).state)
        gates = np.minimum(*(_stated_gates(self._test, own) for own in (state, plain.state)))
        free = _annealed(candidates, gauge, plain, candidates.suspect | candidates.firm, gates)
        if (candidates.firm & tried & ~free.inliers).any():  # it must beat one with no such cuts
            self._try(_annealed(candidates, gauge, plain, candidates.suspect, gates))
        self._try(free)
        return plain

    def _try_cutting(self, selection: Selection) -> None:
        limits = FIRM_CHARGE * _stated_gates(self._test, selection.state)
        if rival := without_worst_step(self._test, selection, limits):
            self._try(rival)

    def _try(self, rival: Selection) -> None:
        """Put a promising rival through admission's tests, and compare it again."""
        test, candidates, best = self._test, self._candidates, self._best
        stated, old = _stated_gates(test, rival.state), best.selection
        cuts = (candidates.firm & old.inliers & ~rival.inliers).any()
        least = -MARGIN if cuts else MARGIN
        if not saving(candidates, Explanation(rival, stated), best) > least:
            return
        rival = with_cuts_placed(candidates, rival)
        statistics = admit(test.afresh(), rival, candidates.suspect | ~rival.inliers, ROUNDS)
        tested, new = _explanation(test, statistics, stated), statistics.selection
        saved = saving(candidates, tested, best)
        if (
            saved > least
            and _count_frames(candidates, new) <= _count_frames(candidates, old)
            and cuts_stand_out(test, new, FIRM_CHARGE * stated)
        ):
            if saved > MARGIN:
                self._best, self.tie = tested, None
            elif new.inliers.sum() >= old.inliers.sum() + LEAST_GROUP:
                self.tie = new


def _annealed(
    candidates: OutlierProblem, gauge: Gauge, plain: Selection, soft: Mask, gates: Floats
) -> Selection:
    tried, start = plain.inliers, plain.state
    limits = gates * np.where(candidates.firm, FIRM_CHARGE, 1)
    state = graduate(gauge, start, soft[tried], limits[tried] / 4) if soft[tried].any() else start
    excess = candidates.problem.chi2(state) / limits
    kept = with_each_landmark_seen(candidates, tried & ~(soft & (excess > 1)), tried, excess)
    return Selection(kept, descend(candidates.gauge(kept, state), state, _ROUGH).state)


def _all_factors(candidates: OutlierProblem, first: Selection) -> Mask:
    """Mark all but the closures between parts that admission would not join."""
    frames = frames_of(candidates.taking(first.inliers, first.state))[candidates.ends]
    return ~candidates.closures | (frames[:, 0] == frames[:, 1])


def _largest_groups(candidates: OutlierProblem, best: Selection, among: Mask) -> Mask:
    """Mark the largest groups of factors that were rejected in a row, as after a false step.

    Closures must also agree with each other, or any crowd of false ones would be a group.
    """
    out = among & candidates.suspect & ~best.inliers
    closures = np.flatnonzero(out & candidates.closures)
    out[closures] = np.isin(closures, seconded(candidates, best.state, closures))
    if out.any():
        labels = rows_of(candidates, out)
        sizes = np.bincount(labels)
        largest = np.argsort(-sizes, kind="stable")[:MOST_GROUPS]
        out[out] = np.isin(labels, largest[sizes[largest] >= max(LEAST_GROUP, sizes.max() / 2)])
    return out


def _work(candidates: OutlierProblem, tried: Mask, state: Floats) -> int:
    return Gauge.of(candidates.taking(tried, state)).structure.product_count


def _stated_gates(test: OutlierTest, state: Floats) -> Floats:
    """Return each factor's gate under its stated noise, or wider for odometry that is all worse."""
    gates = np.empty(len(test.candidates.ids))
    for term, rows in test.candidates.problem.term_rows():
        gate = test.inflation * quantiles(term.information.shape[1]).extreme
        if term.kind.is_odometry:
            gate = max(gate, LOOSEST * float(np.median(term.chi2(state))))
        gates[rows] = gate
    return gates


def _explanation(test: OutlierTest, statistics: Statistics, stated: Floats) -> Explanation:
    """Give each factor the median gate of its type, or the stated one where none was tested."""
    gates, tested = stated.copy(), test.candidates.suspect & (statistics.mahalanobis >= 0)
    for _, rows in test.candidates.problem.term_rows():
        if (own := (tested & statistics.selection.inliers)[rows]).any():
            gates[rows] = test.inflation * np.median(statistics.gates[rows][own])
    return Explanation(statistics.selection, gates)


def _count_frames(candidates: OutlierProblem, selection: Selection) -> int:
    frames = frames_of(candidates.taking(selection.inliers, selection.state))
    return len(np.unique(frames[: candidates.problem.pose_count]))
