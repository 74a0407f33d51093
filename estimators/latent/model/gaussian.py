"""A belief about the parameters."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from estimators.arrays import Array
from estimators.latent.linalg.definite import inverse

FIXED = 1e-14  # the variance of a parameter that may not move


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: Array
    covariance: Array

    @cached_property
    def saved(self) -> Array:
        """The mean, then the covariance's lower triangle."""
        return np.concatenate([self.mean, self.covariance[np.tri(len(self.mean), dtype=np.bool_)]])

    @classmethod
    def restored(cls, saved: Array, size: int) -> "Gaussian":
        lower = np.zeros((size, size))
        lower[np.tri(size, dtype=np.bool_)] = saved[size:]
        return cls(saved[:size].copy(), lower + np.tril(lower, -1).T)

    def part(self, part: slice) -> "Gaussian":
        return Gaussian(self.mean[part], self.covariance[part, part])

    def with_part(self, part: slice, other: "Gaussian") -> "Gaussian":
        """With these parameters as in `other`, and independent of the rest."""
        mean, covariance = self.mean.copy(), self.covariance.copy()
        mean[part], covariance[part], covariance[:, part] = other.mean, 0, 0
        covariance[part, part] = other.covariance
        return Gaussian(mean, covariance)

    @property
    def free(self) -> Array:
        """The parameters that may move."""
        return (self.covariance.diagonal() > 2 * FIXED).nonzero()[0]


@lru_cache(maxsize=1)
def free_precision(prior: Gaussian) -> Array:
    """The inverse covariance of the free parameters, which a fit and its tests share."""
    free = prior.free
    return inverse(prior.covariance[free][:, free])
