"""What is assumed of a building that is described only by its outline."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from estimators.arrays import Array
from estimators.geometry import lumped_masses
from estimators.wall_frame import WallFrame

if TYPE_CHECKING:
    from estimators.spec import OutlineStructure

ASSUMED_DAMPING_RATIO = 0.02
ASSUMED_DENSITY = 300.0  # kg/m³ of the building's volume: about a tonne for each m² of floor
ASSUMED_AREA = 600.0  # m² a floor, where there is no plan
_FREQUENCY_TIMES_HEIGHT = 46.0  # Hz m: Eurocode 1, part 1-4, equation F.2
_LEAST_SAMPLES_A_PERIOD = 8  # nobody samples a building's first mode more coarsely by choice


def outline_masses(structure: OutlineStructure) -> Array:
    """The mass matrix's diagonal, as given or assumed."""
    masses = structure.masses
    if masses is None:
        heights = np.array(structure.heights)
        # Half of a storey's mass is its slab. The rest is shared by the floors at its two ends.
        carried = heights.mean() / 2 + (heights + np.r_[heights[1:], 0]) / 4
        area = ASSUMED_AREA if structure.plan is None else np.prod(structure.plan)
        masses = (ASSUMED_DENSITY * area * carried).tolist()
    return lumped_masses(masses, structure.floors, structure.plan)


def outline_model(structure: OutlineStructure, sample_rate: float = np.inf) -> WallFrame:
    usual = _FREQUENCY_TIMES_HEIGHT / sum(structure.heights)
    frequency = structure.frequency or min(usual, sample_rate / _LEAST_SAMPLES_A_PERIOD)
    return WallFrame(np.array(structure.heights), outline_masses(structure), frequency)
