"""Reprocessing an event with all its samples. docs/events.md has the method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from estimators.arrays import Array
from estimators.dynamics import Dynamics
from estimators.events.channels import Channels, prepare
from estimators.events.first_mode import FirstMode, ambient_frequency, fit_first_mode, follow
from estimators.events.integration import Spectra
from estimators.events.linear import ModelFamily
from estimators.events.motion import Motion, drift_rows, reconstruct
from estimators.events.peaks import (
    sensed_axes,
    with_ground,
    with_histories,
    with_peaks,
    with_residual,
)
from estimators.events.results import Event, Shaking
from estimators.events.settings import DriftLimits
from estimators.geometry import corners
from estimators.spec import Setup

_LEAST_SAMPLES = 16
_MARGIN = 10.0  # s of the lead-in that are integrated with the event
_POOR_FIT = 0.5
_CUT_SHORT = {
    "gap": "The samples stop before the shaking had died away, so any later peak is missing.",
    "duration": "The shaking outlasted the longest event, and the rest is not in this one.",
}


def analyse(
    setup: Setup,
    shaking: Shaking | Array,
    dynamics: Dynamics | None = None,
    learned: bool = False,
    limits: DriftLimits | None = None,
    origin: float = 0.0,
    ranges: Array | None = None,
) -> Event:
    """`shaking` comes from the detector, or is a whole record, (samples, sensors), in SI units.

    `dynamics` is the model from before the event, by default the described one, and `learned`
    says whether the data had shaped it. Sample i is at the time `origin + i / sample_rate`.
    `ranges` is (sensors,): the size at which each clips, where that is known.
    """
    if not isinstance(shaking, Shaking):
        shaking = Shaking(np.asarray(shaking, dtype=np.float64), 0, 0, len(shaking))
    if shaking.samples.shape[1:] != (len(setup.sensors),):
        raise ValueError(f"samples must have a column for each of {len(setup.sensors)} sensors")
    rate, dynamics = setup.sample_rate, dynamics or setup.dynamics
    event = unknown_event(setup, shaking, limits, origin)
    notes = [_CUT_SHORT[shaking.closed_by]] if shaking.closed_by in _CUT_SHORT else []
    if len(shaking.samples) < _LEAST_SAMPLES:
        return replace(event, notes=(*notes, "The event has too few samples to be analysed."))
    lead = shaking.start - shaking.first
    cut = max(lead - round(max(_MARGIN, 5 / dynamics.frequencies[0]) * rate), 0)
    channels = prepare(setup, shaking.samples[cut:], lead - cut, ranges)
    event = with_ground(replace(event, notes=(*notes, *channels.notes)), channels)
    if not len(channels.columns):
        return _noted(event, "No floor's sensor recorded the event, so its drifts are unknown.")
    outline = setup.structure if setup.structure.type == "outline" else None
    family = ModelFamily(
        dynamics, learned or not outline, not outline or outline.masses is not None
    )
    spectra, begin = Spectra.of(channels), origin + (shaking.first + cut) / rate
    plan = setup.structure.plan
    drifts = drift_rows(dynamics.floors, None if plan is None else corners(plan))
    # A trial model may be unstable; the fits discard what is not finite.
    with np.errstate(all="ignore"):
        lead_in = shaking.samples[: max(lead - round(2 * rate), 0)]
        event, poles = _with_frequencies(event, channels, spectra, family, lead_in, begin)
        frequencies = abs(poles) / (2 * np.pi)
        try:
            spectra = Spectra.of(channels, poles[np.isfinite(poles)].tolist())
            motion = reconstruct(
                channels, spectra, family, frequencies, drifts, dynamics.heights, lead - cut
            )
        except (np.linalg.LinAlgError, ValueError) as error:
            return _noted(event, f"No model could be fitted ({error}); the drifts are unknown.")
    event = with_peaks(event, channels, motion, dynamics, drifts, limits)
    event = with_residual(event, channels, dynamics, shaking)
    return with_histories(
        _with_notes(event, setup, channels, motion), motion, dynamics, begin, rate
    )


def _noted(event: Event, *notes: str) -> Event:
    return replace(event, notes=(*event.notes, *notes))


def unknown_event(
    setup: Setup, shaking: Shaking, limits: DriftLimits | None, origin: float
) -> Event:
    """The report of an event of which only the times are known."""
    spatial, floors = setup.structure.axes > 1, setup.structure.floors
    axes, ways = ((3,), (2,)) if spatial else ((), ())
    by_floor, by_storey, empty = (
        np.full((floors, *axes), np.nan),
        np.full(floors, np.nan),
        np.zeros(0),
    )
    return Event(
        start=origin + shaking.start / setup.sample_rate,
        end=origin + shaking.end / setup.sample_rate,
        peak_ground_acceleration=None,
        peak_drift_ratio=by_floor,
        peak_drift_ratio_std=by_floor,
        peak_corner_drift_ratio=by_storey,
        peak_corner_drift_ratio_std=by_storey,
        residual_drift_ratio=by_floor,
        peak_displacement=by_floor,
        peak_acceleration=by_floor,
        peak_base_shear=np.full(axes, np.nan),
        spectrum_period=empty,
        spectrum_acceleration=np.zeros((0, *ways)),
        history_time=empty,
        history_ground=np.zeros((0, *ways)),
        history_roof=np.zeros((0, *axes)),
        history_drift_ratio=np.zeros((0, *axes)),
        course_time=empty,
        course_frequency=empty,
        drift_limits=limits.storey if limits else None,
        drift_limits_source=limits.source if limits else None,
        advice="The drifts are unknown. Judge the building by an inspection.",
    )


def _with_frequencies(
    event: Event,
    channels: Channels,
    spectra: Spectra,
    family: ModelFamily,
    lead_in: Array,
    begin: float,
) -> tuple[Event, Array]:
    """Also returns the first mode's pole along each axis, in rad/s, or NaN."""
    model, poles = family.model(family.centre), np.full(family.axes, np.nan, complex)
    found: list[tuple[FirstMode, Array, Array | None, int]] = []
    for axis, mode in enumerate(family.first_modes(model)[:2]):
        expected = channels.rows @ model.shapes[:, mode] * model.participation[mode, axis]
        along = abs(channels.rows[:, axis :: family.axes]).max(axis=1) > 0.5
        if not (expected * along).any():
            continue
        # The sensors that the mode moves most, combined so that the floor's twist drops out.
        top = along & (abs(expected) > 0.9 * abs(expected * along).max())
        reads = channels.rows[top].reshape(top.sum(), -1, family.axes).sum(axis=1)
        weights = np.sign(expected[top]) / top.sum()
        if family.axes > 1 and reads[:, 2].min() < 0 < reads[:, 2].max():
            weights = np.linalg.pinv(reads)[axis]
        motion = spectra.measured[:, top] @ weights
        ground = spectra.ground[:, axis] if channels.referenced[top].all() else None
        ground = ground if channels.grounded[axis] else None
        guess = model.natural[mode] / (2 * np.pi)
        first = fit_first_mode(spectra, motion, ground, guess, abs(expected[top] @ weights))
        if first.found:
            poles[axis] = 2j * np.pi * first.frequency * np.exp(1j * np.arcsin(first.damping_ratio))
            found.append((first, motion, ground, channels.columns[top][0]))
    if not found:
        return _noted(event, "The first mode could not be told from this event."), poles
    first, motion, ground, column = min(found, key=lambda item: item[0].frequency)
    course, before = follow(spectra, motion, ground, first), lead_in[:, column]
    return replace(
        event,
        frequency_before=ambient_frequency(before, spectra.rate, first.frequency),
        frequency_during=float(first.frequency),
        frequency_lowest=course.lowest,
        frequency_after=course.after,
        course_time=begin + course.time,
        course_frequency=course.frequency,
    ), poles


def _with_notes(event: Event, setup: Setup, channels: Channels, motion: Motion) -> Event:
    structure = setup.structure
    sensed = sensed_axes(channels, structure.axes)
    cases = {
        "The ground's motion was not measured along every sensor's direction. It was inferred "
        "from the model, and the drifts rest on that model.": not channels.referenced.all(),
        "No floor's sensors measure one of x and y, so the damage state ignores it.": (
            not sensed[:2].all()
        ),
        "No floor's sensors separate twist from sway, so the corners' drifts rest on the model.": (
            structure.axes > 1 and not sensed[2]
        ),
        "The response was not linear: storeys that yield or soften explain it far better.": (
            motion.yielded
        ),
        "No model explains the measured motion well, so drifts between sensors are uncertain. "
        "Damage does this, as does a sensor with the wrong floor, sign or unit.": (
            motion.misfit or 0
        )
        > _POOR_FIT,
        "Residual drift is unknown wherever no displacement or drift sensor measures it.": (
            np.isnan(event.residual_drift_ratio).any()
        ),
        "The masses are assumed, and the base shear scales with them.": (
            structure.type == "outline" and structure.masses is None
        ),
    }
    return _noted(event, *(note for note, applies in cases.items() if applies))
