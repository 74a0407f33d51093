"""An event's samples, made fit to integrate: no gaps, spikes, offsets or dead channels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from estimators.arrays import Array
from estimators.dynamics import derivative_orders
from estimators.geometry import sensor_axes, sensor_rows
from estimators.spec import Setup

_MOST_MISSING = 0.2  # of the shaking's energy; beyond it, a channel is left out
_DEAD = 0.02  # of the strongest parallel sensor's rms. An isolated floor still has about 0.1
_SPIKE = 6  # times any neighbour. A band-limited peak is never that far above them
_NEIGHBOURS = np.r_[np.ones(5), 0, np.ones(5)].astype(bool)
_CLIPPED_SAMPLES = 4  # at exactly the extreme value


@dataclass(frozen=True, eq=False)
class Channels:
    """The usable horizontal sensors on the floors, and the ground's motion."""

    rate: float
    columns: Array  # (sensors,): where each is among the setup's
    values: Array  # (samples, sensors), SI, from their level at rest
    orders: Array  # (sensors,): 2 for acceleration, 1 for velocity, 0 for displacement and drift
    rows: Array  # (sensors, dofs): what each reads of the motion relative to the ground
    follows: Array  # (sensors, directions): what each reads of the ground's own motion
    noise: Array  # (sensors,), std
    ground: Array  # (samples, directions), m/s²; zero along a direction that is not measured
    unmeasured: Array  # (directions, directions): the projection onto those directions
    impaired: bool  # by clipping, or by gaps in the shaking
    notes: tuple[str, ...]

    @property
    def referenced(self) -> Array:
        """(sensors,), bool: whether a sensor's motion relative to the ground is known."""
        known: Array = abs(self.follows @ self.unmeasured).max(axis=1) < 0.1
        return known

    @property
    def grounded(self) -> Array:
        """(directions,), bool: whether the ground's motion is known along each."""
        known: Array = self.unmeasured.diagonal() < 0.01
        return known


def prepare(setup: Setup, samples: Array, lead: int, ranges: Array | None = None) -> Channels:
    """`samples` is (samples, sensors), and the first `lead` of them precede the shaking."""
    sensors, axes = setup.sensors, setup.structure.axes
    orders, reads = derivative_orders(sensors), sensor_axes(sensors, axes)[:, : min(axes, 2)]
    missing = ~(abs(samples) < 1e12)
    values = np.zeros(samples.shape)
    for column in setup.horizontal:
        values[:, column] = _repair(samples[:, column], missing[:, column], orders[column], lead)
    size = np.sqrt(np.mean(values**2, axis=0))
    energy = np.sum((values / np.where(size > 0, size, 1)) ** 2, axis=1)
    energy = scipy.ndimage.uniform_filter1d(energy, max(round(2 * setup.sample_rate), 1))
    energy = _fill_gaps(energy, np.asarray(missing.all(axis=1)))
    lost = energy @ missing / max(energy.sum(), 1e-300)
    used, notes, impaired = [], [], False
    for column in setup.horizontal:
        name = f"Sensor {sensors[column].name!r}"
        parallel = (orders == 2) & (abs(reads @ reads[column]) > 0.7)
        still = orders[column] == 2 and size[column] < _DEAD * size[parallel].max()
        if lost[column] > _MOST_MISSING or not size[column] or still:
            notes.append(f"{name} is left out: it missed the shaking, or much of it.")
            continue
        used.append(column)
        if lost[column] > 0.002:
            notes.append(f"{name} has gaps in {lost[column]:.1%} of the shaking.")
        limit = np.inf if ranges is None else ranges[column] * (1 - 1e-9)
        if clipped := _is_clipped(values[:, column]) or any(abs(samples[:, column]) >= limit):
            notes.append(f"{name} seems to have clipped, so the peaks may be too low.")
        impaired |= clipped or lost[column] > 0.02
    on_ground = [column for column in used if sensors[column].floor == 0]
    above = [column for column in used if sensors[column].floor]
    inverse = np.linalg.pinv(reads[on_ground], rcond=0.1)
    stated = np.array([sensors[column].noise or 0.0 for column in above])
    return Channels(
        rate=setup.sample_rate,
        columns=np.array(above, dtype=int),
        values=values[:, above],
        orders=orders[above],
        rows=sensor_rows(sensors, setup.structure.floors, axes)[above],
        follows=reads[above] * (orders[above, None] == 2),
        noise=np.maximum(np.maximum(stated, _noise(values[:, above])), 1e-7 * size[above]),
        ground=values[:, on_ground] @ inverse.T,
        unmeasured=np.eye(reads.shape[1]) - inverse @ reads[on_ground],
        impaired=bool(impaired),
        notes=tuple(notes),
    )


def _fill_gaps(values: Array, missing: Array) -> Array:
    index = np.arange(len(values))
    if missing.all():
        return np.zeros(len(values))
    bridged: Array = np.interp(index, index[~missing], values[~missing])
    return bridged


def _repair(values: Array, missing: Array, order: int, lead: int) -> Array:
    values = _fill_gaps(values, missing)
    values = values - np.median(values)
    beside = scipy.ndimage.maximum_filter(abs(values), footprint=_NEIGHBOURS, mode="constant")
    values = _fill_gaps(values, missing | (abs(values) > _SPIKE * beside))
    # A displacement may end where it did not begin. An acceleration or a velocity averages zero.
    rest = values.mean() if order else np.median(values[: max(lead, 1)])
    centred: Array = values - rest
    return centred


def _is_clipped(values: Array) -> bool:
    peak = abs(values).max()
    at_peak = abs(values) == peak
    held = at_peak.sum() >= _CLIPPED_SAMPLES and (at_peak[1:] & at_peak[:-1]).any()
    # A coarse converter also repeats its largest value, and a storey may come to rest at it.
    return bool(held and len(np.unique(values)) > 200)


def _noise(values: Array) -> Array:
    """White noise's std, from the third differences (variance 20 σ²) of the quietest tenth."""
    if len(values) < 40:
        return np.zeros(values.shape[1])
    parts = np.array_split(np.diff(values, 3, axis=0), 10)
    quietest: Array = np.min([part.std(axis=0) for part in parts], axis=0) / np.sqrt(20)
    return quietest
