"""A floor under the stated error, for loads that are rougher than the typical one.

The error budget takes the load to be smooth. A filter that is a little late, or that interpolates
between floors, misses a rough load by about as much as its estimate moves from sample to sample.
"""

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.results import FLOOR_FIELDS, TOTAL_FIELDS

_LAST, _MEAN_SQUARE, _COUNT = range(3)


def jitter_shares(floors: int, delay: float | None) -> Array:
    """(table width,): the least variance of each error, over the mean square of the steps.

    `delay` is in samples, and None for a filter whose accelerometers feel a load at once.
    """
    shares = {"load": 0.25}
    if delay is not None:
        # Steps hold noise too, which a longer delay would count many times over.
        shares = {"load": min(max(delay, 1.5), 5) ** 2, "acceleration": 1}
    by_floor = np.repeat([shares.get(name, 0) for name in FLOOR_FIELDS], floors)
    return np.append(by_floor, [shares["load"]] * len(TOTAL_FIELDS))


@compiled
def widen_by_jitter(values: Array, std: Array, shares: Array, memory: int, running: Array) -> None:
    """Raise `std` in place. `running` is (3, table width), and starts at zero."""
    columns = np.flatnonzero(shares)
    for k in range(len(values)):
        for j in columns:
            step, count = values[k, j] - running[_LAST, j], running[_COUNT, j]
            if count:
                running[_MEAN_SQUARE, j] += (step**2 - running[_MEAN_SQUARE, j]) / count
            running[_LAST, j], running[_COUNT, j] = values[k, j], min(count + 1, memory)
            std[k, j] = max(std[k, j], np.sqrt(shares[j] * running[_MEAN_SQUARE, j]))
