"""A linear structure in modal coordinates: the one form every method starts from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from estimators.arrays import Array, drift_matrix, symmetric

if TYPE_CHECKING:
    from estimators.spec import Damping, Sensor, Structure


@dataclass(frozen=True, eq=False)
class Dynamics:
    """q'' + damping q' + omega² q = shapesᵀ load - participation a_ground, with x = shapes q."""

    mass: Array  # (floors, floors)
    omega: Array  # (modes,), rad/s, rising
    shapes: Array  # (floors, modes), each of unit modal mass
    damping: Array  # (modes, modes), 1/s; diagonal when the damping is classical
    heights: Array  # (floors,), of each storey

    @classmethod
    def of(cls, structure: Structure) -> Dynamics:
        heights = np.array(structure.heights)
        if structure.type == "modal":
            mass, shapes = np.diag(structure.masses), np.array(structure.mode_shapes).T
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
        """(modes,): how strongly ground acceleration drives each mode."""
        factors: Array = self.shapes.T @ self.mass.sum(axis=1)
        return factors

    def lowest(self, modes: int) -> Dynamics:
        """The same structure with only its lowest modes."""
        return replace(
            self,
            omega=self.omega[:modes],
            shapes=self.shapes[:, :modes],
            damping=self.damping[:modes, :modes],
        )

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


def sensor_rows(sensors: Sequence[Sensor], floors: int) -> Array:
    """(sensors, floors): the floors that each sensor reads. A ground sensor's row is zero."""
    rows = np.zeros((len(sensors), floors + 1))
    for row, sensor in zip(rows, sensors, strict=True):
        row[sensor.floor] = 1
        if sensor.quantity == "drift":
            row[sensor.floor - 1] = -1
    return rows[:, 1:]


def derivative_orders(sensors: Sequence[Sensor]) -> Array:
    """(sensors,): how many times each sensor differentiates displacement."""
    orders = {"displacement": 0, "drift": 0, "velocity": 1, "acceleration": 2}
    return np.array([orders[sensor.quantity] for sensor in sensors], dtype=np.int64)
