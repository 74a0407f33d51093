"""Limits, number types and matrix checks that every description shares."""

from typing import Annotated

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

MAX_FLOORS = 256
MAX_SENSORS = 512
MAX_SAMPLE_RATE = 100_000.0
MAX_DOFS = 3 * MAX_FLOORS


def _flatten_triples(values: object) -> object:
    """A spatial building's values may be grouped by floor, as [x, y, rotation]."""
    if isinstance(values, list) and all(isinstance(v, list) and len(v) == 3 for v in values):
        return [value for triple in values for value in triple]
    return values


# Wide enough for a table-top model and a tower, narrow enough that products cannot overflow.
Positive = Annotated[float, Field(ge=1e-9, le=1e18)]
NonNegative = Annotated[float, Field(ge=0, le=1e18)]
Number = Annotated[float, Field(ge=-1e18, le=1e18)]
Ratio = Annotated[float, Field(ge=0, lt=1, description="Share of critical: 0.02 is 2%")]

PerFloor = Annotated[list[Positive], Field(min_length=1, max_length=MAX_FLOORS)]
PerDof = Annotated[
    list[Positive], Field(min_length=1, max_length=MAX_DOFS), BeforeValidator(_flatten_triples)
]
Row = Annotated[
    list[Number], Field(min_length=1, max_length=MAX_DOFS), BeforeValidator(_flatten_triples)
]
Matrix = Annotated[list[Row], Field(min_length=1, max_length=MAX_DOFS)]


class Spec(BaseModel):
    """An immutable description in which an unknown key or a non-finite number is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def check_length(name: str, found: int, wanted: int, each: str = "floor") -> None:
    if found != wanted:
        raise ValueError(f"{name} has {found} entries; give one for each {each} ({wanted})")


def check_matrix(
    name: str, rows: list[list[float]], floors: int, *, definite: bool, axes: int = 1
) -> None:
    """Refuse a matrix that is not square, symmetric and positive (semi)definite."""
    size = floors * axes
    if len(rows) != size or any(len(row) != size for row in rows):
        each = "each floor" if axes == 1 else "x, y and rotation of each floor, floor after floor"
        hint = ", or add structure.plan" if axes == 1 and len(rows) == 3 * floors else ""
        raise ValueError(f"{name} must be {size} by {size}: a row and a column for {each}{hint}")
    matrix = np.array(rows)
    skew = abs(matrix - matrix.T)
    # Exports from design programs are rounded to about six digits.
    if skew.max() > 1e-6 * abs(matrix).max():
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"{name} is not symmetric: row {i + 1}, column {j + 1} is {matrix[i, j]:g} "
            f"but row {j + 1}, column {i + 1} is {matrix[j, i]:g}"
        )
    lowest, highest = np.linalg.eigvalsh(matrix)[[0, -1]]
    if lowest <= max(1e-13 * highest, 1e-12) if definite else lowest < -1e-6 * highest:
        kind = "definite" if definite else "semidefinite"
        raise ValueError(
            f"{name} is not positive {kind} (lowest eigenvalue {lowest:.3g}); check its signs, "
            "and leave out the ground's row and column"
        )
