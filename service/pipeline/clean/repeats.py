"""Runs of equal values: a stuck sensor, one at the end of its range, or just a quiet one.

A run is judged against how far the signal was moving before it, in units of the channel's
resolution, so a coarsely quantised channel in calm air is left alone.
"""

import numpy as np

from estimators.compiled import compiled
from service.pipeline.clean.layout import Record

_LIVELY = 3.0  # resolutions a sample: such a signal does not stand still for seconds
_BRISK = 20.0  # nor such a one for three samples


@compiled
def is_flat(c: Record, x: float, timing: Record, row: float) -> bool:
    """Whether a sample is stuck or clipped."""
    if x == c.previous:
        if not c.repeats:
            c.pace = np.sqrt(c.recent_error) / c.resolution
        c.repeats += 1
    else:
        _end_run(c, abs(x - c.previous), timing, row)
        c.previous = x
        if x > c.upper_rail:
            c.upper_rail = np.nan
        if x < c.lower_rail:
            c.lower_rail = np.nan
    if x == c.upper_rail or x == c.lower_rail:
        c.clipped += 1
        c.clipping_until = row + timing.linger
        return True
    if not c.repeats:
        return False
    if not c.frozen and _is_frozen(c, timing):
        c.frozen = 1
        c.stuck += c.masked_repeats
        c.masked_repeats = 0
    if c.frozen:
        c.stuck += 1
        return True
    if c.pace * c.repeats**2 > 4 * _BRISK and c.pace > 8 and c.repeats > 1 + 2 * c.usual_repeats:
        c.masked_repeats += 1
        return True
    return False


@compiled
def _is_frozen(c: Record, timing: Record) -> bool:
    if c.repeats < timing.stuck or c.repeats < 4 * c.usual_repeats:
        return False
    resolution = c.resolution if np.isfinite(c.resolution) else 0.0
    left_behind = c.repeats >= 3 * timing.stuck and c.expected > 5 * resolution
    return bool(c.pace > _LIVELY or left_behind)


@compiled
def _end_run(c: Record, change: float, timing: Record, row: float) -> None:
    if change < c.resolution:
        c.resolution = change
    c.usual_repeats -= c.usual_repeats / timing.memory
    if not c.repeats:
        return
    if c.masked_repeats and (c.previous == c.high or c.previous == c.low):
        # A flat top that the signal came back from: the end of the sensor's range.
        if c.previous == c.high:
            c.upper_rail = c.previous
        else:
            c.lower_rail = c.previous
        c.clipped += c.masked_repeats
        c.clipping_until = row + timing.linger
    elif not c.frozen and c.previous != c.upper_rail and c.previous != c.lower_rail:
        c.stuck += c.masked_repeats
        c.usual_repeats = max(c.usual_repeats, c.repeats)
    c.repeats = c.masked_repeats = c.frozen = 0
