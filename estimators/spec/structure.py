"""The four ways to describe a structure. Lists run from the bottom up, in SI units."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from estimators.spec.common import (
    MAX_DOFS,
    Matrix,
    PerDof,
    PerFloor,
    Positive,
    Ratio,
    Spec,
    check_length,
    check_matrix,
)
from estimators.spec.damping import Damping, check_damping


class _Storeys(Spec):
    heights: PerFloor = Field(description="Height of each storey, m")
    plan: list[Annotated[float, Field(ge=1e-3, le=2000)]] | None = Field(
        None,
        min_length=2,
        max_length=2,
        description="Size along x and y, m. With it, floors move in x and y and rotate",
    )

    @property
    def floors(self) -> int:
        return len(self.heights)

    @property
    def axes(self) -> int:
        """Degrees of freedom a floor: 1 in a planar building, 3 in a spatial one."""
        return 1 if self.plan is None else 3

    def _check_masses(self, masses: list[float]) -> None:
        """A spatial building may give [mass, mass, moment of inertia] for each floor."""
        if len(masses) != self.floors * self.axes:
            check_length("heights", self.floors, len(masses), "mass")


class OutlineStructure(_Storeys):
    """Only the building's size. Its stiffness and damping come from the data."""

    type: Literal["outline"] = "outline"
    masses: PerDof | None = Field(None, description="kg; assumed when absent")
    frequency: Positive | None = Field(
        None, description="A guess of the first one, Hz; 46 over the height when absent"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_spread("heights", self.heights, 1000)
        if self.masses is not None:
            self._check_masses(self.masses)
            _check_spread("masses", self.masses[:: len(self.masses) // self.floors], 1_000_000)
        return self


class ShearStructure(_Storeys):
    """Rigid floors joined by storey springs."""

    type: Literal["shear"] = "shear"
    masses: PerFloor = Field(description="kg")
    stiffnesses: PerFloor = Field(description="N/m")
    damping: Damping

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.plan is not None:
            raise ValueError(
                "a shear structure has one direction, so it takes no plan; describe a spatial "
                'building with the type "outline", "matrices" or "modal"'
            )
        check_length("stiffnesses", len(self.stiffnesses), len(self.masses), "mass")
        check_length("heights", self.floors, len(self.masses), "mass")
        check_damping(self.damping, self.floors)
        for name, values in (("masses", self.masses), ("stiffnesses", self.stiffnesses)):
            if max(values) > 1e6 * min(values):
                raise ValueError(f"{name} differ more than a million times; check their units")
        return self


class MatrixStructure(_Storeys):
    """Any linear structure, condensed to its floors' degrees of freedom."""

    type: Literal["matrices"] = "matrices"
    mass_matrix: Matrix = Field(description="kg")
    stiffness_matrix: Matrix = Field(description="N/m")
    damping: Damping

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_matrix("mass_matrix", self.mass_matrix, self.floors, definite=True, axes=self.axes)
        check_matrix(
            "stiffness_matrix", self.stiffness_matrix, self.floors, definite=True, axes=self.axes
        )
        check_damping(self.damping, self.floors, self.axes)
        return self


class ModalStructure(_Storeys):
    """A structure known by its lowest modes. The shapes may have any scale."""

    type: Literal["modal"] = "modal"
    masses: PerDof = Field(description="kg")
    frequencies: list[Positive] = Field(min_length=1, max_length=MAX_DOFS, description="Hz, rising")
    damping_ratios: list[Ratio] = Field(max_length=MAX_DOFS)
    mode_shapes: Matrix = Field(
        description="One list a mode, with a value for each floor, or with a plan three"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        modes = len(self.frequencies)
        self._check_masses(self.masses)
        check_length("damping_ratios", len(self.damping_ratios), modes, "frequency")
        check_length("mode_shapes", len(self.mode_shapes), modes, "frequency")
        each = "floor" if self.plan is None else "floor's x, y and rotation"
        for number, shape in enumerate(self.mode_shapes, 1):
            check_length(f"mode shape {number}", len(shape), self.floors * self.axes, each)
        if self.frequencies != sorted(self.frequencies):
            raise ValueError("frequencies must rise: list the modes from the lowest up")
        shapes = np.array(self.mode_shapes)
        peaks = abs(shapes).max(axis=1, keepdims=True)
        if peaks.min() < 1e-30 or np.linalg.matrix_rank(shapes / peaks, tol=1e-6) < modes:
            raise ValueError("mode_shapes must be independent: none zero, none a mix of the others")
        return self


def _check_spread(name: str, values: list[float], most: int) -> None:
    if max(values) > most * min(values):
        raise ValueError(f"{name} differ more than {most:,} times; check their units")


Structure = Annotated[
    ShearStructure | MatrixStructure | ModalStructure | OutlineStructure,
    Field(discriminator="type"),
]
