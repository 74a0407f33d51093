"""Holds rows back for as long as their correction needs later ones, and passes them on."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimators import State
from estimators.arrays import Array
from service.building import Building
from service.pipeline.align import Stretch
from service.pipeline.align.resample import HALF, resample
from service.pipeline.clean.layout import CLIPPED_MARK
from service.pipeline.correct.geophone import REACH, Geophone

_SHIFT_REACH = 2 * HALF + 1  # with the test for spikes
_STEPS = 1024  # in a row: a binary fraction is the same wherever the held rows begin


@dataclass
class Places:
    """Rows of the grid."""

    first: int = 0  # of those held
    next: int = 0  # to be passed on
    broken: bool = False  # as of a stretch, for the next row
    relearn: bool = False
    delays: list[float] = field(default_factory=list)  # by sensor, if any is not zero


class Corrector:
    """With no response and no delay it holds nothing, and changes no sample."""

    def __init__(self, building: Building) -> None:
        self._width, rate = len(building.sensors), building.sample_rate
        self._geophones = {
            column: Geophone(sensor.response, sensor.full_scale, rate, building.lowest_frequency)
            for column, sensor in enumerate(building.sensors)
            if sensor.response
        }
        self._places = Places()
        # (rows, sensors) from `first` on. The motion trails the readings by the geophones' reach.
        self._readings = self._motion = np.empty((0, self._width))

    def configure(self, building: Building) -> None:
        for column, geophone in self._geophones.items():
            geophone.full_scale = building.sensors[column].full_scale

    @property
    def delays(self) -> Array:
        """(sensors,): by how many rows each one's timestamps are taken to be late."""
        return np.array(self._places.delays or [0.0] * self._width)

    def delay(self, delays: Array) -> None:
        """Use other delays from the next row on."""
        places, rounded = self._places, np.round(delays * _STEPS) / _STEPS
        places.delays = rounded.tolist() if rounded.any() else []
        # How many earlier rows happen to be held must not show.
        self._motion = self._motion.copy()
        self._motion[: places.next - places.first] = np.nan

    def run(self, stretch: Stretch, most: Callable[[], int]) -> Iterator[tuple[Stretch, Array]]:
        """Corrected rows, up to `most` at a time, each with its readings as they came."""
        places = self._places
        if stretch.broken or stretch.first != places.first + len(self._readings):
            yield from self.flush(most)
        if not len(self._readings):
            places.first = places.next = stretch.first
            places.broken, places.relearn = stretch.broken, stretch.relearn
        self._add(stretch.values)
        yield from self._pass(most, None)

    def flush(self, most: Callable[[], int]) -> Iterator[tuple[Stretch, Array]]:
        """The rows that were waiting for samples which will not come."""
        if len(self._readings):
            end = self._places.first + len(self._readings)
            if self._geophones:
                self._add(np.full((REACH, self._width), np.nan))
            yield from self._pass(most, end)
            self._readings = self._motion = np.empty((0, self._width))

    def save(self) -> tuple[dict[str, Any], State]:
        if not (self._geophones or self._places.delays or len(self._readings)):
            return {}, {}
        states = [geophone.state for geophone in self._geophones.values()]
        held = np.concatenate([self._readings, self._motion, *states], axis=None)
        rows = [len(self._readings), len(self._motion)]
        return {"places": self._places, "rows": rows}, {"uncorrected": held}

    def restore(self, saved: dict[str, Any], state: Mapping[str, Array]) -> None:
        if not saved:
            return
        self._places = Places(**saved["places"])
        ends = np.cumsum(saved["rows"]) * self._width
        *tables, rest = np.split(np.array(state["uncorrected"]), ends)
        self._readings, self._motion = (table.reshape(-1, self._width) for table in tables)
        for geophone in self._geophones.values():
            geophone.state, rest = np.split(rest, [len(geophone.state)])

    def _add(self, values: Array) -> None:
        held = self._readings
        readings = self._readings = np.concatenate([held, values]) if len(held) else values
        done, stop = len(self._motion), len(readings) - REACH * bool(self._geophones)
        if stop <= done:
            return
        motion = readings[done:stop].copy() if self._geophones else values
        for column, geophone in self._geophones.items():
            around = readings[max(done - REACH, 0) :, column]
            before = np.full(max(REACH - done, 0), np.nan)
            motion[:, column] = geophone.convert(np.concatenate([before, around]))
        self._motion = np.concatenate([self._motion, motion]) if done else motion

    def _pass(self, most: Callable[[], int], end: int | None) -> Iterator[tuple[Stretch, Array]]:
        """The delays may change after each part."""
        places = self._places
        while True:
            start, delays = places.next - places.first, places.delays
            ahead = math.ceil(max(delays)) + _SHIFT_REACH if delays else 0
            ready = len(self._motion) - max(ahead, 0) if end is None else end - places.first
            if (count := min(ready - start, most())) <= 0:
                break
            rows = slice(start, start + count)
            values = self._shifted(start, count) if delays else self._motion[rows]
            part = Stretch(places.next, values, places.broken, places.relearn)
            places.next, places.broken, places.relearn = places.next + count, False, False
            yield part, self._readings[rows]
        behind = max(math.ceil(-min(delays)), 0) + _SHIFT_REACH if delays else 0
        if (spent := start - max(behind, REACH * bool(self._geophones))) > 0:
            places.first += spent
            self._readings, self._motion = self._readings[spent:], self._motion[spent:]

    def _shifted(self, start: int, count: int) -> Array:
        delays, values = self.delays, np.empty((count, self._width))
        for delay in set(self._places.delays):
            low = max(start + math.floor(delay) - _SHIFT_REACH, 0)
            high = max(start + count + math.ceil(delay) + _SHIFT_REACH, 0)
            columns = delays == delay
            samples = self._motion[low:high, columns].T.copy()
            samples[abs(samples) >= CLIPPED_MARK] = np.nan  # or it would ring
            values[:, columns] = resample(samples, start + delay - low, 1.0, count)
        return values
