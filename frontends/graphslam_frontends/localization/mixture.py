"""Weighted Gaussians over poses, with x and y in the map's frame."""

import math
from dataclasses import dataclass

import numpy as np

from graphslam.arrays import Floats, Ints
from graphslam.compiled import kernel
from graphslam.geometry.algebra import wrap
from graphslam_frontends.models.particles import low_variance_draw

NEGLIGIBLE = 1e-9  # of the heaviest weight: more than a few readings could make up for
MOST_GAUSSIANS = 20_000  # bounds the time of an update in a search
ALIKE = 1.0  # the chi2 within which a Gaussian is merged into a heavier one: their sum has one peak
MERGING = 20  # the heaviest Gaussians, which alone take in others, so that time stays linear


@dataclass(frozen=True, eq=False)
class Mixture:
    means: Floats
    covariances: Floats
    log_weights: Floats

    def __len__(self) -> int:
        return len(self.means)

    @classmethod
    def joined(cls, *parts: "Mixture") -> "Mixture":
        columns = zip(*((p.means, p.covariances, p.log_weights) for p in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def take(self, rows: Ints) -> "Mixture":
        return Mixture(self.means[rows], self.covariances[rows], self.log_weights[rows])

    def scaled(self, log_factor: float) -> "Mixture":
        return Mixture(self.means, self.covariances, self.log_weights + log_factor)

    def pruned(self, most: int = MOST_GAUSSIANS) -> "Mixture":
        """Return the heaviest first, without the negligible, and with look-alikes merged."""
        if len(self) < 2:
            return self
        order = np.argsort(-self.log_weights, kind="stable")[:most]
        heaviest = self.log_weights[order[0]]
        kept = self.take(order[self.log_weights[order] > heaviest + np.log(NEGLIGIBLE)])
        weights = np.exp(kept.log_weights - heaviest)
        information = np.linalg.inv(kept.covariances[:MERGING])
        _merge(kept.means, kept.covariances, weights, information, np.empty(3))
        left = weights > 0
        return Mixture(kept.means[left], kept.covariances[left], np.log(weights[left]) + heaviest)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return poses and their weights. Light Gaussians get more than their share of poses."""
        roots = np.exp((self.log_weights - self.log_weights.max()) / 2)
        rows = low_variance_draw(roots / roots.sum(), count, rng)
        noise = np.einsum(
            "nij,nj->ni", axes_of(self.covariances)[rows], rng.normal(size=(count, 3))
        )
        return self.means[rows] + noise, roots[rows] / roots[rows].sum()


def axes_of(covariances: Floats) -> Floats:
    """Return columns along the principal axes, each one standard deviation long."""
    variances, directions = np.linalg.eigh(covariances)
    return directions * np.sqrt(variances.clip(0))[..., None, :]


def carried_over(covariance: Floats, motion: Floats) -> Floats:
    """Take a covariance from the robot's frame before a motion into that after it."""
    cos, sin, (x, y, _) = math.cos(motion[2]), math.sin(motion[2]), motion
    jacobian = np.array([[cos, sin, sin * x - cos * y], [-sin, cos, cos * x + sin * y], [0, 0, 1]])
    return jacobian @ covariance @ jacobian.T


def normalized(log_weights: Floats) -> tuple[Floats, float]:
    """Return weights that sum to 1, and the logarithm of what they summed to."""
    heaviest = log_weights.max()
    weights = np.exp(log_weights - heaviest)
    total = weights.sum()
    return weights / total, float(heaviest + np.log(total))


@kernel
def _merge(
    means: Floats, covariances: Floats, weights: Floats, information: Floats, gap: Floats
) -> None:
    """Keep the moments of each pair. A Gaussian that was taken in is left with no weight."""
    for host in range(len(information)):
        for guest in range(host + 1, len(means) if weights[host] > 0 else 0):
            for i in range(3):
                gap[i] = means[guest, i] - means[host, i]
            gap[2], chi2 = wrap(gap[2]), 0.0
            for i in range(3):
                for j in range(3):
                    chi2 += gap[i] * information[host, i, j] * gap[j]
            if chi2 < ALIKE and weights[guest] > 0:
                share = weights[guest] / (weights[host] + weights[guest])
                for i in range(3):
                    means[host, i] += share * gap[i]
                    for j in range(3):
                        own = covariances[host, i, j] + share * gap[i] * gap[j]
                        covariances[host, i, j] = (1 - share) * own + share * covariances[
                            guest, i, j
                        ]
                weights[host], weights[guest] = weights[host] + weights[guest], 0.0
