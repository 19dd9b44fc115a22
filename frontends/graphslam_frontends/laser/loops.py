"""The pose graph of a run so far, and the search for its loops."""

import math
from bisect import bisect_left

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import graphslam
from graphslam import geometry
from graphslam.arrays import Floats
from graphslam.factors.graph import Graph
from graphslam.factors.kinds import Kind
from graphslam.scans.closures import (
    NEAR_M,
    SPAN,
    STRIDE,
    Closure,
    Visits,
    add_closures,
    focus_of,
    nearest_of_each_visit,
)
from graphslam.scans.search import Window
from graphslam.scans.submaps import KeyFrame, Submap

YOUNGEST = SPAN + STRIDE + 10  # key frames; the tracker has matched those after that already
MOST_VISITS = 3  # earlier ones that a key frame is tied to; more add time and no accuracy
SIGMAS = 5.0  # of a window, since drift is partly systematic
LEAST_WINDOW_RAD = 0.03  # on top of that, for the error of a submap's own heading
TRUSTED_M = 0.5  # a fit finds its way across a window this small, with no search
WIDEST_M = 30.0  # a search takes seconds at this radius
# Key frames of a thinned log are metres apart, so these hold in frames or in metres of travel,
# whichever comes first.
SEARCH_EVERY, SEARCH_EVERY_M = 3, 1.2  # a junction is crossed in time for three searches
QUERY_FRAMES, QUERY_M = 20, 8.0  # enough to tell places apart, and mostly within one submap
MOST_ADDED_CHI2 = 16  # of χ² with three degrees of freedom, 0.1% lies beyond
CHI2_EACH = 2  # more for each closure of a group, which has noise of its own
ROUGHLY = 1e-3  # relative change of cost that ends a solve; the last solve is exact
SURPRISE_M, SURPRISE_RAD = 0.1, 0.02  # a closure that far from the estimate calls for a solve
# Searches that must be pairwise consistent, within so many key frames. A small window holds
# fewer look-alikes, and needs one search less.
CONSISTENT, MEMORY, SMALL_WINDOW_M = 3, 40, 2.0
CONSISTENT_M, CONSISTENT_RAD = 0.2, 0.04  # twice the error of a poor match
DRIFT_SHARE = 0.02  # of the distance between two closures, which the tracker may have added


