"""Windowed-sinc interpolation: no delay, and true to 0.2% up to 0.4 of the sample rate."""

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled

HALF = 12  # samples on each side
_LEAST_HALF = 3  # beside a missing sample the window shrinks, down to this
_SPIKE = 12.0  # times the mean change between the samples around


@compiled
def _fill_weights(fraction: float, half: int, weights: Array) -> None:
    total, sharpness = 0.0, 0.5 * half
    sine = np.sin(np.pi * fraction)
    for tap in range(2 * half):
        distance = fraction + half - 1 - tap
        sinc = sine / (np.pi * distance) * (1 if (half - 1 - tap) % 2 == 0 else -1)
        # The exponential of a semicircle: as good as Kaiser's window, without a Bessel function.
        weights[tap] = sinc * np.exp(sharpness * (np.sqrt(1 - (distance / half) ** 2) - 1))
        total += weights[tap]
    for tap in range(2 * half):
        weights[tap] /= total


@compiled
def is_spike(x: Array, at: int) -> bool:
    """Whether a sample stands alone, far from neighbours that are calm on both sides."""
    jump = min(abs(x[at] - x[at - 1]), abs(x[at] - x[at + 1]))
    if not jump > 4 * abs(x[at + 1] - x[at - 1]):
        return False
    total, count, smallest = 0.0, 0, np.inf
    for k in range(max(at - HALF, 0), min(at + HALF, len(x) - 1)):
        change = abs(x[k + 1] - x[k])
        if k != at - 1 and k != at and not np.isnan(change):
            total += change
            count += 1
            smallest = min(smallest, change) if change else smallest
    return bool(jump > 4 * smallest and jump * count > _SPIKE * total)


@compiled
def _is_alone(x: Array, at: int) -> bool:
    """Whether a sample is of a slow channel, which can only be moved to the nearest row."""
    return bool(0 < at < len(x) - 1 and np.isnan(x[at - 1]) and np.isnan(x[at + 1]))


@compiled
def _interpolate(x: Array, left: int, half: int, weights: Array) -> float:
    """Between x[left] and x[left + 1]. A flat top stays flat, so that clipping is still seen."""
    base = x[left]
    total, low, high, flat = 0.0, base, base, np.nan
    for tap in range(2 * half):
        at = left - half + 1 + tap
        total += weights[tap] * (x[at] - base)
        low, high = min(low, x[at]), max(high, x[at])
        if tap >= 2 and x[at] == x[at - 1] == x[at - 2] and abs(at - 1.5 - left) < 2:
            flat = x[at]
    if flat == base == x[left + 1] and flat in (low, high):
        return float(base)
    return float(base + total)


@compiled
def resample(samples: Array, first: float, spacing: float, count: int) -> Array:
    """(count, channels) at the indices `first + k spacing` of (channels, n) `samples`."""
    channels, length = samples.shape
    usable = ~np.isnan(samples)
    for channel in range(channels):
        for at in range(1, length - 1):
            # A spike goes through alone, to be rejected later, and does not ring.
            if is_spike(samples[channel], at):
                usable[channel, at] = False
    out = np.full((count, channels), np.nan)
    full, short = np.empty(2 * HALF), np.empty(2 * HALF)
    for row in range(count):
        index = first + row * spacing
        left, nearest = int(np.floor(index)), int(np.floor(index + 0.5))
        if not 0 <= nearest < length:
            continue
        exact = abs(index - nearest) < 1e-6
        if not exact:
            _fill_weights(index - left, HALF, full)
        room = min(HALF, left + 1, length - left - 1)
        for channel in range(channels):
            x, good, half = samples[channel], usable[channel], 0
            while half < room and good[left - half] and good[left + half + 1]:
                half += 1
            if exact or not good[nearest] or _is_alone(x, nearest):
                out[row, channel] = x[nearest]
            elif half == HALF:
                out[row, channel] = _interpolate(x, left, half, full)
            elif half >= _LEAST_HALF:
                _fill_weights(index - left, half, short)
                out[row, channel] = _interpolate(x, left, half, short)
    return out


@compiled
def smallest_changes(samples: Array, known: Array) -> Array:
    """For each row of (channels, n) `samples`, the least of `known` and its changes above zero."""
    smallest = known.copy()
    for channel in range(len(samples)):
        for at in range(1, samples.shape[1]):
            change = abs(samples[channel, at] - samples[channel, at - 1])
            if 0 < change < smallest[channel]:
                smallest[channel] = change
    return smallest
