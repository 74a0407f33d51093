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


def semidefinite(covariance: Array) -> Array:
    """Remove any negative directions that cancellation has left in a covariance."""
    scale = np.sqrt(abs(np.diag(covariance)) + 1e-200)
    both = np.outer(scale, scale)
    try:
        np.linalg.cholesky(covariance / both + 1e-12 * np.eye(len(scale)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance / both)
        return symmetric((vectors * abs(values)) @ vectors.T * both)
    return covariance
