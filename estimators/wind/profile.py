"""How wind is spread over a building's height, and what a unit of it does at rest."""

import numpy as np

from estimators.arrays import Array
from estimators.dynamics import Dynamics
from estimators.latent.model.loads import PROFILE_EXPONENT
from estimators.results import output_matrix
from estimators.spec import Setup

AIR_DENSITY = 1.23  # kg/m³


class Profile:
    """Floor j bears c ½ρ U_j² h_j, where h_j is its share of the facade and c a drag width.

    Gusts are equally strong at all heights, so their load goes with U_j and the mean with U_j².
    Arrays are by floor, and for a square of 1 m²/s² at the `reference` height and a c of 1 m.
    """

    def __init__(self, setup: Setup, reference: float) -> None:
        heights, levels = setup.dynamics.heights, setup.dynamics.levels
        self.height, self.axes = float(levels[-1]), setup.structure.axes
        loaded = np.isin(np.arange(1, len(levels) + 1), setup.loaded_floors)
        exposed = loaded * (heights + np.r_[heights[1:], heights[-1]]) / 2
        speed = (levels / reference) ** PROFILE_EXPONENT
        self.mean: Array = AIR_DENSITY / 2 * exposed * speed**2
        self.gusts: Array = AIR_DENSITY / 2 * exposed * speed
        # Eddies are carried at the local speed. In building heights from the reference, ∫ dz / U.
        travel = ((levels / reference) ** (1 - PROFILE_EXPONENT) - 1) / (1 - PROFILE_EXPONENT)
        self.places: Array = travel * reference / self.height

    def by_axis(self, pattern: Array) -> Array:
        """(dofs, axes)"""
        return np.kron(pattern[:, None], np.eye(self.axes))

    def following(self, dynamics: Dynamics) -> Array:
        """(3, axes, table width): the estimates for a unit of s, s' and s''.

        The sway x = K⁻¹ p s under the mean's pattern p, with a total of 1, takes the load
        p s + M K⁻¹ p s''. The damping's part is left to the filter.
        """
        load = self.by_axis(self.mean / self.mean.sum())
        sway, none = flexibility(dynamics) @ load, 0 * load
        parts = [
            (load, sway, none, none),
            (none, none, sway, none),
            (dynamics.mass @ sway, none, none, sway),
        ]
        return np.array([output_matrix(*part, dynamics.levels).T for part in parts])


def flexibility(dynamics: Dynamics, omega: float = 0.0) -> Array:
    """(dofs, dofs), at a circular frequency well below the first."""
    found: Array = (dynamics.shapes / (dynamics.omega**2 - omega**2)) @ dynamics.shapes.T
    return found


def combine(amounts: Array, rows: Array) -> Array:
    """amounts @ rows, rounded alike for any number of rows of `amounts`."""
    total: Array = amounts[:, :1] * rows[0]
    for column in range(1, len(rows)):
        total += amounts[:, column, None] * rows[column]
    return total
