"""Drift and acceleration at the worst corner of a spatial building's plan.

The corner (x, y) of a floor that moves by [u_x, u_y, θ] moves by (u_x - y θ, u_y + x θ).
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.geometry import AXES


class Place(NamedTuple):
    direction: str  # "x" or "y": that of the larger component
    corner: list[float]  # [x, y] from the plan's centre, m


@compiled
def at_worst_corner(
    values: Array, std: Array, floors: int, drift: int, acceleration: int, half_plan: Array
) -> tuple[Array, Array]:
    """(samples, 2 floors) sizes and their stds: drift by storey, then acceleration by floor.

    `drift` and `acceleration` are those fields' first columns in the estimates. Drift is the larger
    of x and y, and acceleration is their resultant. One corner is the worst for both at once,
    since the sign of y decides the one and the sign of x the other. The stds are the largest that
    any correlation of sway and twist could give.
    """
    sizes, stds = np.empty((len(values), 2 * floors)), np.empty((len(values), 2 * floors))
    for row in range(len(values)):
        for out in range(2 * floors):
            at = drift + 3 * out if out < floors else acceleration + 3 * (out - floors)
            x = abs(values[row, at]) + half_plan[1] * abs(values[row, at + 2])
            y = abs(values[row, at + 1]) + half_plan[0] * abs(values[row, at + 2])
            x_std = std[row, at] + half_plan[1] * std[row, at + 2]
            y_std = std[row, at + 1] + half_plan[0] * std[row, at + 2]
            if out < floors:
                sizes[row, out], stds[row, out] = (x, x_std) if x >= y else (y, y_std)
            else:
                sizes[row, out] = size = np.sqrt(x**2 + y**2)
                stds[row, out] = (x * x_std + y * y_std) / size if size else max(x_std, y_std)
    return sizes, stds


def worst_place(motion: Array, corners: Array) -> Place:
    """For one floor's or storey's [x, y, rotation], among the (4, 2) corners."""
    moved = abs(motion[:2] + motion[2] * corners[:, ::-1] * [-1, 1])
    worst = int(moved.sum(axis=1).argmax())
    return Place(AXES[int(moved[worst].argmax())], corners[worst].tolist())
