"""Ten-minute statistics of the estimates, on windows that start at multiples of 600 Unix s."""

import math

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from service.pipeline.results import Block, Statistics

WINDOW = 600.0
# Sums are taken about the window's first value, so a large mean costs no precision.
_FIRST, _SUM, _SQUARES, _LOW, _HIGH = range(5)


@compiled
def _accumulate(values: Array, sums: Array) -> None:
    for row in range(len(values)):
        for column in range(values.shape[1]):
            value = values[row, column]
            change = value - sums[_FIRST, column]
            sums[_SUM, column] += change
            sums[_SQUARES, column] += change * change
            sums[_LOW, column] = min(sums[_LOW, column], value)
            sums[_HIGH, column] = max(sums[_HIGH, column], value)


class Summariser:
    def __init__(self, width: int) -> None:
        self.sums = np.zeros((5, width))
        self.samples = 0
        self.start = 0.0
        self.not_before: float | None = None  # the window's earlier part was of other floors

    @property
    def _end(self) -> float:
        return (math.floor(self.start / WINDOW) + 1) * WINDOW

    def add(self, block: Block, interval: float) -> list[Statistics]:
        """Returns the windows that the block completes. `interval`: seconds between samples."""
        finished = []
        time, values = block.time, block.estimates.values
        margin = interval / 100  # a sample on a boundary may be stamped a hair before it
        while len(time):
            first = time.item(0) + margin
            if self.samples and first >= self._end:
                finished += self.close()
            if not self.samples:
                self._open(first, values[0])
            end = self._end - margin
            complete = time.item(-1) + interval >= end
            count = max(int(time.searchsorted(end)), 1) if complete else len(time)
            _accumulate(np.ascontiguousarray(values[:count]), self.sums)
            self.samples += count
            if not complete:
                break
            finished += self.close()
            time, values = time[count:], values[count:]
        return finished

    def close(self) -> list[Statistics]:
        """The window so far, if it holds anything."""
        if not self.samples:
            return []
        first, total, squares, low, high = self.sums
        shift = total / self.samples
        mean, std = first + shift, np.sqrt(np.maximum(squares / self.samples - shift**2, 0))
        table = np.array([mean, np.hypot(mean, std), std, low, high, np.maximum(high, -low)])
        window = Statistics(self.start, self._end, self.samples, table)
        self.samples = 0
        return [window]

    def _open(self, time: float, first: Array) -> None:
        self.start = math.floor(time / WINDOW) * WINDOW
        if self.not_before is not None:
            self.start = max(self.start, min(self.not_before, time))
        self.sums[:] = first
        self.sums[_SUM : _SQUARES + 1] = 0
