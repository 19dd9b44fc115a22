"""The running estimate: iSAM2 for small steps, and the batch engine for all else."""

import logging
import math
import time
from dataclasses import dataclass, replace

import numpy as np

from graphslam.arrays import Floats, Ids
from graphslam.eif.problem import Problem
from graphslam.eif.reckoning import complete
from graphslam.engines import optimize
from graphslam.graph import Graph, apply_trust, rejected_ids, with_rejected
from graphslam.online.gating import add_what_fits
from graphslam.online.isam import Isam, IsamFailure
from graphslam.result import Result, Summary, Termination
from graphslam.tables import Trust

# Handing iSAM2 a factor costs about ten times what a full solve spends on one. So a backlog of over
# this share of the map, and of this many factors, is caught up with by a full solve.
BACKLOG_SHARE, BACKLOG_FACTORS = 0.1, 200
DRIFT = 0.01  # iSAM2 is rebuilt when its cost is above the optimum's by this share
NEGLIGIBLE_COST = 1e-6

log = logging.getLogger("graphslam.online")


@dataclass(frozen=True)
class Audit:
    """A full solve that may run in another thread, while the engine takes more news."""

    running: Graph
    epoch: int
    steps: int
    robust: bool

    def solve(self) -> Result:
        return optimize(self.running, robust=self.robust)


class OnlineEngine:
    """The ids of poses must lie below 2^63."""

    def __init__(self, dimension: int) -> None:
        self.graph = Graph(dimension)
        """All news so far, with the callers' own guesses."""
        self.summary: Summary | None = None
        self.warnings: list[str] = []
        self._factor_count = 0
        self._solved: Result | None = None  # the last full solve
        self._current: Result | None = None  # None while iSAM2 is ahead of it
        self._isam: Isam | None = None
        self._ahead = False  # whether the estimate is iSAM2's
        self._qr = self._robust = False
        self._rejected: list[int] = []  # by the last full solve, or held back for the next
        self._epoch = self._steps = 0  # count iSAM2's restarts, and all updates

    @property
    def settled(self) -> bool:
        """Whether the estimate is that of a full solve of all news."""
        return self.summary is None or self.summary.termination is not Termination.INCREMENTAL

    def set_robust(self, robust: bool) -> None:
        """Takes effect with the next update."""
        if robust != self._robust:
            self._robust, self._solved = robust, None

    def update(self, news: Graph, trust: dict[int, Trust]) -> None:
        """Add the news, set factors' trust, and bring the estimate up to date."""
        began, backlog = time.perf_counter(), news.factor_count
        small = backlog <= max(BACKLOG_FACTORS, BACKLOG_SHARE * self._factor_count)
        self.append(news, trust)
        if not self._factor_count:
            return
        if not (self._solved and small and not trust and self._step(news)):
            self._solve()
            return
        self._current, self._ahead = None, True
        self.summary = _incremental(time.perf_counter() - began)

    def append(self, news: Graph, trust: dict[int, Trust]) -> None:
        """Like `update`, for a caller who has the solution and passes it to `resume` next."""
        self.graph.extend(news)
        apply_trust(self.graph, trust)
        self._factor_count += news.factor_count
        self._steps += 1

    def resume(self, solved: Result) -> Result:
        """Go on from a solution of all news so far."""
        self._solved = self._current = solved
        self.summary, self.warnings = solved.summary, solved.warnings
        self._isam, self._ahead, self._epoch = None, False, self._epoch + 1
        self._rejected = rejected_ids(solved.graph).tolist()
        return solved

    def result(self) -> Result:
        """Return the whole estimate. Its `initial` and `summary.initial_chi2` mean nothing."""
        if self._current is None:
            assert self._isam
            assert self.summary
            try:
                running = self._isam.read(with_rejected(self.graph, self._rejected))
                self._current = Result(running, running, self.summary, self.warnings)
            except IsamFailure as failure:
                self._note(failure)
                return self._solve()
        return self._current

    def marginals(self, pose_ids: Ids) -> tuple[Floats, Floats]:
        """Return the values and covariances of a few poses, without a pass over the whole map."""
        if self._ahead:
            assert self._isam
            try:
                return self._isam.marginals(pose_ids)
            except IsamFailure as failure:
                self._note(failure)
                self._solve()
        result = self.result()
        return result.poses.at(pose_ids), result.pose_covariances(pose_ids)

    def audit(self) -> Audit:
        running = self.result().graph
        return Audit(running, self._epoch, self._steps, self._robust)

    def conclude(self, audit: Audit, optimum: Result) -> None:
        """Take the optimum as the estimate if it is still current; rebuild iSAM2 if it drifted."""
        if audit.epoch != self._epoch:
            return
        problem = Problem.of(audit.running)
        excess = problem.evaluate(problem.guess)[0] - optimum.summary.costs[-1]
        drifted = not excess <= DRIFT * optimum.summary.costs[-1] + NEGLIGIBLE_COST
        before, after = rejected_ids(audit.running), rejected_ids(optimum.graph)
        if drifted := drifted or not np.array_equal(before, after):
            log.debug("drifted", extra={"fields": {"excess_cost": excess}})
        if audit.steps != self._steps:
            if drifted:
                newer = np.setdiff1d(np.array(self._rejected, np.uint64), before)
                grown = _continued(
                    optimum.graph, with_rejected(self.graph, np.append(after, newer))
                )
                solved = optimize(grown, initialize=False)
                if self._robust:  # the newest factors have yet to be screened
                    solved = replace(solved, summary=_incremental(solved.summary.seconds))
                self.resume(solved)
        elif drifted:
            self.resume(optimum)
        else:
            self._current, self.summary, self.warnings = optimum, optimum.summary, optimum.warnings
            self._ahead = False

    def _step(self, news: Graph) -> bool:
        assert self._solved
        self._isam = self._isam or Isam(self._solved.graph, qr=self._qr)
        try:
            if not self._robust:
                self._rejected += rejected_ids(news).tolist()
                return self._isam.add(news)
            held_back = add_what_fits(self._isam, news)
            self._rejected += [] if held_back is None else held_back.tolist()
            return held_back is not None
        except IsamFailure as failure:
            self._note(failure)
            return False

    def _solve(self) -> Result:
        return self.resume(optimize(self.graph, robust=self._robust))

    def _note(self, failure: IsamFailure) -> None:
        """Cholesky is faster, but gives up on stiff graphs that QR can solve."""
        log.info("isam2_failed", extra={"fields": {"reason": str(failure).strip()[:80]}})
        self._qr = True


def with_start(result: Result, graph: Graph) -> Result:
    """Complete an engine's result with the start and the costs that an offline solve reports."""
    graph = with_rejected(graph, rejected_ids(result.graph))
    problem = Problem.of(graph)
    start, end = complete(problem), Problem.of(result.graph).guess
    initial_chi2, chi2 = problem.evaluate(start)[1], problem.evaluate(end)[1]
    summary = replace(result.summary, initial_chi2=initial_chi2, chi2=chi2)
    return replace(result, initial=problem.apply(start, graph), summary=summary)


def _incremental(seconds: float) -> Summary:
    reason = "iSAM2 follows the newest measurements"
    return Summary("isam2", Termination.INCREMENTAL, reason, math.nan, math.nan, (), seconds, {})


def _continued(solved: Graph, grown: Graph) -> Graph:
    """Return the grown graph with the solved values, and none for what is new in it."""
    values = []
    for old, new in ((solved.poses, grown.poses), (solved.landmarks, grown.landmarks)):
        values.append(np.full_like(new.values, np.nan))
        values[-1][new.rows(old.ids)] = old.values
    return grown.with_values(*values)
