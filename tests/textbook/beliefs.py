"""Small random POMDPs, and a search of their whole policy tree."""

import numpy as np

from graphslam_frontends.planning.pomdp import FinitePomdp


def random_world(rng):
    """Each action pays in one state, and states tend to last, so that observations are of use."""
    states, observations = rng.integers(2, 5), rng.integers(2, 4)
    transitions = 0.6 * np.eye(states) + 0.4 * rng.dirichlet([0.3] * states, (states, states))
    sensing = rng.dirichlet([0.3] * observations, (states, states))
    rewards = np.eye(states) + rng.uniform(0, 0.2, (states, states))
    return FinitePomdp(transitions, sensing, rewards, 0.95)


def searched(world, belief, horizon, choose=None):
    """The value of the best actions, or of those that `choose(belief, horizon)` names."""
    values = []
    for action in [choose(belief, horizon)] if choose else range(world.actions):
        joint = (belief @ world.transitions[action]) * world.observations[action].T
        futures = (
            row.sum() * searched(world, row / row.sum(), horizon - 1, choose)
            for row in joint
            if horizon > 1 and row.sum() > 0
        )
        values.append(belief @ world.rewards[action] + world.discount * sum(futures))
    return max(values)


def particles_of(belief, count=1000):
    return np.searchsorted(np.cumsum(belief), (np.arange(count) + 0.5) / count)
