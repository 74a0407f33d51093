"""The table of a replay's events: a row for each, of its report's numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estimators.arrays import Array
from estimators.events import STATES
from service.building import Building

_SINGLE = (
    "start",
    "end",
    "severity",
    "peak_ground_acceleration",
    "frequency_before",
    "frequency_during",
    "frequency_lowest",
    "frequency_after",
)
_BY_FLOOR = ("peak_drift_ratio", "peak_drift_ratio_std", "peak_displacement", "peak_acceleration")


def event_table(building: Building, reports: Sequence[dict[str, Any]]) -> dict[str, Array]:
    """`damage_state` is a number from 0, none, to 4, complete. NaN is unknown."""
    structure = building.structure
    axes = (structure.axes,) if structure.axes > 1 else ()
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_SINGLE, ())
    shapes |= {"peak_base_shear": axes} | dict.fromkeys(_BY_FLOOR, (structure.floors, *axes))
    table = {
        name: np.array([report[name] for report in reports], dtype=float).reshape(-1, *shape)
        for name, shape in shapes.items()
    }
    levels = {state: level for level, state in enumerate(STATES)}
    states = [levels.get(report["damage_state"]) for report in reports]
    return table | {"damage_state": np.array(states, dtype=float)}
