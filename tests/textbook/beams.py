"""Simulated range readings, drawn without the model's own sampler."""

import numpy as np

from graphslam_frontends.localization import BeamModel


def random_model(rng):
    others = rng.uniform([0.08, 0.03, 0.05], [0.25, 0.1, 0.15])
    return BeamModel(1 - others.sum(), *others, rng.uniform(0.02, 0.2), rng.uniform(0.3, 1.5), 10.0)


def worst_error(seed, count):
    """The largest relative error of a parameter, fitted to this many readings of a random model."""
    rng = np.random.default_rng(seed)
    true, expected = random_model(rng), rng.uniform(1, 11, count)
    short = np.full(count, np.inf)
    while (again := short >= expected.clip(max=10)).any():
        short[again] = rng.exponential(1 / true.short_rate_per_m, again.sum())
    cause = rng.choice(4, count, p=[true.hit, true.short, true.no_return, true.random])
    hit, floor = rng.normal(expected, true.hit_sigma_m), rng.uniform(0, 10, count)
    ranges = np.choose(cause, [hit, short, np.inf, floor])
    fitted = BeamModel(max_range_m=10.0).fitted(ranges, expected)
    return max(abs(value / vars(true)[name] - 1) for name, value in vars(fitted).items())
