"""From a file's rows to evenly spaced runs of samples.

Where rounding or jitter explains all of the stamps' departure from the sample rate, rows go on
the exact grid, and give the result of a clean file. Otherwise a run keeps the step that the file
shows, and the pipeline corrects it as it would a gateway's clock.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from estimators.arrays import Array
from service.records.timing import TimingError, fit_timing, is_coarse
from service.records.tracks import Rows, Track
from service.records.wander import short_lines, wanders

_BLOCK = 4096  # rows timed at once, with half as many again on each side to inform the fit
_EXACT = 0.005  # of a step: nearer the grid than this is on it


@dataclass(frozen=True)
class Run:
    """Samples at start, start + step, ..."""

    start: float
    step: float
    rows: Rows

    @property
    def end(self) -> float:
        """When the next sample is due."""
        return self.start + len(self.rows) * self.step


class Clock:
    """Follows one set of channels through its files. A device's clock counts from `origin`."""

    def __init__(self, rate: float, jitter: float, origin: float) -> None:
        self._rate, self._jitter, self._origin = rate, jitter, origin
        self._anchor: float | None = None  # the next sample is due at anchor + count / rate
        self._count = 0

    def runs(self, track: Track) -> Iterator[Run]:
        held: Rows | None = None
        done = 0  # rows at the front of `held` that are only context
        for rows in filter(len, track.read()):
            if rows.times is None:
                self._anchor = 0.0
                yield self._on_grid(rows)
                continue
            if track.device_clock:
                # Its period is a whole number of microseconds: 8333 stands for 120 Hz.
                stretch = 1e6 / self._rate / round(1e6 / self._rate)
                rows = replace(rows, times=(rows.times - self._origin) * stretch)
            held = rows if held is None else held + rows
            while len(held) >= done + 2 * _BLOCK:
                yield from self._time(track, held[: done + _BLOCK * 3 // 2], done, done + _BLOCK)
                held, done = held[done + _BLOCK // 2 :], _BLOCK // 2
        if held is not None:
            yield from self._time(track, held, done, len(held))

    def _time(self, track: Track, rows: Rows, low: int, high: int) -> Iterator[Run]:
        """The runs of rows `low` to `high`."""
        assert rows.times is not None
        kept = _first_copies(rows.times, rows.values)
        times, low, high = rows.times[kept], int(kept[:low].sum()), int(kept[:high].sum())
        rows = rows[kept]
        try:
            timing = fit_timing(times, 1 / self._rate, self._jitter)
        except TimingError as error:
            raise track.error(str(error), rows.places[error.row]) from None
        tolerance = max(timing.scatter, _EXACT / self._rate)
        for (begin, end), offset in zip(pairwise(timing.edges), timing.offsets, strict=True):
            start, stop = max(begin, low), min(end, high)
            if start >= stop:
                continue
            if wanders(timing.stamps[begin:end]):
                self._anchor = None
                for first, last, time, step in short_lines(timing.stamps[start:stop], timing.step):
                    yield Run(time, step, rows[start + first : start + last])
                continue
            ends = offset + timing.step * np.array([start, stop - 1])
            stamp = float(timing.stamps[start]) if start == begin else None
            if self._find_grid(ends, stop - start, tolerance, stamp):
                yield self._on_grid(rows[start:stop])
            else:
                self._anchor = None
                yield Run(float(ends[0]), timing.step, rows[start:stop])

    def _find_grid(self, ends: Array, rows: int, tolerance: float, stamp: float | None) -> bool:
        """Move to a grid that explains a run's first and last times, if there is one.

        `stamp` is the first row's, where the run follows a gap or begins a file.
        """
        grids = [] if stamp is None else [(stamp, 0)]
        if self._anchor is not None:
            nearest = round((ends[0] - self._anchor) * self._rate)
            grids.insert(0, (self._anchor, self._count if stamp is None else nearest))
        for anchor, count in grids:
            expected = anchor + (count + np.array([0, rows - 1])) / self._rate
            if (abs(ends - expected) <= tolerance).all():
                self._anchor, self._count = anchor, count
                return True
        return False

    def _on_grid(self, rows: Rows) -> Run:
        assert self._anchor is not None
        start = self._anchor + self._count / self._rate
        self._count += len(rows)
        return Run(start, 1 / self._rate, rows)


def _first_copies(times: Array, values: Array) -> Array:
    """False for a row that was written twice."""
    kept = np.ones(len(times), dtype=bool)
    if not is_coarse(times):
        for row in np.flatnonzero(np.diff(times) == 0) + 1:
            kept[row] = not np.array_equal(values[row], values[row - 1], equal_nan=True)
    return kept
