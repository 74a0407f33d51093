"""Products of small matrices and vectors, for compiled loops. At this size BLAS is slower."""

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled, inlined


@inlined
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    """out = matrixᵀ vector. Four rows at a time, which keeps `out` in registers for longer."""
    rows, size = matrix.shape
    for j in range(size):
        out[j] = 0.0
    for block in range(rows // 4):
        i = 4 * block
        a, b, c, d = vector[i], vector[i + 1], vector[i + 2], vector[i + 3]
        for j in range(size):
            out[j] += (
                a * matrix[i, j]
                + b * matrix[i + 1, j]
                + c * matrix[i + 2, j]
                + d * matrix[i + 3, j]
            )
    for i in range(rows - rows % 4, rows):
        for j in range(size):
            out[j] += vector[i] * matrix[i, j]


@inlined
def dot_rows(matrix: Array, vector: Array, out: Array) -> None:
    """out[:rows] = matrix vector. Four rows at a time share each load of the vector."""
    rows, size = matrix.shape
    for block in range(rows // 4):
        i = 4 * block
        a = b = c = d = 0.0
        for j in range(size):
            a += matrix[i, j] * vector[j]
            b += matrix[i + 1, j] * vector[j]
            c += matrix[i + 2, j] * vector[j]
            d += matrix[i + 3, j] * vector[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d
    for i in range(rows - rows % 4, rows):
        a = 0.0
        for j in range(size):
            a += matrix[i, j] * vector[j]
        out[i] = a


@compiled
def project_out(vector: Array, unit: Array) -> None:
    along = 0.0
    for j in range(len(unit)):
        along += vector[j] * unit[j]
    for j in range(len(unit)):
        vector[j] -= along * unit[j]


@compiled
def normalise(vector: Array) -> None:
    squares = 0.0
    for j in range(len(vector)):
        squares += vector[j] ** 2
    for j in range(len(vector)):
        vector[j] /= np.sqrt(squares)


@inlined
def pool(vector: Array, columns: Array, out: Array) -> None:
    """Add up the entries that share a column. Those of columns beyond `out` are left out."""
    for j in range(len(out)):
        out[j] = 0.0
    for j in range(len(columns)):
        column = np.uint64(columns[j])  # unsigned, which spares the test for a negative index
        if column < np.uint64(len(out)):
            out[column] += vector[j]


@compiled
def pool_rows(matrix: Array, columns: Array, out: Array) -> None:
    """`pool`, with whole rows for entries."""
    rows, width = out.shape
    for i in range(rows):
        for j in range(width):
            out[i, j] = 0.0
    for i in range(len(columns)):
        row = columns[i]
        if row < rows:
            for j in range(width):
                out[row, j] += matrix[i, j]
