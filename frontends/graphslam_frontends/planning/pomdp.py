"""Value iteration over beliefs: exact for finite worlds, and by Monte Carlo for any.

See Probabilistic Robotics, chapter 15 and section 16.4, and docs/planning.md.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linprog
from scipy.spatial import KDTree

from graphslam.arrays import Floats, Ints
from graphslam.model.errors import InputError
from graphslam_frontends.models.particles import low_variance_draw

__all__ = ["FinitePomdp", "Simulator", "solve_exact", "solve_monte_carlo"]

MARGIN = 1e-9  # of the largest value; a linear function that wins by less is rounding
MOST_FUNCTIONS = 5000  # before a pruning; each takes a linear program of some milliseconds
NEIGHBOURS = 4  # stored beliefs that a value is interpolated from; more would blur it
OBSERVATIONS = 64  # drawn for each belief and action; their mean errs by an eighth of their σ


class Simulator(Protocol):
    """A world for the Monte Carlo solver. A particle set is an array with a row for each state."""

    actions: int
    discount: float

    def act(self, states: Any, action: int, rng: np.random.Generator) -> tuple[Any, Floats]:
        """Draw each state's successor, and return those with the rewards."""

    def observe(self, states: Any, action: int, rng: np.random.Generator) -> Any:
        """Draw an observation in each state that the action has led to."""

    def likelihoods(self, observations: Any, states: Any, action: int) -> Floats:
        """Return a row for each observation, with a column for each state."""

    def features(self, states: Any) -> Floats:
        """Return a row for each state. Two beliefs are as near as the means of their rows."""


