"""Where sensors and corners lie among a building's degrees of freedom.

A planar building has one degree of freedom a floor. A spatial one has three, in the order
[x, y, rotation], floor after floor. The rotation θ is counter-clockwise about the plan's centre,
so the point (x, y) of a floor moves by (u_x - y θ, u_y + x θ).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from estimators.arrays import Array

if TYPE_CHECKING:
    from estimators.spec import Sensor, Setup

AXES = ("x", "y", "rotation")
GRAVITY = 9.80665  # m/s²


def sensor_axes(sensors: Sequence[Sensor], axes: int = 1) -> Array:
    """(sensors, axes): what each sensor reads of its own floor. Zero if vertical or a tiltmeter."""
    rows = np.zeros((len(sensors), axes))
    for row, sensor in zip(rows, sensors, strict=True):
        if sensor.angle is None:
            continue
        if axes == 1:
            row[:] = 1
        else:
            x, y = sensor.position or (0, 0)
            # Rounded, so that a sensor along one axis reads exactly nothing of the other.
            cos, sin = np.round([np.cos(sensor.angle), np.sin(sensor.angle)], 15)
            row[:] = cos, sin, x * sin - y * cos
    return rows


def sensor_rows(sensors: Sequence[Sensor], floors: int, axes: int = 1) -> Array:
    """(sensors, floors * axes): what each sensor reads. A ground sensor's row is zero."""
    rows = np.zeros((len(sensors), floors + 1, axes))
    for row, sensor, reading in zip(rows, sensors, sensor_axes(sensors, axes), strict=True):
        row[sensor.floor] = reading
        if sensor.quantity == "drift":
            row[sensor.floor - 1] = -reading
    return rows[:, 1:].reshape(len(sensors), floors * axes)


def tilt_rows(setup: Setup) -> tuple[Array, Array]:
    """Each (tiltmeters, floors * axes): its storey's drift ratio, and its floor's motion."""
    structure, sensors = setup.structure, [setup.sensors[column] for column in setup.tiltmeters]
    drift, sway = (
        sensor_rows(
            [s.model_copy(update={"quantity": quantity}) for s in sensors],
            structure.floors,
            structure.axes,
        )
        for quantity in ("drift", "displacement")
    )
    return drift / np.array([structure.heights[s.floor - 1] for s in sensors])[:, None], sway


def ground_influence(floors: int, axes: int = 1) -> Array:
    """(floors * axes, 1 or 2): how the floors follow the ground's sliding along x, and y."""
    return np.tile(np.eye(axes, min(axes, 2)), (floors, 1))


def corners(plan: Sequence[float]) -> Array:
    """(4, 2): the plan's corners, counter-clockwise from that of positive x and y."""
    positions: Array = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * np.array(plan) / 2
    return positions


def radius_of_gyration(plan: Sequence[float]) -> float:
    """Of a uniform rectangular floor, in metres."""
    return float(np.hypot(plan[0], plan[1]) / np.sqrt(12))


def lumped_masses(masses: Sequence[float], floors: int, plan: Sequence[float] | None) -> Array:
    """The mass matrix's diagonal, from a mass for each floor or for each degree of freedom."""
    if plan is None or len(masses) == 3 * floors:
        return np.array(masses, dtype=np.float64)
    return np.outer(masses, [1, 1, radius_of_gyration(plan) ** 2]).ravel()
