"""An event's reported figures, from the ground's and the building's motion."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from estimators.arrays import Array
from estimators.dynamics import Dynamics
from estimators.events.channels import Channels
from estimators.events.damage import assess
from estimators.events.motion import Motion, drift_rows
from estimators.events.response_spectrum import response_spectrum
from estimators.events.results import Event, Shaking
from estimators.events.settings import DriftLimits

_POINTS = 600  # of a history for plotting


def squeezed(values: Array) -> Array:
    """Without the last axis in a planar building."""
    return values[..., 0] if values.shape[-1] == 1 else values


def with_ground(event: Event, channels: Channels) -> Event:
    if not channels.ground.any():
        return event
    periods, peaks = response_spectrum(channels.ground, channels.rate)
    return replace(
        event,
        peak_ground_acceleration=float(abs(channels.ground).max()),
        spectrum_period=periods,
        spectrum_acceleration=squeezed(np.where(channels.grounded, peaks, np.nan)),
    )


def sensed_axes(channels: Channels, axes: int) -> Array:
    """(axes,), bool: whether any floor's sensors can tell each axis from the others."""
    reads = channels.rows.reshape(len(channels.rows), -1, axes)
    sensed: Array = abs(reads).max(axis=(0, 1)) > 0.1
    if axes > 1:
        ranks = [
            np.linalg.matrix_rank(f) - np.linalg.matrix_rank(f[:, :2]) for f in reads.swapaxes(0, 1)
        ]
        sensed[2] = any(ranks)
    return sensed


def with_peaks(
    event: Event,
    channels: Channels,
    motion: Motion,
    dynamics: Dynamics,
    drifts: Array,
    limits: DriftLimits | None,
) -> Event:
    floors, axes, heights = dynamics.floors, dynamics.axes, dynamics.heights[:, None]
    sensed, dofs = sensed_axes(channels, axes), floors * axes

    def by_floor(values: Array) -> Array:
        return squeezed(np.where(sensed, values.reshape(-1, axes), np.nan))

    # The drifts that count: a planar building's own, or the corners' along each sensed direction.
    counted = slice(dofs, None) if axes > 1 else slice(None)
    ways = np.tile(sensed[:2], 4) if axes > 1 else sensed
    peaks, stds = (
        values[counted].reshape(floors, -1)[:, ways] / heights
        for values in (motion.peak_drift, motion.peak_drift_std)
    )
    worst = np.arange(floors), peaks.argmax(axis=1)
    roof = drifts[counted].reshape(floors, -1, dofs).sum(axis=0)[ways]
    average = abs(motion.displacement @ roof.T).max() / heights.sum()
    damage = assess(peaks[worst], stds[worst], average, limits)
    inertia = (motion.acceleration @ dynamics.mass).reshape(-1, floors, axes).sum(axis=1)
    each_height = np.repeat(heights, axes)
    return replace(
        event,
        peak_drift_ratio=by_floor(motion.peak_drift[:dofs] / each_height),
        peak_drift_ratio_std=by_floor(motion.peak_drift_std[:dofs] / each_height),
        peak_corner_drift_ratio=peaks[worst],
        peak_corner_drift_ratio_std=stds[worst],
        peak_displacement=by_floor(abs(motion.displacement).max(axis=0)),
        peak_acceleration=by_floor(abs(motion.acceleration).max(axis=0)),
        peak_base_shear=np.asarray(by_floor(abs(inertia).max(axis=0))[0]),
        damage_state=damage.state,
        damage_probabilities=damage.probabilities,
        inspect_first=damage.inspect_first,
        severity=damage.severity,
        advice=damage.advice,
        high_pass=motion.corner,
        misfit=motion.misfit,
    )


def with_residual(event: Event, channels: Channels, dynamics: Dynamics, shaking: Shaking) -> Event:
    """Of the storeys whose drift is a combination of displacement and drift sensors' readings."""
    static, period = channels.orders == 0, channels.rate / dynamics.frequencies[0]
    quiet = shaking.first + len(shaking.samples) - shaking.end
    if not static.any() or quiet < 2 * period or shaking.start == shaking.first:
        return event
    last = channels.values[-round(quiet / 2) :, static]
    settled = np.average(last, axis=0, weights=np.hanning(len(last) + 2)[1:-1])
    rows = channels.rows[static]
    drifts = np.kron(drift_rows(dynamics.floors, None), np.eye(dynamics.axes))
    weights = drifts @ np.linalg.pinv(rows)
    measured = abs(weights @ rows - drifts).max(axis=1) < 1e-6
    residual = np.where(measured, weights @ settled, np.nan).reshape(dynamics.floors, -1)
    return replace(event, residual_drift_ratio=squeezed(residual / dynamics.heights[:, None]))


def with_histories(
    event: Event, motion: Motion, dynamics: Dynamics, begin: float, rate: float
) -> Event:
    """Each pair of points holds an interval's lowest and highest values, in their order."""
    storey = int(np.argmax(np.nan_to_num(event.peak_corner_drift_ratio)))
    moved = motion.displacement.reshape(-1, dynamics.floors, dynamics.axes)
    moved = np.where(np.isnan(event.peak_displacement[-1]), np.nan, moved)
    drift = (moved[:, storey] - (moved[:, storey - 1] if storey else 0)) / dynamics.heights[storey]
    width = max(-(-2 * len(moved) // _POINTS), 2)

    def thinned(values: Array) -> Array:
        values = np.pad(values, ((0, -len(values) % width), (0, 0)), "edge")
        parts = values.reshape(-1, width, values.shape[1])
        at = np.sort([parts.argmin(axis=1), parts.argmax(axis=1)], axis=0).swapaxes(0, 1)
        return squeezed(np.take_along_axis(parts, at, axis=1).reshape(-1, values.shape[1]))

    roof = thinned(moved[:, -1])
    return replace(
        event,
        history_time=begin + (np.arange(len(roof)) + 0.5) * width / 2 / rate,
        history_ground=thinned(motion.ground),
        history_roof=roof,
        history_drift_ratio=thinned(drift),
        history_storey=storey + 1,
    )
