"""Smooth functions of log frequency or log height, with a Gaussian prior."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array

_PEAK_WIDTH = 0.15  # in log frequency


@dataclass(frozen=True, eq=False)
class Curve:
    """A piecewise-linear function, constant beyond its knots, with a prior on their values."""

    knots: Array
    prior: Array

    @classmethod
    def over(cls, knots: Array, level: float, slope: float, bend: float, rough: float) -> "Curve":
        """The stds are of the mean, the slope, bends two units wide, and each knot by itself."""
        centred = knots - (knots.mean() if len(knots) else 0)
        bends = np.exp(-(((knots[:, None] - knots) / 2) ** 2))
        smooth = level**2 + slope**2 * np.outer(centred, centred) + bend**2 * bends
        return cls(knots, smooth + rough**2 * np.eye(len(knots)))

    def peaks(self, height: float) -> Array:
        """The covariance of bumps as narrow as the knots can follow."""
        apart = abs(self.knots[:, None] - self.knots) / _PEAK_WIDTH
        covariance: Array = height**2 * (1 + apart) * np.exp(-apart)
        return covariance

    def basis(self, points: Array) -> Array:
        """(points, knots): the weight of each knot's value at each point."""
        count = len(self.knots)
        if not count:
            return np.zeros((len(points), 0))
        place = np.interp(points, self.knots, np.arange(count))
        weights: Array = np.maximum(0, 1 - abs(place[:, None] - np.arange(count)))
        return weights

    def at(self, points: Array, values: Array) -> Array:
        """The curve that has these values at its knots."""
        curve: Array = np.interp(points, self.knots, values) if len(values) else 0.0 * points
        return curve
