"""Offsets of acceleration and velocity channels, whose true mean is zero.

Nothing is subtracted until the mean is larger than true motion could have made it, so clean
samples pass unchanged. An estimator that finds constant offsets itself is spared only what it
cannot model: gravity, steps and drift.
"""

import numpy as np

from estimators.compiled import compiled, inlined
from service.pipeline.clean.layout import Record

_GRAVITY_SIZED = 2.0  # m/s² or m/s in the very first sample


@inlined
def without_offset(c: Record, x: float, sensor: Record, timing: Record, scene: Record) -> float:
    if c.count == 1 and c.removed and abs(x - c.removed) > _GRAVITY_SIZED:
        c.count = c.removed = c.removing = c.window_count = 0  # the first sample was a spike
    if not c.count:
        c.settled = x
        if abs(x) > _GRAVITY_SIZED:
            c.removed, c.removing = x, 1 - timing.keeps_offsets
    c.count += 1
    weight = 1 / min(c.count, timing.offset_memory)
    deviation = x - c.mean
    c.mean += weight * deviation
    c.variance = (1 - weight) * (c.variance + weight * deviation**2)
    c.offset += min(4 * weight, 1.0) * (c.mean - c.offset)
    c.window_count += 1
    c.window_sum += x - c.settled
    c.window_squares += (x - c.settled) ** 2
    if c.window_count >= timing.window:
        _end_window(c, sensor, timing, scene)
    # Early on the test is made more often, so that the estimator sees little of a large offset.
    early = c.count < timing.window and c.count % timing.period == 0
    if (early or not c.window_count) and not c.removing and not _is_learning(c, timing):
        chance = _chance_mean(c.variance, 1 / weight, sensor)
        c.removing = abs(c.mean - c.removed - c.kept) > chance
        if c.removing and c.count <= timing.window:
            scene.jolted = scene.row
    if c.removing:
        c.removed = c.offset - c.kept
    return float(x - c.removed)


@compiled
def is_on_trial(c: Record, x: float, timing: Record, row: float) -> bool:
    """Whether to withhold a sample of a sensor that may have come back with another offset."""
    if not c.trial_count:
        away, c.was_away = c.was_away, 0
        far = (x - c.level) ** 2 > 9 * (c.power + c.resolution**2)
        if c.count <= timing.window or not (away or (far and c.unused >= timing.memory)):
            return False
    c.trial_count += 1
    c.trial_sum += x - c.settled
    c.trial_squares += (x - c.settled) ** 2
    if c.trial_count >= 2 * timing.period:
        shift = c.trial_sum / c.trial_count
        variance = max(c.trial_squares / c.trial_count - shift**2, 0.0)
        if shift**2 > variance / 3 + c.resolution**2:
            keep(c, c.offset, timing)
            take_step(c, c.settled + shift, c.trial_count, timing, row)
            c.level = c.high = c.low = c.offset
        c.last, c.power = x, max(c.power, variance)
        c.unused = c.trial_count = c.trial_sum = c.trial_squares = 0
    return True


@compiled
def take_step(c: Record, offset: float, samples: float, timing: Record, row: float) -> None:
    """The offset has jumped to a new value, known from so many samples."""
    c.mean = c.offset = c.settled = offset
    c.count, c.removing, c.shifted = samples, 1, 0
    c.window_count = c.window_sum = c.window_squares = 0
    c.offset_steps += 1
    c.offset_until = row + timing.linger


@compiled
def keep(c: Record, offset: float, timing: Record) -> None:
    """Note the offset that the estimator has been seeing."""
    if _is_learning(c, timing):
        c.kept = offset - c.removed


@inlined
def _is_learning(c: Record, timing: Record) -> bool:
    return bool(timing.keeps_offsets and not c.removing and c.count <= timing.offset_memory)


@compiled
def _chance_mean(variance: float, samples: float, sensor: Record) -> float:
    """The largest mean that motion and noise of this variance leave over so many samples."""
    return float(np.sqrt(variance) * (sensor.reach / samples + 5 / np.sqrt(samples)))


@compiled
def _end_window(c: Record, sensor: Record, timing: Record, scene: Record) -> None:
    shift = c.window_sum / c.window_count
    variance = max(c.window_squares / c.window_count - shift**2, 0.0)
    chance = _chance_mean(variance, c.window_count, sensor)
    chance += _chance_mean(c.variance, min(c.count, timing.offset_memory), sensor)
    if np.isfinite(c.resolution):
        chance += c.resolution
    if c.count < 2 * timing.window or abs(shift) <= chance:
        # One window late, since the window in which a step begins can pass as ordinary.
        keep(c, c.settled if c.count > timing.window else c.offset, timing)
        c.settled, c.shifted = c.offset, 0
    elif c.shifted * shift > 0:
        c.variance = variance
        take_step(c, c.settled + shift, c.window_count, timing, scene.row)
        scene.jolted = scene.row
    else:
        c.shifted = np.sign(shift)
    c.window_count = c.window_sum = c.window_squares = 0
