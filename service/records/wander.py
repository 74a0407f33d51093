"""Stamps that are smooth but bend away from a line: true ones, of a clock whose rate changes."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from estimators.arrays import Array

_SHORT = 96  # rows over which a crystal's rate is constant
_LEAST_BEND = 0.01  # of a step


def wanders(stamps: Array) -> bool:
    """Whether the stamps stray from one line by over twice as much as within any short stretch."""
    count = len(stamps) // _SHORT
    if count < 4:
        return False
    bend = _scatter(stamps[None])
    if bend < _LEAST_BEND * (stamps[-1] - stamps[0]) / len(stamps):
        return False
    # Overlapping, so that a step at the end of one stretch lies inside another.
    short = np.lib.stride_tricks.sliding_window_view(stamps, _SHORT)
    return bend > 2 * max(_scatter(short[:: _SHORT // 2]), _scatter(short[-1:]))


def short_lines(stamps: Array, usual: float) -> Iterator[tuple[int, int, float, float]]:
    """Each short stretch's first row, the row after its last, its first time and its step."""
    edges = np.linspace(0, len(stamps), max(len(stamps) // _SHORT, 1) + 1).astype(np.int64)
    for first, last in pairwise(edges.tolist()):
        times = stamps[first:last] - stamps[first]
        step = float(_slopes(times[None])[0]) if len(times) >= _SHORT else usual
        yield first, last, float(stamps[first] + times.mean() - step * (len(times) - 1) / 2), step


def _slopes(stretches: Array) -> Array:
    index = np.arange(stretches.shape[1]) - (stretches.shape[1] - 1) / 2
    slopes: Array = stretches @ index / (index @ index)
    return slopes


def _scatter(stretches: Array) -> float:
    """The largest, peak to peak, of a row of (stretches, stamps) about its own line."""
    times = stretches - stretches[:, :1]
    lines = np.outer(_slopes(times), np.arange(times.shape[1]))
    return float(np.ptp(times - lines, axis=1).max())
