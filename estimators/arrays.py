"""Array types shared by the whole library."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The element type is left open: NumPy's stubs lose it in most arithmetic.
Array = NDArray[Any]


def drift_matrix(floors: int) -> Array:
    """(storeys, floors): floor displacements to storey drifts."""
    return np.eye(floors) - np.eye(floors, k=-1)


def symmetric(matrix: Array) -> Array:
    """Remove the asymmetry that rounding leaves in a covariance."""
    result: Array = (matrix + matrix.T) / 2
    return result
