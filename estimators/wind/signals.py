"""Per-sample loops for slow channels. Each takes (samples, channels) and updates its state."""

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled


@compiled
def hold(readings: Array, last: Array, ages: Array) -> tuple[Array, Array]:
    """The latest reading at each sample, and the samples since it last changed."""
    held, since = np.empty(readings.shape), np.empty(readings.shape)
    for k in range(len(readings)):
        for i in range(len(last)):
            ages[i] += 1
            if not np.isnan(readings[k, i]) and readings[k, i] != last[i]:
                last[i], ages[i] = readings[k, i], 0
            held[k, i], since[k, i] = last[i], ages[i]
    return held, since


@compiled
def smooth(values: Array, weight: float, state: Array) -> Array:
    """y += weight (x - y). A NaN x is passed over, and a NaN y starts from x."""
    smoothed = np.empty(values.shape)
    for k in range(len(values)):
        for i in range(len(state)):
            if np.isnan(state[i]):
                state[i] = values[k, i]
            elif not np.isnan(values[k, i]):
                state[i] += weight * (values[k, i] - state[i])
            smoothed[k, i] = state[i]
    return smoothed


def weight_of(corner: float, rate: float) -> float:
    """For `smooth`, from its corner frequency and the sample rate, in Hz."""
    return float(-np.expm1(-2 * np.pi * corner / rate))
