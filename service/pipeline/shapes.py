"""The whole building's shape in each tracked mode, taken from the model's mode that matches it."""

from collections.abc import Sequence

import numpy as np

from estimators import Sensor
from estimators.arrays import Array
from estimators.dynamics import Dynamics
from estimators.geometry import sensor_rows
from estimators.modes import Mode

# The usual limits for pairing a model's mode with a measured one. They decide only what is drawn.
_LEAST_MAC = 0.8
_MOST_FREQUENCY_ERROR = 0.1


def building_shapes(
    modes: Sequence[Mode], dynamics: Dynamics, sensors: Sequence[Sensor]
) -> list[Array | None]:
    """For each mode (floors,) or (floors, 3), scaled to its `shape`. None where nothing matches.

    MAC = (a · b)² / (|a|² |b|²), over the sensors that the measured shape has.
    """
    read = sensor_rows(sensors, dynamics.floors, dynamics.axes) @ dynamics.shapes
    pairs = []
    for index, mode in enumerate(modes):
        used = np.isfinite(mode.shape)
        measured, modelled = mode.shape[used], read[used]
        overlap, size = measured @ modelled, (modelled**2).sum(axis=0)
        scale = np.divide(overlap, size, out=np.zeros_like(size), where=size > 0)
        mac = scale * overlap / (measured @ measured or 1)
        error = abs(dynamics.frequencies / mode.frequency - 1)
        for match in np.flatnonzero((mac >= _LEAST_MAC) & (error <= _MOST_FREQUENCY_ERROR)):
            pairs.append((1 - mac[match] + error[match], index, match, scale[match]))
    shapes: list[Array | None] = [None] * len(modes)
    taken = set()
    for _, index, match, factor in sorted(pairs):
        if shapes[index] is None and match not in taken:
            taken.add(match)
            shape = factor * dynamics.shapes[:, match]
            shapes[index] = shape.reshape(-1, dynamics.axes) if dynamics.axes > 1 else shape
    return shapes
