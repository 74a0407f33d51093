"""The size of a receiver's multipath, from its disagreement with its floor's accelerometers."""

import numpy as np
import scipy.fft

from estimators.arrays import Array
from estimators.latent.filter.creep import bridged
from estimators.latent.model import MULTIPATH_SECONDS, MULTIPATH_STD, Model

_HIGHEST = 0.1  # Hz; reflections change more slowly than this


def multipath_sums(model: Model, segment: Array, noise: Array, wander: Array) -> Array:
    """(2, receivers): the power found, and the power that a variance of 1 m² would give.

    Each is summed over the slow lines, weighted by how far multipath stands out of the noise there.
    `noise` is each sensor's variance, and `wander` what its offset gains in a sample.
    """
    count, rate, sensors = len(segment), model.setup.sample_rate, model.setup.sensors
    frequencies = scipy.fft.rfftfreq(count, 1 / model.rate)
    omega, sums = 2 * np.pi * frequencies, np.zeros((2, len(model.receivers)))
    lines = np.arange(2, np.searchsorted(frequencies, min(_HIGHEST, model.frequency / 4)))
    series, floors = bridged(segment), np.array([sensor.floor for sensor in sensors])
    whole = (model.orders == 2) & ~np.isnan(series[0])
    for place, column in enumerate(model.receivers):
        near, axes = whole & (floors == floors[column]), model.sensor_axes
        mix = axes[column] @ np.linalg.pinv(axes[near], rcond=1e-3)
        read = np.flatnonzero(~np.isnan(segment[:, column]))
        longest = np.diff(read, prepend=0, append=count).max() / model.rate
        if longest > 0.5 / _HIGHEST or not np.allclose(mix @ axes[near], axes[column], atol=0.02):
            continue
        sway = np.interp(np.arange(count), read, segment[read, column])
        apart = scipy.fft.rfft(series[:, near] @ mix) + omega**2 * scipy.fft.rfft(sway)
        windowed = 0.5 * apart[lines] - 0.25 * (apart[lines - 1] + apart[lines + 1])
        w = omega[lines]
        power = abs(windowed) ** 2 / (0.375 / 2 * count * model.rate) / w**4
        floor = (2 * mix**2 @ noise[near] / rate + 2 * rate * mix**2 @ wander[near] / w**2) / w**4
        floor += 2 * noise[column] / rate * count / len(read)
        unit = 4 * MULTIPATH_SECONDS / (1 + (w * MULTIPATH_SECONDS) ** 2)
        weights = (1 + floor / (unit * MULTIPATH_STD**2)) ** -2 * model.rate / count
        sums[:, place] = weights @ (power - floor), weights @ unit
    return sums
