"""A sensor that is slower than the building's rate, such as a GNSS receiver, in its own file."""

from collections.abc import Iterator

import numpy as np

from estimators.arrays import Array
from service.records.clock import Run
from service.records.timing import RATE_TOLERANCE
from service.records.tracks import Rows, Track

_LONGEST_RUN = 4096  # rows


def slow_step(times: Array, rate: float) -> float | None:
    """The usual time between a file's first rows, if it is longer than the building's step."""
    if len(times) < 2:
        return None
    # Rounded stamps can lengthen most single steps, but not many steps together.
    lag = min(len(times) - 1, 32)
    step = float(np.median(np.diff(times)))
    if min(step, np.median(times[lag:] - times[:-lag]) / lag) * rate <= 1 + RATE_TOLERANCE:
        return None
    in_other_units = any(abs(step * rate / size - 1) < RATE_TOLERANCE for size in (1e3, 1e6))
    return None if in_other_units and abs(times[0]) < 1e8 else step


def slow_runs(track: Track, rate: float, grid: float) -> Iterator[Run]:
    """Each row at the nearest of the times grid + n / rate, with missing samples between."""
    last: Rows | None = None
    for block in filter(len, track.read()):
        rows = block if last is None else last + block
        assert rows.times is not None
        slots = np.floor((rows.times - grid) * rate + 0.5)
        fresh = np.append(last is None, np.diff(slots) > 0)
        for row in np.flatnonzero(~fresh[1:]) + 1:
            step = rows.times[row] - rows.times[row - 1]
            if step or not np.array_equal(rows.values[row], rows.values[row - 1], equal_nan=True):
                raise track.error(
                    f"the time step is {step:.6g} s here, in a file that began slower than the "
                    "building's sample_rate; sort the rows by time, or split the file",
                    rows.places[row],
                )
        last, rows, slots = rows[-1:], rows[fresh], slots[fresh]
        first = 0
        while first < len(rows):
            stop = int(np.searchsorted(slots, slots[first] + _LONGEST_RUN - 1, side="right"))
            spread = _spread(rows[first:stop], (slots[first:stop] - slots[first]).astype(int))
            yield Run(grid + float(slots[first]) / rate, 1 / rate, spread)
            first = stop


def _spread(rows: Rows, slots: Array) -> Rows:
    before = np.searchsorted(slots, np.arange(slots[-1] + 1), side="right") - 1
    values = np.full((len(before), rows.values.shape[1]), np.nan)
    values[slots] = rows.values
    return Rows(values, None, rows.places[before], rows.shares[before])