class Loops:
    def __init__(self, frames: list[KeyFrame]) -> None:
        self._visits, self._frames = Visits(frames), frames
        self._graph = Graph()
        self._steps: list[Closure] = []  # these two wait to join the graph at the next solve
        self._closures: list[Closure] = []
        self.poses: Floats = np.empty((0, 3))
        self._foci: Floats = np.empty((0, 2))
        self._own_foci: list[Floats] = []
        self._edges = np.empty((0, 4))  # two key frames; the variances of position and heading
        self._windows: tuple[int, Floats, Floats] | None = None  # of a key frame and the next few
        self._linked: list[list[int]] = []
        self._candidates: list[Closure] = []  # found by search, and not yet confirmed
        self._travel_m: list[float] = []  # up to each key frame
        self._searched = 0  # the last key frame that was searched for

    def add(self, motion: Floats, covariance: Floats) -> list[Closure]:
        """Take in the newest key frame, given from the one before, and return its closures."""
        k = len(self.poses)
        pose = geometry.compose(self.poses[-1], motion) if k else motion
        self._own_foci.append(focus_of(self._frames[k]))
        self.poses = np.vstack([self.poses, pose])
        self._foci = np.vstack([self._foci, geometry.transform(pose, self._own_foci[k])])
        self._linked.append([])
        if k:
            self._steps.append(Closure(k - 1, k, motion, covariance))
            self._note(self._steps[-1])
        self._travel_m.append(self._travel_m[-1] + math.hypot(*motion[:2]) if k else 0.0)
        since_m = self._travel_m[k] - self._travel_m[self._searched]
        if k - self._searched >= SEARCH_EVERY or since_m >= SEARCH_EVERY_M:
            self._searched = k
        return self._accept(self._close(k, search=self._searched == k))

    def review(self) -> list[Closure]:
        """Return the closures that the finished map reveals, such as those just before a loop."""
        if len(self.poses) > YOUNGEST:
            self._solve()
        found = []
        for k in range(len(self.poses)):
            found += self._accept(self._close(k, search=False))
        return found

    def _close(self, k: int, search: bool) -> list[Closure]:
        old = max(k - YOUNGEST, 0)
        distances_m = np.hypot(*(self._foci[:old] - self._foci[k]).T)
        if not (distances_m < NEAR_M + WIDEST_M * search).any():
            return []
        if self._windows is None or k - self._windows[0] not in range(SEARCH_EVERY) or search:
            self._windows = k, *self._windows_of(k)
        radii_m, angles_rad = (column[:old] for column in self._windows[1:])
        near = (distances_m < NEAR_M) & (radii_m < TRUSTED_M)
        found = []
        for i in nearest_of_each_visit(distances_m, near, MOST_VISITS):
            if len(self._linked[k]) < MOST_VISITS and not self._is_linked(i, k):
                found += self._match(i, k, geometry.between(self.poses[i], self.poses[k]))
        if search:
            far = (distances_m < NEAR_M + radii_m) & (radii_m >= TRUSTED_M)
            outline = None
            for i in nearest_of_each_visit(distances_m, far, MOST_VISITS):
                if outline is None:
                    first = bisect_left(self._travel_m, self._travel_m[k] - QUERY_M)
                    recent = Submap(
                        self._frames[max(k - QUERY_FRAMES, first) : k + 1], self._frames[k]
                    )
                    outline = recent.outline_from(self._frames[k].pose)
                found += self._search(i, k, outline, Window(radii_m[i], angles_rad[i]))
        return found

    def _is_linked(self, i: int, k: int) -> bool:
        return any(abs(i - j) < 2 * SPAN for j in self._linked[k])

    def _windows_of(self, k: int) -> tuple[Floats, Floats]:
        """Bound the error of key frame k, seen from each other, by the best chain between them."""
        a, b = self._edges[:, :2].T.astype(np.int32)
        levers = ((self.poses[b, :2] - self.poses[k, :2]) ** 2).sum(axis=1)
        shape, (position, heading) = (len(self.poses),) * 2, self._edges[:, 2:].T
        chains = csr_array((position + heading * levers, (a, b)), shape)
        radii_m = SIGMAS * np.sqrt(dijkstra(chains, False, k))
        angles_rad = SIGMAS * np.sqrt(dijkstra(csr_array((heading, (a, b)), shape), False, k))
        return radii_m.clip(0, WIDEST_M), angles_rad + LEAST_WINDOW_RAD

    def _match(self, i: int, k: int, guess: Floats) -> list[Closure]:
        match = self._visits.match(i, self._frames[k], guess)
        return [Closure(int(i), k, *match)] if match else []

    def _search(self, i: int, k: int, outline: Floats, window: Window) -> list[Closure]:
        """Return what is found once enough searches from different key frames are consistent."""
        guess = geometry.between(self.poses[i], self.poses[k])
        place = self._visits.search(i, outline, guess, window)
        if not place or not place.unique or not (found := self._match(i, k, place.pose)):
            return []
        self._candidates = [c for c in self._candidates if c.later > k - MEMORY] + found
        consistent = [c for c in self._candidates if self._are_consistent(c, found[0])]
        if len({c.later for c in consistent}) < CONSISTENT - (window.radius_m <= SMALL_WINDOW_M):
            return []
        self._candidates = [c for c in self._candidates if c not in consistent]
        most = MOST_ADDED_CHI2 + CHI2_EACH * len(consistent)
        return consistent if self._added_chi2(consistent) < most else []

    def _added_chi2(self, closures: list[Closure]) -> float:
        """Return how much these would add to chi2: a false loop bends the map out of shape."""
        before, trial = self._solve(), self._graph.copy()
        add_closures(trial, closures)
        return graphslam.optimize(trial, initialize=False, tolerance=ROUGHLY).chi2 - before

    def _are_consistent(self, older: Closure, newer: Closure) -> bool:
        """Whether both put the newer one's key frame in the same place."""
        poses = self.poses
        onward = geometry.between(poses[older.later], poses[newer.later])
        by_older = geometry.compose(geometry.compose(poses[older.earlier], older.motion), onward)
        miss = geometry.between(by_older, geometry.compose(poses[newer.earlier], newer.motion))
        return bool(
            np.hypot(*miss[:2]) < CONSISTENT_M + DRIFT_SHARE * np.hypot(*onward[:2])
            and abs(miss[2]) < CONSISTENT_RAD
        )

    def _accept(self, closures: list[Closure]) -> list[Closure]:
        surprised = False
        self._closures += closures
        for c in closures:
            self._note(c)
            self._linked[c.later].append(c.earlier)
            expected = geometry.compose(self.poses[c.earlier], c.motion)
            miss = geometry.between(expected, self.poses[c.later])
            surprised |= np.hypot(*miss[:2]) > SURPRISE_M or abs(miss[2]) > SURPRISE_RAD
        if surprised:
            self._solve()
        return closures

    def _note(self, edge: Closure) -> None:
        variances = np.linalg.eigvalsh(edge.covariance[:2, :2])[-1], edge.covariance[2, 2]
        self._edges = np.vstack([self._edges, [edge.earlier, edge.later, *variances]])

    def _solve(self) -> float:
        """Bring the estimate up to date, and return its chi2."""
        add_closures(self._graph, self._steps, kind=Kind.ODOMETRY)
        add_closures(self._graph, self._closures)
        self._steps, self._closures, self._windows = [], [], None
        graph = self._graph.with_values(self.poses, np.empty((0, 2)))
        result = graphslam.optimize(graph, initialize=False, tolerance=ROUGHLY)
        self._graph, self.poses = result.graph, result.poses.values
        self._foci = geometry.transform(self.poses, np.array(self._own_foci))
        return result.chi2
