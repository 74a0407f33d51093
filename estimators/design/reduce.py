"""A shear model with fewer floors that holds the same energy in its first mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.base import UnsuitableError
from estimators.dynamics import Dynamics
from estimators.spec import ModalDamping, Rayleigh, ShearStructure, Structure


@dataclass(frozen=True, eq=False)
class Reduction:
    structure: ShearStructure
    floors: list[int]  # of the full structure, one for each mass
    owner: Array  # (full floors,): the mass, counted from 1, that stands for each
    load_map: Array  # (masses, full floors): floor loads to those that do the same work
    full_frequencies: Array  # Hz, of the modes that both have
    frequencies: Array

    @property
    def frequency_errors(self) -> Array:
        errors: Array = self.frequencies / self.full_frequencies - 1
        return errors


def reduce(structure: Structure, floors: Sequence[int]) -> Reduction:
    """Put masses on `floors`, which must rise and end at the roof.

    Each mass takes the kinetic energy of the floors nearest to it, and each spring the strain
    energy of the storeys it spans. Raises UnsuitableError if that cannot be done.
    """
    if structure.plan is not None or structure.type == "outline":
        raise UnsuitableError(
            'only a known model of one direction can be reduced: "shear", "matrices" or "modal", '
            "without a plan"
        )
    floors, roof = list(floors), structure.floors
    if not floors or floors != sorted(set(floors)) or floors[0] < 1 or floors[-1] != roof:
        raise UnsuitableError(f"the floors must rise, from 1 or above, and end at the roof, {roof}")
    full, kept = Dynamics.of(structure), np.array(floors) - 1
    shape = full.shapes[:, 0] * np.sign(full.shapes[-1, 0])
    drifts = np.diff(shape[kept], prepend=0)
    if drifts.min() <= 0:
        raise UnsuitableError(
            f"the first mode does not grow on the way up to floor {floors[drifts.argmin()]}, "
            "as that of a shear model must; leave that floor out"
        )
    owner = abs(full.levels[:, None] - full.levels[kept]).round(9).argmin(axis=1)
    span, inertia = np.searchsorted(kept, np.arange(roof)), full.mass @ shape
    # A storey's shear in the first mode is the inertia force above it, whatever carries that.
    strain = full.omega[0] ** 2 * np.cumsum(inertia[::-1])[::-1] * np.diff(shape, prepend=0)
    masses = np.bincount(owner, inertia * shape) / shape[kept] ** 2
    stiffnesses = np.bincount(span, strain) / drifts**2
    if min(masses.min(), stiffnesses.min()) <= 0:
        raise UnsuitableError("these floors give a negative mass or stiffness; choose fewer")
    damping = getattr(structure, "damping", None)
    reduced = ShearStructure(
        masses=masses.tolist(),
        stiffnesses=stiffnesses.tolist(),
        heights=np.diff(full.levels[kept], prepend=0).tolist(),
        damping=damping
        if isinstance(damping, Rayleigh)
        else ModalDamping(ratio=float(full.damping_ratios[0])),
    )
    load_map = (owner == np.arange(len(kept))[:, None]) * shape / shape[kept, None]
    common = min(len(kept), full.modes)
    frequencies = Dynamics.of(reduced).frequencies[:common]
    return Reduction(reduced, floors, owner + 1, load_map, full.frequencies[:common], frequencies)
