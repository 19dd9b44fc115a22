"""First estimates of landmarks, given the poses."""

import numpy as np

from graphslam import geometry
from graphslam.arrays import Floats, Ints, Mask
from graphslam.model.types import FactorType
from graphslam.solver.problem import Problem

# Rays or ranges fix a landmark if their weakest direction has this share of their strongest.
WELL_SPREAD = 1e-2


def is_partial(kind: FactorType) -> bool:
    """Whether it is a sighting that gives a range or a bearing, and not both."""
    return kind.is_sighting and not kind.places_landmark


def whole_sightings(problem: Problem) -> tuple[Ints, Floats]:
    """Return (pose, landmark) and the point in the robot's frame, for sightings that give one."""
    nodes: list[Ints] = [np.empty((0, 2), np.int64)]
    points: list[Floats] = [np.empty((0, problem.dimension))]
    for term in problem.terms:
        if term.kind.is_sighting and term.kind.point:
            nodes.append(term.nodes)
            points.append(geometry.transform(term.mountings, term.kind.point(term.measurements)))
    return np.concatenate(nodes), np.concatenate(points)


def place_landmarks(
    problem: Problem, state: Floats, least_spread: float = WELL_SPREAD
) -> tuple[Floats, Mask]:
    """Return the state with its landmarks placed, and the nodes whose place is well founded."""
    count, dimension = problem.pose_count, problem.dimension
    state, sure = state.copy(), problem.fixed.copy()
    sure[:count] = True
    state[count:] = np.nan_to_num(problem.guess[count:])
    for term in problem.terms:
        if is_partial(term.kind) and (said := term.kind.distance or term.kind.ray):
            sensors = geometry.compose(state[term.nodes[:, 0]], term.mountings)
            method = _trilaterate if term.kind.distance else _triangulate
            nodes, groups = np.unique(term.nodes[:, 1], return_inverse=True)
            points, determined = method(sensors, said(term.measurements), groups, least_spread)
            use = ~sure[nodes] & (determined | np.isnan(problem.guess[nodes, 0]))
            state[nodes[use], :dimension] = points[use]
            sure[nodes] |= determined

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


def mirrored(problem: Problem, state: Floats) -> Floats:
    """Reflect each landmark that only ranges measure in the line or plane of its sensors."""
    images, d = state.copy(), problem.dimension
    for term in problem.terms:
        if is_partial(term.kind) and term.kind.distance:
            sensors = geometry.transform(state[term.nodes[:, 0]], geometry.position(term.mountings))
            nodes, groups = np.unique(term.nodes[:, 1], return_inverse=True)
            arms = sensors - (centres := _mean(sensors, groups))[groups]
            normals = np.linalg.eigh(_mean(arms[:, :, None] * arms[:, None], groups))[1][:, :, 0]
            heights = ((state[nodes, :d] - centres) * normals).sum(axis=1, keepdims=True)
            images[nodes, :d] = state[nodes, :d] - 2 * heights * normals
    for term in problem.terms:
        if term.kind.is_sighting and (term.kind.point or term.kind.ray):
            images[term.nodes[:, 1]] = state[term.nodes[:, 1]]
    return images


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


def _solve_where_determined(
    matrices: Floats, vectors: Floats, least_spread: float
) -> tuple[Floats, Floats, Mask]:
    """Solve within each matrix's strong directions. Also return its weakest direction."""
    values, axes = np.linalg.eigh(matrices)
    strong = values > least_spread**2 * values[:, -1:] + 1e-18
    along = np.einsum("nij,ni->nj", axes, vectors) / np.where(strong, values, np.inf)
    return np.einsum("nij,nj->ni", axes, along), axes[:, :, 0], strong[:, 0]


def _triangulate(
    sensors: Floats, directions: Floats, groups: Ints, least_spread: float
) -> tuple[Floats, Mask]:
    """The point nearest to all rays; one metre along them where they do not meet ahead."""
    rays = geometry.rotate(sensors, directions)
    origins = geometry.position(sensors)
    centres, headings = _mean(origins, groups), _mean(rays, groups)
    across = np.eye(rays.shape[1]) - rays[:, :, None] * rays[:, None]
    right_sides = np.einsum("nij,nj->ni", across, origins - centres[groups])
    offsets, _, determined = _solve_where_determined(
        _mean(across, groups), _mean(right_sides, groups), least_spread
    )
    determined &= _mean((((centres + offsets)[groups] - origins) * rays).sum(axis=1), groups) > 0
    return centres + np.where(determined[:, None], offsets, headings), determined


def _trilaterate(
    sensors: Floats, ranges: Floats, groups: Ints, least_spread: float
) -> tuple[Floats, Mask]:
    """Differences of squared ranges are linear in the point. A straight path leaves two mirrors."""
    centres = _mean(geometry.position(sensors), groups)
    arms = geometry.position(sensors) - centres[groups]
    gaps = (arms**2).sum(axis=1) - ranges**2
    offsets, weakest, determined = _solve_where_determined(
        _mean(arms[:, :, None] * arms[:, None], groups),
        _mean(arms * gaps[:, None], groups) / 2,
        least_spread,
    )
    height = np.sqrt((-_mean(gaps, groups) - (offsets**2).sum(axis=1)).clip(0))
    return centres + offsets + weakest * np.where(determined, 0, height)[:, None], determined
