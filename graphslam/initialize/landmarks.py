"""First estimates of landmarks, given the poses."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.factors.kinds import Kind
from graphslam.solver.problem import Problem

# Rays or ranges fix a landmark if their weakest direction has this share of their strongest.
WELL_SPREAD = 1e-2


def whole_sightings(problem: Problem) -> tuple[Ints, Floats]:
    """Return (pose, landmark) and the point in the robot's frame, for sightings that give one."""
    nodes: list[Ints] = [np.empty((0, 2), np.int64)]
    points: list[Floats] = [np.empty((0, problem.dimension))]
    for term in problem.terms:
        if term.kind.places_landmark:
            seen = (
                term.measurements
                if term.kind is Kind.POINT
                else geometry.from_polar(term.measurements)
            )
            nodes.append(term.nodes)
            points.append(geometry.transform(term.mountings, seen))
    return np.concatenate(nodes), np.concatenate(points)


def place_landmarks(problem: Problem, state: Floats) -> tuple[Floats, Mask]:
    """Return the state with its landmarks placed, and the nodes whose place is well founded."""
    count, dimension = problem.pose_count, problem.dimension
    state, sure = state.copy(), problem.fixed.copy()
    sure[:count] = True
    state[count:] = np.nan_to_num(problem.guess[count:])
    for term in problem.terms:
        if term.kind in (Kind.RANGE, Kind.BEARING):
            sensors = geometry.compose(state[term.nodes[:, 0]], term.mountings)
            method = _trilaterate if term.kind is Kind.RANGE else _triangulate
            nodes, groups = np.unique(term.nodes[:, 1], return_inverse=True)
            points, spread = method(sensors, term.measurements, groups)
            use = ~sure[nodes] & (spread | np.isnan(problem.guess[nodes, 0]))
            state[nodes[use], :dimension] = points[use]
            sure[nodes] |= spread

    # The median of the first few sightings: early ones agree despite drift, and one may be bad.
    pairs, points = whole_sightings(problem)
    order = np.lexsort(pairs.T)
    nodes, firsts, counts = np.unique(pairs[order, 1], return_index=True, return_counts=True)
    early = order[firsts[:, None] + np.minimum(np.arange(3), counts[:, None] - 1)]
    seen = geometry.transform(state[pairs[early, 0]], points[early])
    use = ~problem.fixed[nodes]
    state[nodes[use], :dimension] = np.sort(seen, axis=1)[use, 1]
    sure[nodes] = True
    return state, sure


def median_landmarks(problem: Problem, state: Floats) -> Floats:
    """Return the state with each landmark at the median of all its whole sightings."""
    (pairs, points), state = whole_sightings(problem), state.copy()
    seen = geometry.transform(state[pairs[:, 0]], points)
    nodes, counts, medians = medians_by(pairs[:, 1], seen)
    free = ~problem.fixed[nodes] & (counts > 2)
    state[nodes[free], : problem.dimension] = medians[free]
    return state


def medians_by(groups: Ints, points: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the groups, their sizes, and the median of each along each axis."""
    labels, counts = np.unique(groups, return_counts=True)
    middles = np.cumsum(counts) - (counts + 1) // 2
    axes = [values[np.lexsort((values, groups))][middles] for values in points.T]
    return labels, counts, np.column_stack(axes)


def _mean(values: Floats, groups: Ints) -> Floats:
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return (sums.T / np.bincount(groups)).T


def _solve_where_spread(matrices: Floats, vectors: Floats) -> tuple[Floats, Floats, Mask]:
    """Solve within each matrix's strong directions. Also return its weakest direction."""
    values, axes = np.linalg.eigh(matrices)
    strong = values > WELL_SPREAD**2 * values[:, -1:] + 1e-18
    along = np.einsum("nij,ni->nj", axes, vectors) / np.where(strong, values, np.inf)
    return np.einsum("nij,nj->ni", axes, along), axes[:, :, 0], strong[:, 0]


def _triangulate(sensors: Floats, bearings: Floats, groups: Ints) -> tuple[Floats, Mask]:
    """The point nearest to all rays; one metre along them where they do not meet ahead."""
    rays = geometry.rotate(
        sensors, geometry.from_polar(np.column_stack([np.ones(len(groups)), bearings]))
    )
    origins = geometry.position(sensors)
    centres, headings = _mean(origins, groups), _mean(rays, groups)
    across = np.eye(rays.shape[1]) - rays[:, :, None] * rays[:, None]
    pulls = np.einsum("nij,nj->ni", across, origins - centres[groups])
    offsets, _, spread = _solve_where_spread(_mean(across, groups), _mean(pulls, groups))
    spread &= _mean((((centres + offsets)[groups] - origins) * rays).sum(axis=1), groups) > 0
    return centres + np.where(spread[:, None], offsets, headings), spread


def _trilaterate(sensors: Floats, ranges: Floats, groups: Ints) -> tuple[Floats, Mask]:
    """Differences of squared ranges are linear in the point. A straight path leaves two mirrors."""
    centres = _mean(geometry.position(sensors), groups)
    arms = geometry.position(sensors) - centres[groups]
    gaps = (arms**2).sum(axis=1) - ranges[:, 0] ** 2
    offsets, weakest, spread = _solve_where_spread(
        _mean(arms[:, :, None] * arms[:, None], groups), _mean(arms * gaps[:, None], groups) / 2
    )
    height = np.sqrt((-_mean(gaps, groups) - (offsets**2).sum(axis=1)).clip(0))
    return centres + offsets + weakest * np.where(spread, 0, height)[:, None], spread
