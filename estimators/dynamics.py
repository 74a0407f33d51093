"""A linear structure in modal coordinates: the one form every method starts from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from estimators.arrays import Array, drift_matrix, symmetric
from estimators.geometry import ground_influence, lumped_masses
from estimators.geometry import sensor_rows as sensor_rows
from estimators.outline import ASSUMED_DAMPING_RATIO, outline_masses, outline_model

if TYPE_CHECKING:
    from estimators.spec import Damping, Sensor, Structure


@dataclass(frozen=True, eq=False)
class Dynamics:
    """q'' + damping q' + omega² q = shapesᵀ load - participation a_ground, with x = shapes q.

    `estimators.geometry` gives the order of the degrees of freedom (dofs) in x.
    """

    mass: Array  # (dofs, dofs)
    omega: Array  # (modes,), rad/s, rising
    shapes: Array  # (dofs, modes), each of unit modal mass
    damping: Array  # (modes, modes), 1/s; diagonal when the damping is classical
    heights: Array  # (floors,), of each storey

    @classmethod
    def of(cls, structure: Structure, sample_rate: float = np.inf) -> Dynamics:
        """`sample_rate` only bounds the frequency that is assumed for an outline."""
        heights = np.array(structure.heights)
        if structure.type == "outline":
            mass, model = np.diag(outline_masses(structure)), outline_model(structure, sample_rate)
            omega, shapes = solve_modes(mass, model.matrix(np.zeros(model.size)))
            return cls(mass, omega, shapes, np.diag(2 * ASSUMED_DAMPING_RATIO * omega), heights)
        if structure.type == "modal":
            mass = np.diag(lumped_masses(structure.masses, structure.floors, structure.plan))
            shapes = np.array(structure.mode_shapes).T
            shapes = shapes / np.sqrt(np.diag(shapes.T @ mass @ shapes))
            omega = 2 * np.pi * np.array(structure.frequencies)
            return cls(mass, omega, shapes, np.diag(2 * omega * structure.damping_ratios), heights)
        if structure.type == "shear":
            mass = np.diag(structure.masses)
            stiffness = storey_matrix(np.array(structure.stiffnesses))
        else:
            mass = symmetric(np.array(structure.mass_matrix))
            stiffness = symmetric(np.array(structure.stiffness_matrix))
        omega, shapes = solve_modes(mass, stiffness)
        return cls(mass, omega, shapes, modal_damping(structure.damping, omega, shapes), heights)

    @property
    def floors(self) -> int:
        return len(self.heights)

    @property
    def axes(self) -> int:
        return len(self.mass) // len(self.heights)

    @property
    def modes(self) -> int:
        return len(self.omega)

    @property
    def levels(self) -> Array:
        """Height of each floor above the ground."""
        return np.cumsum(self.heights)

    @property
    def frequencies(self) -> Array:
        return self.omega / (2 * np.pi)

    @property
    def damping_ratios(self) -> Array:
        ratios: Array = self.damping.diagonal() / (2 * self.omega)
        return ratios

    @property
    def participation(self) -> Array:
        """(modes,): how strongly ground acceleration along x drives each mode."""
        return self.participations[:, 0]

    @property
    def participations(self) -> Array:
        """(modes, 1 or 2): the same along x, and in a spatial building along y."""
        factors: Array = self.shapes.T @ (self.mass @ ground_influence(self.floors, self.axes))
        return factors

    def lowest(self, modes: int) -> Dynamics:
        """The same structure with only its lowest modes."""
        return replace(
            self,
            omega=self.omega[:modes],
            shapes=self.shapes[:, :modes],
            damping=self.damping[:modes, :modes],
        )

    def reordered(self, order: Array) -> Dynamics:
        """The same structure with its modes in another order."""
        damping = self.damping[order][:, order]
        return replace(self, omega=self.omega[order], shapes=self.shapes[:, order], damping=damping)

    def matrices(self) -> tuple[Array, Array, Array]:
        """Mass, damping and stiffness by floor. The last two are singular if modes are missing."""
        back = self.mass @ self.shapes
        return self.mass, back @ self.damping @ back.T, (back * self.omega**2) @ back.T

    def state_matrix(self) -> Array:
        """A of z' = A z, for z = [q, q']."""
        upper = np.eye(self.modes, 2 * self.modes, self.modes)
        return np.vstack([upper, -np.hstack([np.diag(self.omega**2), self.damping])])


def storey_matrix(coefficients: Array) -> Array:
    """The floor matrix of a spring or a dashpot across each storey."""
    drift = drift_matrix(len(coefficients))
    matrix: Array = (drift.T * coefficients) @ drift
    return matrix


def solve_modes(mass: Array, stiffness: Array) -> tuple[Array, Array]:
    """Circular frequencies, and shapes of unit modal mass whose first floor moves forwards."""
    # For a small building, the wrapper of `eigh` takes longer than the solution.
    matrices = np.asarray_chkfinite(stiffness), np.asarray_chkfinite(mass)
    squares, shapes, failed = scipy.linalg.lapack.dsygvd(*matrices)
    if failed:
        squares, shapes = scipy.linalg.eigh(stiffness, mass)  # says what is wrong
    return np.sqrt(np.maximum(squares, 1e-30)), shapes * np.where(shapes[0] < 0, -1, 1)


def modal_damping(damping: Damping, omega: Array, shapes: Array) -> Array:
    if damping.type == "rayleigh":
        return np.diag(damping.alpha + damping.beta * omega**2)
    if damping.type == "modal":
        return np.diag(2 * damping.ratio * omega)
    if damping.type == "dashpots":
        return symmetric(shapes.T @ storey_matrix(np.array(damping.coefficients)) @ shapes)
    return symmetric(shapes.T @ np.array(damping.matrix) @ shapes)


def derivative_orders(sensors: Sequence[Sensor]) -> Array:
    """(sensors,): how many times each sensor differentiates displacement."""
    orders = {"displacement": 0, "drift": 0, "tilt": 0, "velocity": 1, "acceleration": 2}
    return np.array([orders[sensor.quantity] for sensor in sensors], dtype=np.int64)
