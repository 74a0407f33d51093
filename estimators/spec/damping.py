"""The four ways to state a structure's damping."""

from typing import Annotated, Literal

from pydantic import Field

from estimators.spec.common import (
    MAX_FLOORS,
    Matrix,
    NonNegative,
    Ratio,
    Spec,
    check_length,
    check_matrix,
)


class Rayleigh(Spec):
    """C = alpha M + beta K."""

    type: Literal["rayleigh"] = "rayleigh"
    alpha: NonNegative = Field(description="1/s")
    beta: NonNegative = Field(description="s")


class ModalDamping(Spec):
    """One damping ratio for every mode."""

    type: Literal["modal"] = "modal"
    ratio: Ratio


class Dashpots(Spec):
    """A viscous damper across each storey."""

    type: Literal["dashpots"] = "dashpots"
    coefficients: list[NonNegative] = Field(max_length=MAX_FLOORS, description="N s/m")


class MatrixDamping(Spec):
    type: Literal["matrix"] = "matrix"
    matrix: Matrix = Field(description="N s/m")


Damping = Annotated[Rayleigh | ModalDamping | Dashpots | MatrixDamping, Field(discriminator="type")]


def check_damping(damping: Damping, floors: int, axes: int = 1) -> None:
    if isinstance(damping, Dashpots):
        if axes > 1:
            raise ValueError("dashpots have no direction; give a spatial building's as a matrix")
        check_length("damping.coefficients", len(damping.coefficients), floors, "storey")
    elif isinstance(damping, MatrixDamping):
        check_matrix("damping.matrix", damping.matrix, floors, definite=False, axes=axes)
