"""Admit factors in the order of how unlikely their agreement is to be chance.

A closure across a short loop can be predicted within centimetres, so one that agrees is true. Once
such closures are in, longer loops become short. No initial guess is needed, and no doubtful closure
has a say while a surer one waits.
"""

import math

import numpy as np

from graphslam.arrays import Floats, Mask
from graphslam.robust.case import Case
from graphslam.robust.court import Court, Hearing, Verdict
from graphslam.robust.encounters import encounters

WIDENING = math.log(2)  # of the radius within which agreement is accepted, once that runs dry
DRY = 0.05  # a round that admits less than this share of what waits has run dry
EVICTIONS = 2  # after so many, a factor stays out
MOST_ROUNDS = 100
REACH = 25  # poses, between the closures of an encounter
FEW = 4  # an encounter of at most so many closures can be overruled


def admit(court: Court, verdict: Verdict, suspects: Mask) -> Hearing:
    """Evict and admit suspects until none is left to move."""
    evictions, bar = np.zeros(len(suspects), int), -math.inf
    for _ in range(MOST_ROUNDS):
        hearing = court.hear(verdict, suspects)
        used, excess, verdict = verdict.used, hearing.excess, hearing.verdict
        worst = float(np.nanmax(excess, where=used, initial=0))
        waiting = ~used & (excess <= 1) & (evictions < EVICTIONS) & (worst < 2)
        if worst <= 1 and not waiting.any():
            excess = court.hear_encounters(hearing, suspects)
            if (worst := float(excess.max())) <= 1:
                break
        elif worst > 2:
            verdict = court.outvote(hearing, suspects)
        leaving = used & ~verdict.used
        if not leaving.any():  # a false factor makes its neighbours look bad, so the worst go first
            leaving = used & (excess > max(1, worst / 2))
        if waiting.any() and np.mean(hearing.radii[waiting] <= bar) < DRY:
            bar = max(bar, hearing.radii[waiting].min()) + WIDENING
        entering = _entering(court, hearing, waiting, bar)
        court.leapt[entering & hearing.leaps] = hearing.distances[entering & hearing.leaps]
        court.leapt[leaving] = np.nan
        evictions += leaving
        staying = with_each_landmark_seen(court.case, used & ~leaving, used, excess)
        if not entering.any() and (staying == used).all() and not waiting.any():
            break
        verdict = Verdict(staying | entering, verdict.state)
    return hearing


def appeal(court: Court, hearing: Hearing, closures: Mask) -> Hearing:
    """Try the map without its lone leaps. If twice as many then agree, they overrule those."""
    used, lone = hearing.verdict.used, hearing.verdict.used & closures
    if not lone.any() or used[closures].all():
        return hearing
    labels = encounters(court.case.ends[lone], REACH)
    leaps = np.bincount(labels, court.leapt[lone] >= 0)
    lone[lone] = ((np.bincount(labels) <= FEW) & (leaps > 0))[labels]
    if not lone.any():
        return hearing
    leapt = court.leapt.copy()
    without = court.hear(Verdict(used & ~lone, hearing.verdict.state), closures)
    if np.count_nonzero(~used & (without.excess <= 1) & (hearing.excess > 1)) > 1:
        other = admit(court, admit(court, without.verdict, closures & ~lone).verdict, closures)
        gained, lost = other.verdict.used & ~used, used & ~other.verdict.used
        if gained.sum() >= 2 * lost.sum() > 0:
            return other
    court.leapt = leapt
    return hearing


def with_each_landmark_seen(case: Case, staying: Mask, before: Mask, excess: Floats) -> Mask:
    """Of sightings that all contradict each other, one must still say where their landmark is."""
    nodes = case.ends[:, 1]
    last = np.flatnonzero(before & ~staying & (nodes >= case.problem.pose_count))
    last = last[~np.isin(nodes[last], nodes[staying])] if len(last) else last
    last, kept = last[np.argsort(excess[last])], staying.copy()
    kept[last[np.unique(nodes[last], return_index=True)[1]]] = True
    return kept


def _entering(court: Court, hearing: Hearing, waiting: Mask, bar: float) -> Mask:
    """The first closure of an encounter may be its worst, and alone would lock the others out."""
    entering = waiting & (hearing.radii <= bar)
    close = waiting & hearing.leaps & court.case.closures & (hearing.radii <= bar + WIDENING)
    if close.any():
        labels = encounters(court.case.ends[close], REACH)
        entering[close] = np.isin(labels, labels[entering[close]])
    return entering
