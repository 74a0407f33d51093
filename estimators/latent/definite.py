"""Inverses and solutions for matrices that are positive definite, unless rounding spoils that."""

import numpy as np
from scipy.linalg import lapack

from estimators.arrays import Array, symmetric


def inverse(matrix: Array) -> Array:
    """Exactly symmetric."""
    factor, failed = lapack.dpotrf(matrix.T)
    if failed or not matrix.size:
        return symmetric(np.linalg.inv(matrix))
    root, _ = lapack.dtrtri(factor, overwrite_c=True)
    product: Array = root @ root.T
    return product


def solve(matrix: Array, vector: Array) -> Array:
    solution: Array
    _, solution, failed = lapack.dposv(matrix.T, vector, lower=True)
    return np.linalg.solve(matrix, vector) if failed else solution
