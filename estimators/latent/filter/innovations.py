"""What the per-sample loops keep count of, besides the state.

`track` holds running means of the squared, whitened innovations: [load-weighted sum, its weight,
mean over all channels]. `absence` is each channel's fading count of missing samples.
"""

import numpy as np

from estimators.arrays import Array
from estimators.compiled import inlined

_FADE = 0.9
_UNSTEADY = 1.5  # absence after two misses close together
GONE = 9.0  # absence after 22 misses in a row


@inlined
def disturbs(sample: Array, absence: Array) -> bool:
    """Whether a channel is coming, going or intermittent, which no fixed gain can follow."""
    for i in range(len(sample)):
        if np.isnan(sample[i]):
            if absence[i] <= GONE and _FADE * absence[i] + 1 > _UNSTEADY:
                return True
        elif absence[i] > _UNSTEADY:
            return True
    return False


@inlined
def note_absence(sample: Array, absence: Array) -> bool:
    """Returns whether any channel is missing."""
    missing = False
    for i in range(len(sample)):
        faded = _FADE * absence[i] if absence[i] > 1e-3 else 0.0
        absence[i] = faded + 1 if np.isnan(sample[i]) else faded
        missing |= np.isnan(sample[i])
    return missing


@inlined
def variance_inflation(whitened: Array, weights: Array, rate: float, track: Array) -> float:
    """Update `track`, and return by how much the stated variances must grow, in steps of √2."""
    loaded = weight = total = count = 0.0
    for i in range(len(whitened)):
        if weights[i] > 0:
            loaded += weights[i] * whitened[i] ** 2
            weight += weights[i]
            total += whitened[i] ** 2
            count += 1
    if count:
        track[0] += rate * (loaded - track[0])
        track[1] += rate * (weight - track[1])
        track[2] += rate * (total / count - track[2])
    excess = max(track[0] / max(track[1], 1e-300), track[2])
    return 1.0 if excess < 1.4 else float(2 ** (np.round(2 * np.log2(excess)) / 2))
