"""The noise of an acceleration that was worked out from a geophone.

White noise in the reading becomes (f² + c⁴ / f²) / m times its level, for a corner c. The filter
takes the level as white, so m is about the mean of that shape up to half the sample rate. The term
in 1 / f² is a random walk, which the sensor's offset follows.
"""

import numpy as np

from estimators.arrays import Array
from estimators.spec import ConvertedGeophone, Setup


class GeophoneNoise:
    def __init__(self, setup: Setup) -> None:
        rate = setup.sample_rate
        corners = [s.corner if isinstance(s, ConvertedGeophone) else 0 for s in setup.sensors]
        self._corners = np.array(corners, dtype=np.float64)
        self._means = rate**2 / 12 + self._corners**2
        # (sensors,): the variance that the offset gains in a sample, over that of the noise.
        self.walk: Array = (2 * np.pi / rate) ** 2 * self._corners**4 / self._means
        self.present = any(corners)

    def shape(self, frequencies: Array, channels: Array) -> Array:
        """(frequencies, channels); 1 for any other sensor."""
        squares, corners = frequencies[:, None] ** 2, self._corners[channels]
        return np.where(corners > 0, (squares + corners**4 / squares) / self._means[channels], 1)
