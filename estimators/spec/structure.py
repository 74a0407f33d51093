"""The three ways to describe a structure. Lists run from the bottom up, in SI units."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from estimators.spec.common import (
    MAX_FLOORS,
    Matrix,
    PerFloor,
    Ratio,
    Spec,
    check_length,
    check_matrix,
)
from estimators.spec.damping import Damping, check_damping


class _Storeys(Spec):
    heights: PerFloor = Field(description="Height of each storey, m")

    @property
    def floors(self) -> int:
        return len(self.heights)


class ShearStructure(_Storeys):
    """Rigid floors joined by storey springs."""

    type: Literal["shear"] = "shear"
    masses: PerFloor = Field(description="kg")
    stiffnesses: PerFloor = Field(description="N/m")
    damping: Damping

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_length("stiffnesses", len(self.stiffnesses), len(self.masses), "mass")
        check_length("heights", self.floors, len(self.masses), "mass")
        check_damping(self.damping, self.floors)
        for name, values in (("masses", self.masses), ("stiffnesses", self.stiffnesses)):
            if max(values) > 1e6 * min(values):
                raise ValueError(f"{name} differ more than a million times; check their units")
        return self


class MatrixStructure(_Storeys):
    """Any linear structure, condensed to one horizontal displacement a floor."""

    type: Literal["matrices"] = "matrices"
    mass_matrix: Matrix = Field(description="kg")
    stiffness_matrix: Matrix = Field(description="N/m")
    damping: Damping

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_matrix("mass_matrix", self.mass_matrix, self.floors, definite=True)
        check_matrix("stiffness_matrix", self.stiffness_matrix, self.floors, definite=True)
        check_damping(self.damping, self.floors)
        return self


class ModalStructure(_Storeys):
    """A structure known by its lowest modes. The shapes may have any scale."""

    type: Literal["modal"] = "modal"
    masses: PerFloor = Field(description="kg")
    frequencies: PerFloor = Field(description="Hz, rising")
    damping_ratios: list[Ratio] = Field(max_length=MAX_FLOORS)
    mode_shapes: Matrix = Field(description="One list a mode, with a value for each floor")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        modes = len(self.frequencies)
        check_length("heights", self.floors, len(self.masses), "mass")
        check_length("damping_ratios", len(self.damping_ratios), modes, "frequency")
        check_length("mode_shapes", len(self.mode_shapes), modes, "frequency")
        for number, shape in enumerate(self.mode_shapes, 1):
            check_length(f"mode shape {number}", len(shape), self.floors)
        if self.frequencies != sorted(self.frequencies):
            raise ValueError("frequencies must rise: list the modes from the lowest up")
        shapes = np.array(self.mode_shapes)
        peaks = abs(shapes).max(axis=1, keepdims=True)
        if peaks.min() < 1e-30 or np.linalg.matrix_rank(shapes / peaks, tol=1e-6) < modes:
            raise ValueError("mode_shapes must be independent: none zero, none a mix of the others")
        return self


Structure = Annotated[
    ShearStructure | MatrixStructure | ModalStructure, Field(discriminator="type")
]
