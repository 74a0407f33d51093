"""Fields that follow from any method's estimates by statics and geometry alone.

Estimates hold each number's own standard deviation and no correlations. So those given here rest
on an assumed correlation, which is chosen to err mostly on the wide side.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from estimators.arrays import Array
from estimators.results import Estimates

if TYPE_CHECKING:
    from estimators.spec import Setup

DERIVED_FIELDS = tuple(
    name + suffix
    for name in ("storey_shear", "base_moment", "corner_drift")
    for suffix in ("", "_std")
)


@dataclass(frozen=True, eq=False)
class Massing:
    """A building's masses and sizes: all that the derived fields need of it."""

    mass: Array  # (dofs,) where the mass matrix is diagonal, and otherwise (dofs, dofs)
    heights: Array  # (floors,), of each storey
    plan: Array  # (2,); empty in a planar building

    @classmethod
    def of(cls, setup: Setup) -> Massing:
        mass, structure = setup.dynamics.mass, setup.structure
        if np.count_nonzero(mass) == len(mass):
            mass = mass.diagonal().copy()
        return cls(mass, np.array(structure.heights), np.array(structure.plan or (), dtype=float))


def derive(estimates: Estimates, massing: Massing, names: Iterable[str]) -> dict[str, Array]:
    """The named ones of DERIVED_FIELDS."""
    return {name: _FUNCTIONS[name](estimates, massing) for name in names}


def field_shape(name: str, floors: int, axes: int) -> tuple[int, ...]:
    """Of one sample of a derived field."""
    if name.startswith("corner_drift"):
        return floors, 2
    last = (axes,) if axes > 1 else ()
    return last if name.startswith("base_moment") else (floors, *last)


def storey_shear(estimates: Estimates, massing: Massing) -> Array:
    """V_i = Σ_{j ≥ i} (load_j - (M a)_j): what storey i carries, its dampers included.

    (samples, storeys), or (samples, storeys, 3) with the storey's torque last.
    """
    return _from_above(estimates["load"] - _times(massing.mass, estimates["acceleration"]))


def base_moment(estimates: Estimates, massing: Massing) -> Array:
    """Σ_i h_i V_i: (samples,), or (samples, 3) from the x forces, the y forces and the torques."""
    return _about_base(storey_shear(estimates, massing), massing.heights)


def storey_shear_std(estimates: Estimates, massing: Massing) -> Array:
    """The larger of two errors: that of the loads above a storey, and that of the inertia.

    They do not add up, because a load that is missed is missed in the acceleration too, and the
    two errors then cancel. The inertia's errors are summed as if they were alike on all floors.
    """
    std: Array = np.maximum(_load_above_std(estimates), _inertia_above_std(estimates, massing))
    return std


def base_moment_std(estimates: Estimates, massing: Massing) -> Array:
    inertia = _about_base(_inertia_above_std(estimates, massing), massing.heights)
    std: Array = np.maximum(estimates["overturning_moment_std"], inertia)
    return std


def corner_drift(estimates: Estimates, massing: Massing) -> Array:
    """(samples, storeys, 2): the drift's size along x and along y, each at its worst corner.

    On a plan of a by b, that is |d_x| + |d_θ| b / 2 and |d_y| + |d_θ| a / 2.
    """
    return _at_corner(abs(estimates["drift"]), massing)


def corner_drift_std(estimates: Estimates, massing: Massing) -> Array:
    """The largest that any correlation of sway and twist could give."""
    return _at_corner(estimates["drift_std"], massing)


def _load_above_std(estimates: Estimates) -> Array:
    """Of S_i = Σ_{j ≥ i} load_j, given each load's variance w_j and that of their total, T².

    Independent errors that are tied to a given total form a Brownian bridge. With
    A_i = Σ_{j ≥ i} w_j and s = A_i / A_1, var S_i = s² T² + (1 - s) A_i.
    """
    each, total = estimates["load_std"], estimates["base_shear_std"][:, None]
    above = _from_above(each**2)
    share = np.divide(above, above[:, :1], out=np.zeros_like(above), where=above[:, :1] > 0)
    std = np.sqrt((share * total) ** 2 + (1 - share) * above)
    # Whatever the correlation, the triangle inequality holds. It is exact at the top.
    most = _from_above(each)
    bounded: Array = np.clip(std, 2 * each - most, most)
    bounded[:, :1] = total
    return bounded


def _inertia_above_std(estimates: Estimates, massing: Massing) -> Array:
    return _from_above(_times(abs(massing.mass), estimates["acceleration_std"]))


def _times(mass: Array, by_floor: Array) -> Array:
    flat = by_floor.reshape(len(by_floor), len(mass))
    product: Array = flat * mass if mass.ndim == 1 else flat @ mass
    return product.reshape(by_floor.shape)


def _from_above(by_floor: Array) -> Array:
    return by_floor[:, ::-1].cumsum(axis=1)[:, ::-1]


def _about_base(by_storey: Array, heights: Array) -> Array:
    moment: Array = np.einsum("ij...,j->i...", by_storey, heights)
    if by_storey.ndim == 3:
        moment[:, 2] = by_storey[:, 0, 2]
    return moment


def _at_corner(sizes: Array, massing: Massing) -> Array:
    if not len(massing.plan):
        raise ValueError("corner_drift needs a spatial building; give the structure a plan")
    corner: Array = sizes[..., :2] + sizes[..., 2:] * massing.plan[::-1] / 2
    return corner


_FUNCTIONS = {
    "storey_shear": storey_shear,
    "storey_shear_std": storey_shear_std,
    "base_moment": base_moment,
    "base_moment_std": base_moment_std,
    "corner_drift": corner_drift,
    "corner_drift_std": corner_drift_std,
}
