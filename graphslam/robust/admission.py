"""Admit factors in the order of how unlikely their agreement is to be chance.

A closure across a short loop can be predicted within centimetres, so one that agrees is true. Once
such closures are in, longer loops become short. No initial guess is needed, and no doubtful closure
has a say while a surer one waits.
"""

import math

import numpy as np

from graphslam.arrays import Floats, Mask
from graphslam.robust.clusters import clusters
from graphslam.robust.outlier_test import OutlierTest, Selection, Statistics
from graphslam.robust.problem import OutlierProblem

WIDENING = math.log(2)  # of the radius within which agreement is accepted, once that runs dry
DRY = 0.05  # a round that admits less than this share of what waits has run dry
EVICTIONS = 2  # after so many, a factor stays out
MOST_ROUNDS = 100  # of admitting and evicting: a bound on the time, should they never settle
REACH = 25  # poses, between the closures of a cluster
FEW = 4  # a cluster of at most so many closures can be overruled


def admit(
    test: OutlierTest, selection: Selection, suspects: Mask, rounds: int = MOST_ROUNDS
) -> Statistics:
    """Evict and admit suspects until none is left to move."""
    evictions, bar = np.zeros(len(suspects), int), -math.inf
    for _ in range(rounds):
        statistics = test.run(selection, suspects)
        inliers, excess, selection = selection.inliers, statistics.excess, statistics.selection
        worst = float(np.nanmax(excess, where=inliers, initial=0))
        waiting = ~inliers & (excess <= 1) & (evictions < EVICTIONS) & (worst < 2)
        if worst <= 1 and not waiting.any():
            excess = test.run_on_clusters(statistics, suspects)
            if (worst := float(excess.max())) <= 1:
                break
        elif worst > 2:
            selection = test.by_majority(statistics, suspects)
        leaving = inliers & ~selection.inliers
        if not leaving.any():  # a false factor makes its neighbours look bad, so the worst go first
            leaving = inliers & (excess > max(1, worst / 2))
        if waiting.any() and np.mean(statistics.radii[waiting] <= bar) < DRY:
            bar = max(bar, statistics.radii[waiting].min()) + WIDENING
        entering = _entering(test, statistics, waiting, bar)
        test.admitted_at[entering & statistics.long_loops] = statistics.mahalanobis[
            entering & statistics.long_loops
        ]
        test.admitted_at[leaving] = np.nan
        evictions += leaving
        staying = with_each_landmark_seen(test.candidates, inliers & ~leaving, inliers, excess)
        if not entering.any() and (staying == inliers).all() and not waiting.any():
            break
        selection = Selection(staying | entering, selection.state)
    return statistics


def reconsider(test: OutlierTest, statistics: Statistics, closures: Mask) -> Statistics:
    """Try the map without lone closures of long loops. Twice as many that agree overrule them."""
    inliers, lone = statistics.selection.inliers, statistics.selection.inliers & closures
    if not lone.any() or inliers[closures].all():
        return statistics
    labels = clusters(test.candidates.ends[lone], REACH)
    long_loops = np.bincount(labels, test.admitted_at[lone] >= 0)
    lone[lone] = ((np.bincount(labels) <= FEW) & (long_loops > 0))[labels]
    if not lone.any():
        return statistics
    admitted_at = test.admitted_at.copy()
    without = test.run(Selection(inliers & ~lone, statistics.selection.state), closures)
    if np.count_nonzero(~inliers & (without.excess <= 1) & (statistics.excess > 1)) > 1:
        other = admit(test, admit(test, without.selection, closures & ~lone).selection, closures)
        gained, lost = other.selection.inliers & ~inliers, inliers & ~other.selection.inliers
        if gained.sum() >= 2 * lost.sum() > 0:
            return other
    test.admitted_at = admitted_at
    return statistics


def with_each_landmark_seen(
    candidates: OutlierProblem, staying: Mask, before: Mask, excess: Floats
) -> Mask:
    """Of sightings that all contradict each other, one must still say where their landmark is."""
    nodes = candidates.ends[:, 1]
    last = np.flatnonzero(before & ~staying & (nodes >= candidates.problem.pose_count))
    last = last[~np.isin(nodes[last], nodes[staying])] if len(last) else last
    last, kept = last[np.argsort(excess[last])], staying.copy()
    kept[last[np.unique(nodes[last], return_index=True)[1]]] = True
    return kept


def _entering(test: OutlierTest, statistics: Statistics, waiting: Mask, bar: float) -> Mask:
    """The first closure of a cluster may be its worst, and alone would lock the others out."""
    entering = waiting & (statistics.radii <= bar)
    close = (
        waiting
        & statistics.long_loops
        & test.candidates.closures
        & (statistics.radii <= bar + WIDENING)
    )
    if close.any():
        labels = clusters(test.candidates.ends[close], REACH)
        entering[close] = np.isin(labels, labels[entering[close]])
    return entering