class FinitePomdp:
    """Given by `transitions[a, s, s']`, `observations[a, s', z]` and `rewards[a, s]`."""

    def __init__(
        self,
        transitions: ArrayLike,
        observations: ArrayLike,
        rewards: ArrayLike,
        discount: float = 1.0,
    ) -> None:
        tables = [np.array(table, float) for table in (transitions, observations, rewards)]
        self.transitions, self.observations, self.rewards = tables
        shapes = moving, sensing, paying = [table.shape for table in tables]
        if len(paying) != 2 or moving != (*paying, paying[1]) or sensing[:-1] != paying:
            raise InputError(f"the shapes are {shapes}; give (A, S, S), (A, S, Z) and (A, S)")
        for name, table in ("transitions", self.transitions), ("observations", self.observations):
            if len(bad := np.argwhere(~np.isclose(table.sum(axis=2), 1) | (table < 0).any(axis=2))):
                raise InputError(f"{name}{bad[0].tolist()} must be probabilities that sum to 1")
        if not (0 <= discount <= 1 and np.isfinite(self.rewards).all()):
            raise InputError("the discount must be from 0 to 1, and each reward finite")
        self.actions, self.discount = len(self.rewards), discount

    def act(self, states: Ints, action: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        return _draw(self.transitions[action, states], rng), self.rewards[action, states]

    def observe(self, states: Ints, action: int, rng: np.random.Generator) -> Ints:
        return _draw(self.observations[action, states], rng)

    def likelihoods(self, observations: Ints, states: Ints, action: int) -> Floats:
        return self.observations[action, states].T[observations]

    def features(self, states: Ints) -> Floats:
        return np.eye(self.rewards.shape[1])[states]


@dataclass(frozen=True, eq=False)
class ExactPolicy:
    """The value is the upper envelope of linear functions of the belief, the alpha vectors."""

    vectors: Floats
    actions: Ints

    def value(self, belief: ArrayLike) -> float:
        return float((self.vectors @ np.asarray(belief)).max())

    def action(self, belief: ArrayLike) -> int:
        return int(self.actions[(self.vectors @ np.asarray(belief)).argmax()])


def solve_exact(world: FinitePomdp, horizon: int) -> ExactPolicy:
    """Return the best policy with `horizon` steps to go, by incremental pruning."""
    _check_counts(horizon=horizon)
    states = world.rewards.shape[1]
    vectors = np.zeros((1, states))
    for step in range(horizon):
        by_action = []
        for action in range(world.actions):
            sums = world.rewards[action][None]
            for chances in world.observations[action].T:
                futures = world.discount * (vectors * chances) @ world.transitions[action].T
                futures = futures[_envelope(futures)]
                if len(sums) * len(futures) > MOST_FUNCTIONS:
                    raise InputError(
                        f"this world is too large to solve exactly beyond a horizon of {step}; "
                        "use solve_monte_carlo"
                    )
                sums = (sums[:, None] + futures).reshape(-1, states)
                sums = sums[_envelope(sums)]
            by_action.append(sums)
        kept = _envelope(vectors := np.vstack(by_action))
        vectors = vectors[kept]
    return ExactPolicy(vectors, np.repeat(range(world.actions), [*map(len, by_action)])[kept])


def _envelope(vectors: Floats) -> list[int]:
    """Return the rows that are highest at some belief. A linear program finds such a belief."""
    size, margin = vectors.shape[1], MARGIN * np.abs(vectors).max()
    kept, waiting = np.unique(vectors.argmax(axis=0)).tolist(), list(range(len(vectors)))
    while waiting:
        leads = vectors[waiting[-1]] - vectors[kept]
        if leads.max(axis=1).min() > margin:  # no single one lies above it everywhere
            belief = linprog(
                np.append(np.zeros(size), -1),
                np.column_stack([-leads, np.ones(len(kept))]),
                np.zeros(len(kept)),
                [np.append(np.ones(size), 0)],
                [1],
                [(0, 1)] * size + [(None, None)],
            ).x[:size]
            if (leads @ belief).min() > margin:
                kept.append(waiting.pop(int((vectors[waiting] @ belief).argmax())))
                continue
        waiting.pop()
    return kept


@dataclass(frozen=True, eq=False)
class MonteCarloPolicy:
    """Each action's value at stored beliefs, and between them by the nearest neighbours."""

    world: Simulator
    beliefs: KDTree
    stages: list[Floats]
    """By belief and action, with one step to go, with two, and so on."""

    def value(self, particles: NDArray[Any], steps: int | None = None) -> float:
        """`steps` are those to go, by default the whole horizon."""
        return float(self._at(self.world.features(particles).mean(axis=0)[None], steps).max())

    def action(self, particles: NDArray[Any], steps: int | None = None) -> int:
        return int(self._at(self.world.features(particles).mean(axis=0)[None], steps).argmax())

    def _at(self, features: Floats, steps: int | None = None) -> Floats:
        if steps is not None and not 1 <= steps <= len(self.stages):
            raise InputError(f"steps is {steps}; it must be from 1 to {len(self.stages)}")
        values = self.stages[(steps or 0) - 1]
        distances, rows = self.beliefs.query(
            features, range(1, min(NEIGHBOURS, self.beliefs.n) + 1)
        )
        weights = 1 / (distances + 1e-12)
        return np.einsum("nk,nka->na", weights / weights.sum(axis=1)[:, None], values[rows])


def solve_monte_carlo(
    world: Simulator, particles: NDArray[Any], horizon: int, *, beliefs: int = 200, seed: int = 0
) -> MonteCarloPolicy:
    """Return a policy with `horizon` steps to go, for the beliefs that `particles` can lead to.

    Random actions gather that many `beliefs`. A particle filter draws the successors of each.
    """
    _check_counts(horizon=horizon, beliefs=beliefs, particles=len(particles))
    rng, count = np.random.default_rng(seed), len(particles)
    sets, depths, rewards, successors = [np.asarray(particles)], [0], [], []
    for row in range(beliefs):
        own = sets[row]
        for action in range(world.actions):
            moved, paid = world.act(own, action, rng)
            seen = world.observe(moved[rng.integers(count, size=OBSERVATIONS)], action, rng)
            weights = world.likelihoods(seen, moved, action)
            weights = weights / weights.sum(axis=1, keepdims=True)
            rewards.append(paid.mean())
            successors.append(weights @ world.features(moved))
            if not action or rng.random() < 1 / (action + 1):
                chosen = moved[low_variance_draw(weights[0], count, rng)]
        ended = depths[row] + 1 >= horizon
        sets.append(sets[0] if ended else chosen)
        depths.append(0 if ended else depths[row] + 1)
    tree = KDTree([world.features(own).mean(axis=0) for own in sets[:beliefs]])
    now, futures = np.reshape(rewards, (beliefs, -1)), np.vstack(successors)
    policy = MonteCarloPolicy(world, tree, [now])
    for _ in range(horizon - 1):
        later = policy._at(futures).max(axis=1).reshape(*now.shape, -1).mean(axis=2)
        policy.stages.append(now + world.discount * later)
    return policy


def _check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if count < 1:
            raise InputError(f"{name} is {count}; it must be 1 or more")


def _draw(chances: Floats, rng: np.random.Generator) -> Ints:
    """Choose a column in each row."""
    return (chances.cumsum(axis=1)[:, :-1] <= rng.random((len(chances), 1))).sum(axis=1)
