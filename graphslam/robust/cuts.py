"""Where to cut the odometry: the step that explains most, and stretches in which any would do."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.factors.graph import Graph
from graphslam.robust.outlier_test import UNCHECKED, OutlierTest, Selection
from graphslam.robust.problem import OutlierProblem
from graphslam.solver.descent import descend
from graphslam.solver.options import Options
from graphslam.solver.quantiles import quantiles

SHORTLIST = 5  # steps that are left out in turn, as sampled statistics rank them only roughly
_TRIAL = Options(max_iterations=5, tolerance=1e-3)  # enough to rank them
TIED = 0.1  # of chi2: more than such rough solves leave, and too little to prefer either
MOST_WARNINGS = 3  # of one solve: more would bury the others


def without_worst_step(test: OutlierTest, selection: Selection, limits: Floats) -> Selection | None:
    """Leave out the firm factor that adds most to chi2, if that is more than its limit."""
    candidates, inliers, state = test.candidates, selection.inliers, selection.state
    excess = np.nan_to_num(test.added_chi2(selection, candidates.firm & inliers) / limits)
    trials = []
    for factor in np.argsort(-excess)[:SHORTLIST]:
        if excess[factor] > 1:
            kept = inliers & (np.arange(len(inliers)) != factor)
            solved = descend(candidates.gauge(kept, state), state, _TRIAL)
            trials.append((solved.costs[-1], Selection(kept, solved.state)))
    # Of two factors that only contradict each other, the less precise one goes, as it moves least.
    least, d = min((cost for cost, _ in trials), default=0), candidates.problem.dimension
    tied = (trial for cost, trial in trials if cost <= least + TIED)
    return min(tied, key=lambda trial: np.abs(trial.state - state)[:, :d].max(), default=None)


def cuts_stand_out(test: OutlierTest, selection: Selection, limits: Floats) -> bool:
    """Whether each cut explains more than its limit, widened by what the other steps would.

    Where odometry is worse than stated throughout, a cut anywhere explains much.
    """
    firm, inliers = test.candidates.firm, selection.inliers
    if inliers[firm].all():
        return True
    added = test.added_chi2(selection, firm)
    for term, rows in test.candidates.problem.term_rows():
        others = added[rows][inliers[rows] & (added[rows] > UNCHECKED)]
        usual = test.inflation * quantiles(term.information.shape[1]).median
        widening = max(1, float(np.median(others)) / usual) if len(others) else 1
        if (added <= widening * limits)[rows][~inliers[rows]].any():
            return False
    return True


def with_cuts_placed(candidates: OutlierProblem, selection: Selection) -> Selection:
    """Move each cut within its stretch to where jump and path are shortest, at the same cost."""
    inliers, state = selection.inliers.copy(), selection.state.copy()
    d = candidates.problem.dimension
    for cut in np.flatnonzero(candidates.firm & ~inliers).tolist():
        if len(steps := _stretch(candidates, inliers, cut)) == 1:
            continue
        kind = candidates.kinds[cut]
        term = candidates.problem.terms[kind].take(steps - np.searchsorted(candidates.kinds, kind))
        forth, back = [state[term.nodes[0, 0]]], [state[term.nodes[-1, 1]]]
        for early, late in zip(term.measurements[:-1], term.measurements[:0:-1], strict=True):
            forth.append(geometry.compose(forth[-1], early))
            back.append(geometry.compose(back[-1], geometry.inverse(late)))
        before, after = np.array(forth), np.array(back[::-1])
        found, stated = geometry.between(before, after)[:, :d], term.measurements[:, :d]
        jumps, spans, lengths = np.linalg.norm([found - stated, found, stated], axis=2)
        place = int(np.argmin(jumps + spans - lengths))
        state[term.nodes[1:, 0]] = np.vstack([before[1 : place + 1], after[place:-1]])
        inliers[steps] = steps != steps[place]
    return Selection(inliers, state)


def cut_warnings(
    candidates: OutlierProblem, graph: Graph, inliers: Mask, tie: Selection | None
) -> list[str]:
    """Say where the data cannot tell a step from its neighbours, or from what contradicts it."""
    notes, ids = [], candidates.ids

    def span(first: int, last: int) -> str:
        nodes = dict.fromkeys([candidates.ends[first, 0], candidates.ends[last, 1]])
        return " to ".join(candidates.problem.layout.describe(graph, node) for node in nodes)

    if tie and len(cuts := np.flatnonzero(candidates.firm & inliers & ~tie.inliers)):
        kept = ids[tie.inliers & ~inliers]
        notes.append(
            f"{len(kept):,} factors that agree with each other were rejected, from factor "
            f"{kept.min()} on, but factor {ids[cuts[0]]} ({span(cuts[0], cuts[0])}) may be the "
            "false one instead; if it is, mute it, and if not, keep it"
        )
    for cut in np.flatnonzero(candidates.firm & ~inliers).tolist():
        if len(steps := _stretch(candidates, inliers, cut)) > 1:
            notes.append(
                f"odometry factor {ids[cut]} was rejected, but any of the {len(steps):,} steps "
                f"from {span(steps[0], steps[-1])} may be the false one, so the poses between "
                "them may be misplaced; mute the right one, or add a measurement there"
            )
        twins = np.flatnonzero(inliers & (candidates.ends == candidates.ends[cut]).all(axis=1))
        if len(twins) == 1 and candidates.kinds[twins[0]] == candidates.kinds[cut]:
            notes.append(
                f"factors {ids[cut]} and {ids[twins[0]]} ({span(cut, cut)}) contradict each other, "
                "and the first was rejected; if the second is the false one, mute it"
            )
    return notes[:MOST_WARNINGS]


def _stretch(candidates: OutlierProblem, inliers: Mask, cut: int) -> Ints:
    """Return in order the steps around a cut, between poses that nothing else measures."""
    problem, ends = candidates.problem, candidates.ends
    if not problem.terms[candidates.kinds[cut]].kind.links_poses:
        return np.array([cut])
    used, degrees = inliers.copy(), problem.fixed.astype(int)
    used[cut] = True
    for term, rows in problem.term_rows():
        degrees += np.bincount(term.nodes[used[rows]].ravel(), minlength=len(degrees))
    steps = np.flatnonzero(inliers & candidates.firm & (candidates.kinds == candidates.kinds[cut]))
    earlier, later = [cut], [cut]
    for side, found in enumerate((earlier, later)):
        onward = dict(zip(ends[steps, 1 - side].tolist(), steps.tolist(), strict=True))
        while (node := ends[found[-1], side]) in onward and degrees[node] == 2:
            found.append(onward[node])
            degrees[node] = 0  # or a ring of steps would be walked twice
    return np.array(list(dict.fromkeys(earlier[::-1] + later)))
