"""Mode shapes: from the sensors' own quantities to displacements, and comparing two."""

import numpy as np

from estimators.arrays import Array
from estimators.modes.sensors import Layout
from estimators.modes.stabilisation import Pole
from estimators.modes.uncertainty import real_shape
from estimators.modes.window import Window

_SLOW_LIMIT = 0.3  # cycles from one reading of a slow sensor to its next


def likeness(first: Array, second: Array) -> float:
    """The modal assurance criterion of two real shapes, over the entries that both have."""
    both = np.isfinite(first + second)
    a, b = first[both], second[both]
    return float((a @ b) ** 2 / ((a @ a) * (b @ b) + 1e-300)) if both.any() else 1.0


def displacements(
    parts: Array, pole: Pole, window: Window, rate: float, layout: Layout
) -> tuple[Array, Array] | None:
    """The mode's rms displacement at each column, and its std. None if it is not a building's."""
    columns = window.columns
    gain = np.sqrt(2) * np.linalg.norm(pole.left) * window.scale
    parts = parts * gain / (pole.value * rate) ** layout.orders[columns]
    # Straight lines between a slow sensor's readings pass a frequency with the gain sinc².
    cycles = pole.frequency * rate * layout.intervals[columns]
    parts = parts / np.sinc(np.minimum(cycles, _SLOW_LIMIT)) ** 2
    ground = layout.on_ground[columns]
    if ground.any():
        base, parts = parts[:, ground], parts[:, ~ground]
        parts = parts - base @ layout.carried(columns[~ground], columns[ground]).T
        # A resonance amplifies the ground's motion some 1/2ζ times, 5 at the least.
        if abs(base.sum(axis=0)).max() > 0.3 * abs(parts.sum(axis=0)).max():
            return None
    values, errors = real_shape(parts)
    seen = abs(values) > 2 * errors
    cycles = cycles[~ground]
    seen &= cycles < _SLOW_LIMIT
    # What slow sensors alone show may be a faster mode, aliased.
    fastest = cycles == cycles.min()
    if not (seen & fastest & (fastest.all() | (abs(values) > 5 * errors))).any():
        return None
    known = (errors < 0.4 * abs(values[seen]).max()) & (cycles < _SLOW_LIMIT)
    known &= errors < max(0.05 * abs(values[seen]).max(), 10 * np.median(errors[seen]))
    if not (known & seen).any():
        return None
    shape, std = np.full((2, len(layout.orders)), np.nan)
    shape[columns[~ground][known]], std[columns[~ground][known]] = values[known], errors[known]
    return shape, std
