"""Zero padding, of which each redesign of a learning filter needs a great deal."""

import numpy as np

from estimators.arrays import Array


def padded(array: Array, *extra: int) -> Array:
    """With so many zeros at the end of each axis. `np.pad` is far slower on small arrays."""
    result = np.zeros([size + more for size, more in zip(array.shape, extra, strict=True)])
    result[tuple(map(slice, array.shape))] = array
    return result
