import numpy as np
import pytest

from graphslam import InputError
from graphslam_frontends.planning.pomdp import FinitePomdp, solve_exact, solve_monte_carlo
from tests.textbook.beliefs import particles_of, random_world, searched


@pytest.mark.parametrize("seed", range(4))
def test_both_solvers_against_a_search_of_the_policy_tree(seed):
    world = random_world(rng := np.random.default_rng(seed))
    horizon, beliefs = 6 - world.actions, rng.dirichlet([2] * world.actions, 3)
    exact, values = solve_exact(world, horizon), [searched(world, b, horizon) for b in beliefs]
    assert [*map(exact.value, beliefs)] == pytest.approx(values, rel=1e-8)
    particles = particles_of(beliefs[0])
    sampled = solve_monte_carlo(world, particles, horizon, beliefs=60)
    assert sampled.value(particles) == pytest.approx(values[0], rel=0.05)
    acted = searched(world, beliefs[0], horizon, lambda b, k: sampled.action(particles_of(b), k))
    assert acted > 0.95 * values[0]


def test_the_tiger_is_listened_for_until_it_is_clear_where_it_is():
    anew = np.full((2, 2), 0.5)
    heard, rewards = [[0.85, 0.15], [0.15, 0.85]], [[-1, -1], [-100, 10], [10, -100]]
    policy = solve_exact(FinitePomdp([np.eye(2), anew, anew], [heard, anew, anew], rewards), 3)
    assert policy.value([0.5, 0.5]) == pytest.approx(2.72)
    assert [policy.action([p, 1 - p]) for p in (0.001, 0.5, 0.999)] == [1, 0, 2]


class Line:
    """A robot on a line can look where it is, or bet on being left or right of 0."""

    actions, discount = 3, 1.0

    def act(self, states, action, rng):
        return states, [0, -1, 1][action] * np.sign(states) - 0.5 * (action > 0)

    def observe(self, states, action, rng):
        return rng.normal(states, 100 if action else 0.1)

    def likelihoods(self, observations, states, action):
        return np.exp(-0.5 * ((observations[:, None] - states) / (100 if action else 0.1)) ** 2)

    def features(self, states):
        return np.column_stack([states > 0, states / 10])


def test_monte_carlo_in_a_continuous_world(rng):
    particles = rng.uniform(-2, 2, 300)
    policy = solve_monte_carlo(Line(), particles, 3, beliefs=60)
    assert [policy.action(p) for p in (particles, particles / 20 - 1, particles / 20 + 1)] == [
        0,
        1,
        2,
    ]
    assert policy.value(particles) == pytest.approx(0.92, abs=0.1)


def test_mistakes():
    stay, blind = [np.eye(2)], np.ones((1, 2, 1))
    with pytest.raises(InputError, match="shapes"):
        FinitePomdp(stay, blind, [1, 0])
    with pytest.raises(InputError, match=r"observations\[0, 0\]"):
        FinitePomdp(stay, blind / 2, [[1, 0]])
    with pytest.raises(InputError, match="horizon is 0"):
        solve_exact(FinitePomdp(stay, blind, [[1, 0]]), 0)
