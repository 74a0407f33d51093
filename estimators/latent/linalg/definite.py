"""Linear algebra on small matrices, straight from LAPACK. NumPy takes over if that fails."""

import numpy as np
from scipy.linalg import lapack

from estimators.arrays import Array, symmetric


def inverse(matrix: Array) -> Array:
    """Of a symmetric matrix, quickly if it is positive definite."""
    factor, failed = lapack.dpotrf(matrix.T)
    if failed or not matrix.size:
        return symmetric(np.linalg.inv(matrix))
    root, _ = lapack.dtrtri(factor, overwrite_c=True)
    product: Array = root @ root.T
    return product


def solve(matrix: Array, vector: Array) -> Array:
    """For a symmetric matrix, quickly if it is positive definite."""
    solution: Array
    _, solution, failed = lapack.dposv(matrix.T, vector, lower=True)
    return np.linalg.solve(matrix, vector) if failed else solution


def solve_with_determinant(matrix: Array, vector: Array) -> tuple[Array, float]:
    """For any square matrix: the solution, and the log of the determinant's size."""
    if not matrix.size:
        return vector, 0.0
    factors, _, solution, failed = lapack.dgesv(matrix, vector)
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return solution, float(np.log(abs(factors.diagonal())).sum())
