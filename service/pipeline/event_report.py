"""An event's report: the analysis, with what the pipeline knows of the sensors and the modes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from estimators.dynamics import Dynamics
from estimators.events import Shaking
from estimators.events.analysis import analyse, unknown_event
from estimators.modes import Modes
from service.building import Building
from service.pipeline.clean import Cleaner

Report = dict[str, Any]

LEFT_OUT = ("unresponsive", "misscaled")
_FAULTS = {
    "reversed": "points the wrong way, and was turned round.",
    "suspect": "moves against another. If one of them is reversed, the drifts are wrong.",
    "unresponsive": "does not move with the building.",
    "misscaled": "is far off the others in size.",
}
# The first frequency at rest, over that in the shaking. A building that fails may halve it, and a
# second mode lies at three times or more.
_AT_REST = (0.85, 2.6)
_HEALED = 1.1  # of the frequency before: as high as the same mode can be after


class Before(NamedTuple):
    dynamics: Dynamics | None
    learned: bool
    frequencies: Sequence[float]  # of the tracked modes, rising


def event_id(start: float) -> str:
    """Made of what the samples decide, so that packet sizes and restarts cannot change it."""
    return f"event-{1000 * start:.0f}"


def report_on(
    building: Building, shaking: Shaking, origin: float, before: Before, cleaner: Cleaner
) -> Report:
    """Ready for JSON. `origin` is the time of the grid's first row."""
    setup, limits = building.setup, building.events.limits(building.structure.floors)
    faults = cleaner.faults()
    samples = np.where(cleaner.polarity.reversed, -shaking.samples, shaking.samples)
    samples[:, [fault in LEFT_OUT for fault in faults]] = np.nan
    ranges = np.array([sensor.full_scale for sensor in building.sensors])
    try:
        corrected = replace(shaking, samples=samples)
        event = analyse(setup, corrected, before.dynamics, before.learned, limits, origin, ranges)
    except Exception as error:  # whatever went wrong, the samples must reach an engineer
        note = f"The analysis failed ({type(error).__name__}: {error}). The samples are kept."
        event = replace(unknown_event(setup, shaking, limits, origin), notes=(note,))
    report = {"id": event_id(event.start), **event.as_dict()}
    report["notes"] += [
        f"Sensor {name!r} {_FAULTS[fault]}"
        for name, fault in zip(building.columns, faults, strict=True)
        if fault in _FAULTS
    ]
    if tracked := _first_mode(before.frequencies, report["frequency_during"]):
        report["frequency_before"] = tracked
    return report | {"recovery_time": [], "recovery_frequency": []}


def revised(report: Report, time: float, modes: Modes) -> Report | None:
    """With `frequency_after` from modes of later samples only. None if they lack the first."""
    before, frequencies = report["frequency_before"], [float(m.frequency) for m in modes.modes]
    frequencies = [hertz for hertz in frequencies if before is None or hertz < _HEALED * before]
    if (after := _first_mode(frequencies, report["frequency_during"])) is None:
        return None
    return report | {
        "frequency_after": after,
        "recovery_time": [*report["recovery_time"], time],
        "recovery_frequency": [*report["recovery_frequency"], after],
    }


def _first_mode(frequencies: Sequence[float], during: float | None) -> float | None:
    low, high = (0, np.inf) if during is None else np.multiply(_AT_REST, during)
    return next((hertz for hertz in frequencies if low < hertz < high), None)
