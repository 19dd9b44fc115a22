"""Solve with some of the suspect factors, and see how each suspect stands in that solution."""

import math
from dataclasses import dataclass

import numpy as np

from graphslam.arrays import Floats, Ints, Mask
from graphslam.robust.case import Case
from graphslam.robust.encounters import encounters
from graphslam.robust.gates import gate
from graphslam.robust.gnc import graduate, squares
from graphslam.robust.innovation import Sampler
from graphslam.solver.descent import descend
from graphslam.solver.options import Options
from graphslam.solver.problem import Problem

# A factor that the others predict badly is a leap: testing it tests the odometry. The gate of leaps
# takes over as the ratio of the variances nears the second of these.
LEAP, FULL_LEAP = 4.5, 20
UNCHECKED = 1e-5  # a residual that keeps this share of its variance is the only word on its nodes
TIGHT_REACH = 5  # poses, between closures that are tested as one
BENEFIT = 0.25  # the power of their count by which their gate widens
_ROUND = Options(max_iterations=10, tolerance=1e-3)


@dataclass(frozen=True)
class Verdict:
    used: Mask
    state: Floats


@dataclass(frozen=True)
class Hearing:
    """Factors that were not asked about, or that nothing can predict yet, have NaN."""

    verdict: Verdict
    motions: Floats
    distances: Floats
    gates: Floats
    leaps: Mask
    radii: Floats
    """The logarithm of the radius of the region whose measurements would agree as well."""

    @property
    def excess(self) -> Floats:
        return self.distances / self.gates


class Court:
    def __init__(self, case: Case, options: Options) -> None:
        self.case, self.sampler = case, Sampler(case)
        self.leapt = np.full(len(case.ids), np.nan)
        """The distance at which each leap was admitted. It shows how good the odometry is."""
        self.inflation = 1.0
        """How much larger variances really are than stated, where that is plain."""
        self._progress, self._rounds = options.progress, 0

    def hear(self, verdict: Verdict, suspects: Mask) -> Hearing:
        case, used = self.case, verdict.used
        gauge = case.gauge(used, verdict.state)
        solved = descend(gauge, verdict.state, _ROUND)
        self._rounds += 1
        if self._progress:
            self._progress(self._rounds, solved.costs[-1])
        frames = frames_of(gauge.problem)
        suspects = suspects & (frames[case.ends[:, 0]] == frames[case.ends[:, 1]])
        motions = self.sampler.motions(gauge, used, solved.state)
        found = self.sampler.test(solved.state, motions, used, suspects)
        found.distances[:] /= self.inflation
        limits, radii, leaps = np.ones(len(used)), np.ones(len(used)), np.zeros_like(used)
        for term, rows in case.terms():
            distances, size = found.distances[rows], term.information.shape[1]
            spreads, leapt = found.spreads[rows] / size, self.leapt[rows]
            trusted = distances[used[rows] & (spreads > math.log(UNCHECKED))]
            others = distances[suspects[rows] & ~used[rows]]
            reach = (np.abs(spreads) / math.log(FULL_LEAP)).clip(0, 1)
            near = gate(trusted, others, distances[np.abs(spreads) < 1], size)
            far = gate(leapt[leapt >= 0], others, others[:0], size)
            beyond = np.where(used[rows], max(far.limit, near.limit), far.limit)
            limits[rows] = near.limit ** (1 - reach) * beyond**reach
            radii[rows] = (
                spreads + case.log_variances[rows] + np.log(distances + near.typical / 2)
            ) / 2
            leaps[rows] = np.abs(spreads) > math.log(LEAP)
        return Hearing(Verdict(used, solved.state), motions, found.distances, limits, leaps, radii)

    def hear_encounters(self, hearing: Hearing, suspects: Mask) -> Floats:
        """Return the excess of each closure's encounter, taken as one, or 0.

        Closures that are false together vouch for each other, and pass when tested one by one.
        """
        members = hearing.verdict.used & suspects & self.case.closures & (hearing.distances >= 0)
        excess = np.zeros(len(members))
        if members.any():
            labels = encounters(self.case.ends[members], TIGHT_REACH)
            distances = self.sampler.test_together(
                hearing.verdict.state, hearing.motions, members, labels
            )
            sizes = np.bincount(labels)
            limits = self.inflation * hearing.gates[members].max() * sizes**BENEFIT
            excess[members] = np.where(sizes > 1, distances / limits, 0)[labels]
        return excess

    def outvote(self, hearing: Hearing, suspects: Mask) -> Verdict:
        """Leave out what GNC finds beyond its gate, among the suspects in use."""
        used, state = hearing.verdict.used, hearing.verdict.state
        gauge, soft = self.case.gauge(used, state), (suspects & (hearing.gates > 0))[used]
        limits = np.where(soft, self.inflation * hearing.gates[used], 1)
        if not (soft & (squares(gauge.problem, state) > limits)).any():
            return hearing.verdict
        state, kept = graduate(gauge, state, soft, limits / 4), used.copy()
        kept[used] = ~soft | (squares(gauge.problem, state) <= limits)
        return Verdict(kept, state)


def frames_of(problem: Problem) -> Ints:
    """For each node, a label that it shares with all whose place relative to it is known.

    Parts that priors or fixed poses tie to the map share -1.
    """
    frames, tied = problem.parts.copy(), problem.fixed.copy()
    tied[problem.pose_count :] = False
    for term in problem.terms:
        if term.kind.is_prior:
            tied[term.nodes] = True
    frames[np.isin(frames, frames[tied])] = -1
    return frames
