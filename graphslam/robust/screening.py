"""From a graph to a verdict on each of its suspect factors."""

from dataclasses import replace

import numpy as np

from graphslam.arrays import Floats, Mask
from graphslam.eif.descent import descend
from graphslam.eif.gauge import Gauge
from graphslam.eif.initialization import first_estimate
from graphslam.eif.landmarks import median_landmarks
from graphslam.eif.reckoning import complete
from graphslam.factors.losses import Cauchy
from graphslam.graph import Graph, with_rejected
from graphslam.options import Options
from graphslam.robust.admission import admit, appeal, with_each_landmark_seen
from graphslam.robust.bridges import bridge
from graphslam.robust.case import Case
from graphslam.robust.claims import inflation
from graphslam.robust.court import Court, Verdict
from graphslam.robust.gates import gate
from graphslam.robust.gnc import softened, squares
from graphslam.tables import Trust

MOST_BRIDGINGS = 30
_SOFT = Options(max_iterations=30, tolerance=1e-4)


def screen(graph: Graph, options: Options, least_support: int = 1) -> tuple[Graph, Graph]:
    """Return the graph with its false factors marked, and that again with nearly solved values.

    `least_support` is how many closures must agree to join two parts against any that do not.
    """
    graph = with_rejected(graph, ())
    case = Case.of(graph)
    if not case.suspect.any():
        return graph, graph
    court = Court(case, options)
    verdict = Verdict(~case.suspect, _start(case))
    if case.closures.any():
        verdict = _closures(court, verdict, least_support)
    if (others := case.suspect & ~case.closures).any():
        verdict = admit(court, _by_majority(case, verdict, others), case.suspect).verdict
    graph.set_trust(case.ids[~verdict.used], Trust.REJECTED)
    return graph, case.problem.apply(verdict.state, graph)


def _start(case: Case) -> Floats:
    """Place the poses by the trusted factors alone, so that no false one can poison the start."""
    state, count = complete(case.problem), case.problem.pose_count
    poses = case.gauge(~case.suspect, state).problem.restricted(np.arange(len(state)) < count)
    state[:count] = first_estimate(Gauge.of(poses), state[:count])
    return state


def _closures(court: Court, verdict: Verdict, least_support: int) -> Verdict:
    closures = court.case.closures
    first = court.hear(verdict, np.zeros_like(closures))
    court.inflation = inflation(court.case, first)
    hearing, untried = admit(court, first.verdict, closures), closures.copy()
    for _ in range(MOST_BRIDGINGS):
        if not (joined := bridge(court, hearing, untried, least_support)):
            break
        untried &= hearing.verdict.used | ~joined.used
        hearing = admit(court, joined, closures)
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
