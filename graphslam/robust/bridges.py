"""Join parts whose frames are unrelated, by the closure that most others agree with."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from graphslam import geometry
from graphslam.arrays import Ints, Mask
from graphslam.robust.claims import Claims, implied
from graphslam.robust.court import Court, Hearing, Verdict, frames_of
from graphslam.robust.gates import QUANTILES

SUPPORT, LEAD = 3, 1.5  # closures that must agree, and how many times as many as agree otherwise
CROWD = 20  # among more closures than this, three may well agree by chance
MOST_LINKS = 300  # of two parts that are compared with each other; more are sampled


class _Bridge(NamedTuple):
    support: int
    nearness: int
    """Between bridges of equal support, that of poses closer in time wins."""
    factor: int
    rival_support: int = 0


def bridge(
    court: Court, hearing: Hearing, closures: Mask, owners: Ints, unanimous: bool
) -> Verdict | None:
    """Admit the best-supported bridges, and move the parts. Return None if there are none.

    Between poses of different `owners` a bridge must stand out from chance. With `unanimous`, it
    also suffices that all closures between its parts agree.
    """
    case, used, state = court.case, hearing.verdict.used.copy(), hearing.verdict.state.copy()
    frames = frames_of(case.gauge(used, state).problem)
    links: dict[tuple[int, int], list[int]] = defaultdict(list)
    for factor in np.flatnonzero(closures & np.diff(frames[case.ends])[:, 0].astype(bool)).tolist():
        first, second = sorted(frames[case.ends[factor]].tolist())
        links[first, second].append(factor)
    bridges = []
    for factors in links.values():
        best = _best(court, hearing, np.array(factors), frames)
        plain = best.support >= max(SUPPORT + (len(factors) > CROWD), LEAD * best.rival_support + 1)
        agreed = unanimous and best.support == min(len(factors), MOST_LINKS)
        if plain or agreed or len(set(owners[case.ends[best.factor]])) == 1:
            bridges.append(best)
    if not bridges:
        return None

    bridges.sort(reverse=True)
    members = {frame: [frame] for frame in np.unique(frames).tolist()}
    poses = np.argsort(frames[: case.problem.pose_count], kind="stable")
    labels, starts = np.unique(frames[poses], return_index=True)
    nodes = dict(zip(labels.tolist(), np.split(poses, starts[1:]), strict=True))
    leader = {frame: frame for frame in members}
    for best in bridges:
        ends = case.ends[best.factor]
        first, second = (leader[frame] for frame in frames[ends].tolist())
        # Weaker bridges wait: the closures that the stronger ones bring in will test them.
        if first != second and 2 * best.support >= bridges[0].support:
            motion = implied(case, state, np.array([best.factor]))[0]
            if second < first:
                first, second, motion = second, first, geometry.inverse(motion)
            moved = np.concatenate([nodes[frame] for frame in members[second]])
            state[moved], used[best.factor] = geometry.compose(motion, state[moved]), True
            leader |= dict.fromkeys(members[second], first)
            members[first] += members.pop(second)
    return Verdict(used, state)


def _best(court: Court, hearing: Hearing, factors: Ints, frames: Ints) -> _Bridge:
    if len(factors) > MOST_LINKS:
        factors = np.sort(np.random.default_rng(0).permutation(factors)[:MOST_LINKS])
    case = court.case
    first, second = case.ends[factors].T
    gaps = np.abs(second - first)
    if len(factors) == 1:
        return _Bridge(1, -int(gaps[0]), int(factors[0]))
    distances = Claims.of(case, hearing, factors, frames[first] > frames[second]).all_pairs()
    distances /= court.inflation
    middle, _, limit = QUANTILES[case.problem.block_size]
    agree = distances <= limit
    best = np.lexsort((gaps, -(agree / (1 + distances.clip(0) / middle)).sum(axis=1)))[0]
    others = ~agree[best]
    rival = agree[others][:, others].sum(axis=1).max(initial=0)
    return _Bridge(int(agree[best].sum()), -int(gaps[best]), int(factors[best]), int(rival))
