"""The beam model of a range finder, and its fit by EM (Probabilistic Robotics, section 6.3)."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from graphslam.arrays import Floats
from graphslam.model.errors import InputError

LEAST_WEIGHT = 1e-4  # a cause that one recording lacks must stay possible in the next
LEAST_SIGMA_M = 1e-3  # ranges that match the map exactly would otherwise have no finite density
RATES_PER_M = (1e-3, 100.0)  # of short readings: from evenly spread to within a centimetre
ITERATIONS, SETTLED = 500, 1e-7  # EM ends at this gain in log-likelihood for each reading


@dataclass(frozen=True)
class BeamModel:
    """The distribution of a reading, given the range that the map predicts.

    Four causes are mixed by weights that sum to 1: a Gaussian round the predicted range, an
    exponential for unmapped things in the way, no return at all, and a uniform floor. The defaults
    are cautious: a laser in a map of 5 cm cells that explains only half of what it sees.
    """

    hit: float = 0.5
    short: float = 0.2
    no_return: float = 0.05
    random: float = 0.25
    hit_sigma_m: float = 0.12
    short_rate_per_m: float = 0.2
    max_range_m: float = 20.0

    def __post_init__(self) -> None:
        if not all(0 < value < math.inf for value in vars(self).values()):
            raise InputError(f"each parameter of a beam model must be above 0, unlike in {self}")
        if abs((total := self.hit + self.short + self.no_return + self.random) - 1) > 0.01:
            raise InputError(f"the beam model's four weights sum to {total:g}; make that 1")

    def log_density(self, ranges_m: Floats, expected_m: Floats) -> Floats:
        """Per metre, or of the probability where nothing returned. Infinity stands for no wall."""
        return np.log(sum(self._causes(ranges_m, expected_m)))

    def sample(self, expected_m: Floats, rng: np.random.Generator) -> Floats:
        """Return a reading for each predicted range, or infinity where nothing returns."""
        weights = np.array([self.hit, self.short, self.no_return, self.random])
        uniform, rate = rng.random(expected_m.shape), self.short_rate_per_m
        by_cause = [
            np.abs(rng.normal(expected_m, self.hit_sigma_m)),
            -np.log1p(uniform * np.expm1(-rate * expected_m.clip(max=self.max_range_m))) / rate,
            np.full(expected_m.shape, np.inf),
            uniform * self.max_range_m,
        ]
        ranges = np.choose(rng.choice(4, expected_m.shape, p=weights / weights.sum()), by_cause)
        return np.where(ranges < self.max_range_m, ranges, np.inf)

    def fitted(self, ranges_m: Floats, expected_m: Floats) -> "BeamModel":
        """Return the likeliest model of these pairs, from this one as a start."""
        model, before = self, -math.inf
        for _ in range(ITERATIONS):
            causes = np.array(model._causes(ranges_m, expected_m))
            densities = causes.sum(axis=0)
            if (now := np.log(densities).mean()) < before + SETTLED:
                break
            model, before = model._maximized(ranges_m, expected_m, causes / densities), now
        return model

    def _causes(self, ranges_m: Floats, expected_m: Floats) -> tuple[Floats, ...]:
        far, sigma, rate = self.max_range_m, self.hit_sigma_m, self.short_rate_per_m
        returned, ranges = ranges_m < far, np.minimum(ranges_m, far)
        hit = np.exp(-0.5 * ((ranges - expected_m) / sigma) ** 2) / (sigma * math.sqrt(math.tau))
        if not returned.all():  # a hit beyond the sensor's range returns nothing
            hit = np.where(returned, hit, ndtr((expected_m - far) / sigma))
        room = np.clip(expected_m, LEAST_SIGMA_M, far)
        short = (ranges < room) * rate * np.exp(-rate * ranges) / -np.expm1(-rate * room)
        floor = self.random / far * returned
        return self.hit * hit, self.short * short, self.no_return * ~returned, floor

    def _maximized(self, ranges_m: Floats, expected_m: Floats, shares: Floats) -> "BeamModel":
        """The M-step, given each cause's share in each reading."""
        from scipy.optimize import minimize_scalar  # takes long to import, and only a fit needs it

        weights = shares.mean(axis=1).clip(LEAST_WEIGHT)
        hits = (ranges_m < self.max_range_m) & (shares[0] > 0)
        squares = shares[0, hits] @ (ranges_m[hits] - expected_m[hits]) ** 2
        sigma = math.sqrt(squares / shares[0, hits].sum()) if hits.any() else self.hit_sigma_m
        # The exponential ends at the wall. The book's 1 / mean ignores that, and is too high.
        shorts = shares[1] > 0
        share, room = shares[1, shorts], expected_m[shorts].clip(LEAST_SIGMA_M, self.max_range_m)
        total = share @ ranges_m[shorts]
        rate = minimize_scalar(
            lambda rate: rate * total + share @ np.log(-np.expm1(-rate * room) / rate),
            bounds=RATES_PER_M,
        ).x
        hit, short, no_return, random = (weights / weights.sum()).tolist()
        return replace(
            self,
            hit=hit,
            short=short,
            no_return=no_return,
            random=random,
            hit_sigma_m=max(sigma, LEAST_SIGMA_M),
            short_rate_per_m=float(rate),
        )
