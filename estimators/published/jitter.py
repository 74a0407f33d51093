"""A floor under a load's stated error, for loads that are rougher than the typical one.

The error budget takes the load to be smooth. A filter that is a little late, or that interpolates
between floors, misses a rough load by about as much as its estimate moves from sample to sample.
"""

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.results import TOTAL_FIELDS, table_width

_LAST, _MEAN_SQUARE, _COUNT = range(3)


def load_columns(floors: int) -> Array:
    """Of a table of estimates: the floor loads and their totals."""
    width = table_width(floors)
    return np.concatenate([np.arange(floors), np.arange(width - len(TOTAL_FIELDS), width)])


@compiled
def widen_by_jitter(
    values: Array, std: Array, columns: Array, share: float, memory: int, running: Array
) -> None:
    """Raise `std` in place. `running` is (3, columns), and starts at zero."""
    for k in range(len(values)):
        for j, column in enumerate(columns):
            step, count = values[k, column] - running[_LAST, j], running[_COUNT, j]
            if count:
                running[_MEAN_SQUARE, j] += (step**2 - running[_MEAN_SQUARE, j]) / count
            running[_LAST, j], running[_COUNT, j] = values[k, column], min(count + 1, memory)
            std[k, column] = max(std[k, column], np.sqrt(share * running[_MEAN_SQUARE, j]))
