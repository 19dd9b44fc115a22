"""From a graph to a verdict on each of its suspect factors."""

from dataclasses import replace

import numpy as np

from graphslam.arrays import Floats, Ints, Mask
from graphslam.graph import Graph
from graphslam.initialize.landmarks import median_landmarks, place_landmarks
from graphslam.initialize.reckoning import complete
from graphslam.initialize.starts import first_estimate
from graphslam.model.losses import Cauchy
from graphslam.model.marks import with_rejected
from graphslam.model.tables import Trust
from graphslam.robust.admission import admit, appeal, with_each_landmark_seen
from graphslam.robust.bridges import SUPPORT, bridge
from graphslam.robust.case import Case
from graphslam.robust.claims import inflation
from graphslam.robust.court import Court, Verdict
from graphslam.robust.gates import gate
from graphslam.robust.gnc import softened, squares
from graphslam.solver.descent import descend
from graphslam.solver.gauge import Gauge
from graphslam.solver.options import Options

MOST_BRIDGINGS = 30
_SOFT = Options(max_iterations=30, tolerance=1e-4)


def screen(graph: Graph, options: Options, maps: Ints | None = None) -> tuple[Graph, Graph]:
    """Return the graph with its false factors marked, and that again with nearly solved values.

    In a merge, `maps` says which input each pose is of, and only closures are screened.
    """
    graph = with_rejected(graph, ())
    case = Case.of(graph)
    if not case.suspect.any():
        return graph, graph
    court = Court(case, options)
    verdict = Verdict(~case.suspect, _start(case))
    if case.closures.any():
        verdict = _closures(
            court, verdict, graph.poses.robots if maps is None else maps, maps is not None
        )
    others = case.suspect & ~case.closures
    if maps is not None:
        verdict = Verdict(verdict.used | others, place_landmarks(case.problem, verdict.state)[0])
    elif others.any():
        verdict = admit(court, _by_majority(case, verdict, others), case.suspect).verdict
    graph.set_trust(case.ids[~verdict.used], Trust.REJECTED)
    return graph, case.problem.apply(verdict.state, graph)


def _start(case: Case) -> Floats:
    """Place the poses by the trusted factors alone, so that no false one can poison the start."""
    state, count = complete(case.problem), case.problem.pose_count
    poses = case.gauge(~case.suspect, state).problem.restricted(np.arange(len(state)) < count)
    state[:count] = first_estimate(Gauge.of(poses), state[:count])
    return state


def _closures(court: Court, verdict: Verdict, owners: Ints, unanimous: bool) -> Verdict:
    closures = court.case.closures
    first = court.hear(verdict, np.zeros_like(closures))
    court.inflation = inflation(court.case, first)
    hearing, untried = admit(court, first.verdict, closures), closures.copy()
    for _ in range(MOST_BRIDGINGS):
        if not (joined := bridge(court, hearing, untried, owners, unanimous)):
            break
        untried &= hearing.verdict.used | ~joined.used
        before, hearing = hearing, admit(court, joined, closures)
        # A bridge between robots whose support melts away under the exact test was one of chance.
        across = (
            closures
            & np.isnan(before.distances)
            & (np.diff(owners[court.case.ends.clip(max=len(owners) - 1)])[:, 0] != 0)
        )
        tested = across & (hearing.distances >= 0)
        if np.count_nonzero(tested & hearing.verdict.used) < min(SUPPORT, int(tested.sum())):
            hearing, untried = before, untried & ~tested
    return appeal(court, hearing, closures).verdict


def _by_majority(case: Case, verdict: Verdict, others: Mask) -> Verdict:
    """Solve with a redescending loss on sightings and priors, and keep those that then fit.

    They cannot be admitted one by one, as nothing predicts a landmark's first sighting.
    """
    used = verdict.used | others
    problem = case.gauge(used, verdict.state).problem
    soft = Gauge.of(softened(problem, others[used], np.full(used.sum(), Cauchy.scale)))
    state = first_estimate(soft, verdict.state)
    soft = soft.examined(state)
    state = descend(soft, state, _SOFT).state
    state = descend(soft, median_landmarks(problem, state), _SOFT).state

    misfits, excess = squares(case.problem, state), np.zeros(len(used))
    for term, rows in case.terms():
        own, size = misfits[rows], term.information.shape[1]
        core = own[own <= 100 * np.percentile(own, 25)]
        excess[rows] = own / gate(core, own[own > core.max()], own[:0], size).limit
    kept = with_each_landmark_seen(case, used & ~(others & (excess > 1)), used, excess)
    return replace(verdict, used=kept, state=state)
