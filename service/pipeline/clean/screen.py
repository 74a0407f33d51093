"""The loop that puts every sample through the checks, and keeps each sensor's status."""

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled, inlined
from service.pipeline.clean.layout import CLIPPING, DEAD, OFFSET, OK, SPIKING, STUCK, Record
from service.pipeline.clean.offsets import is_on_trial, without_offset
from service.pipeline.clean.repeats import is_flat, is_held
from service.pipeline.clean.spikes import is_doubtful, is_growing, may_be_onset

IMPOSSIBLE = 1e6  # m, m/s or m/s²: a logger's code for an overflow
_LONGEST_WAIT = 8  # missing samples after which a doubtful one is forgotten
_MANY_SPIKES, _FEW_SPIKES = 20.0, 5.0
_FAR = 300.0  # resolutions


@compiled
def screen(
    values: Array, out: Array, channels: Array, sensors: Array, timings: Array, scenes: Array
) -> int:
    """Fill `out`, with NaN for a sample not to be used.

    Stops after a row in which a fault began or ended, or a large offset was found, and returns
    that row, or else -1.
    """
    timing, scene = timings[0], scenes[0]
    for row in range(len(values)):
        live = zeros = 0
        for column in range(len(channels)):
            live += not np.isnan(values[row, column])
            zeros += values[row, column] == 0
        padded = zeros > 1 and _is_padding(values[row], channels)
        live -= zeros * padded
        scene.blank = 0 if live else scene.blank + 1
        growing, doubted, changed = 0, 0, False
        for column in range(len(channels)):
            c, x = channels[column], values[row, column]
            x = np.nan if padded and x == 0 else x
            out[row, column] = _check(c, x, sensors[column], timing, scene)
            growing += is_growing(c)
            doubted += c.doubts > 0 and not c.since
            changed |= _update_status(c, timing, scene)
        scene.growing, scene.doubted, scene.live = growing, doubted, live
        changed |= scene.jolted == scene.row > 0
        scene.row += 1
        if changed:
            return row
    return -1


@compiled
def _is_padding(row: Array, channels: Array) -> bool:
    """Whether the zeros in a row stand for lost samples: signals do not all jump to exact zero."""
    jumps = 0
    for column in range(len(channels)):
        c = channels[column]
        if row[column] == 0:
            has_offset = c.last**2 > 64 * (c.power + c.resolution**2)
            jumps += 2 if has_offset else int(abs(c.last) > _FAR * c.resolution)
    return jumps > 1


@inlined
def _check(c: Record, x: float, sensor: Record, timing: Record, scene: Record) -> float:
    if np.isnan(x):
        c.missing += 1
        c.absent += not scene.blank  # a gap in every channel is no fault of this one
        return _pass_row(c)
    c.samples += 1
    c.absent = 0
    if abs(x) > IMPOSSIBLE and x != sensor.range:
        c.spikes += 1
        c.spike_rate += 1
    elif abs(x) >= sensor.range:
        c.clipped += 1
        c.clipping_until, c.doubts = scene.row + timing.linger, 0
    elif x == 0 and c.samples == 1 and sensor.inertial:
        pass  # loggers write zeros before their first reading, whatever the offset
    elif is_flat(c, x, timing, scene.row):
        c.doubts = 0
    elif is_held(c):
        return _pass_row(c)
    else:
        c.cadence, c.last_since, c.since = min(c.since, c.last_since), c.since, 0
        away = c.unused or c.trial_count
        if away and sensor.inertial and is_on_trial(c, x, sensor, timing, scene):
            c.doubts = 0
        elif not is_doubtful(c, x, sensor, timing, scene) or may_be_onset(c, x, sensor):
            return without_offset(c, x, sensor, timing, scene) if sensor.inertial else x
    c.unused += 1
    return np.nan


@compiled
def _pass_row(c: Record) -> float:
    """A row without a new sample. A slow channel is judged as if its samples were neighbours."""
    c.since += 1
    if not c.cadence or c.since > c.cadence + 1:
        if c.unused > c.doubts + _LONGEST_WAIT:
            c.doubts = 0
        c.unused += 1
    return np.nan


@inlined
def _update_status(c: Record, timing: Record, scene: Record) -> bool:
    """Returns whether the fault changed."""
    if c.spike_rate:
        c.spike_rate = c.spike_rate * (1 - 1 / timing.linger) if c.spike_rate > 0.01 else 0
    if c.absent >= timing.dead or scene.blank >= timing.blank:
        c.status, c.absent = DEAD, max(c.absent, timing.dead)
    elif c.frozen:
        c.status = STUCK
    elif scene.row < c.clipping_until:
        c.status = CLIPPING
    elif scene.row < c.offset_until:
        c.status = OFFSET
    elif c.spike_rate > (_FEW_SPIKES if c.status == SPIKING else _MANY_SPIKES):
        c.status = SPIKING
    else:
        c.status = OK
    if DEAD <= c.status <= STUCK:
        c.was_away = 1
    before = c.fault
    if c.status != OK:
        c.fault, c.fault_until = c.status, scene.row + timing.dead
    elif c.absent:
        c.fault_until += 1  # only samples prove that it is well
    elif scene.row >= c.fault_until:
        c.fault = OK
    return bool(c.fault != before)
