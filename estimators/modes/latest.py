"""A mode as the latest rows of a window show it, which no earlier analysis has seen.

Successive windows overlap, so their estimates are not independent. Each is a sum over the parts
of its window, though (see `uncertainty`), and the sum over the new parts alone is.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.modes.uncertainty import PARTS

# With less of the time's due share of the motion, the pole belongs to the earlier rows.
_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Latest:
    span: float  # the new rows' share of the window
    share: float  # their share of the mode's motion, and so of the information on it
    shift: float  # their frequency over the window's, less 1
    shapes: Array  # (PARTS, sensors): shares that sum to their shape, and scatter as the window's


def latest(span: float, share: Array, shift: Array, shapes: Array) -> Latest | None:
    """From one pole's columns of a `Scatter`. None if the mode was hardly moving."""
    weight = np.clip(np.arange(1, PARTS + 1) - PARTS * (1 - span), 0, 1)
    part = float(weight @ share)
    if part <= _LEAST_SHARE * span or span <= 0:
        return None
    moved = shapes + (weight @ shapes / part - shapes.sum(axis=0)) * share[:, None]
    return Latest(span, min(part, 1), float(weight @ shift.imag) / part, moved)
