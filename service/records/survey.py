"""What records hold, found without a building: channels, rate, span, units and spectral peaks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import detrend, find_peaks, welch

from estimators.arrays import Array
from service.records.formats import open_record
from service.records.timing import TimingError, fit_timing, unrounded
from service.records.tracks import Track, damage_reports

_MOST_ROWS, _MOST_VALUES = 1 << 18, 1 << 24  # from a track's start, for its rate and spectra
_AVERAGES = 16  # at least, of half-overlapping segments
_LONGEST_SEGMENT = 100.0  # s
_MOST_PEAKS = 5


@dataclass(frozen=True)
class Summary:
    """One channel of one file."""

    path: Path
    name: str
    unit: str
    rate: float | None  # None where the file has no times, or uneven ones
    span: tuple[float, float] | None  # the times of the first and last rows
    samples: int
    missing: int
    spread: float  # the standard deviation, in `unit`
    peaks: tuple[float, ...]  # Hz, rising
    counts_up: bool  # as a counter or a clock does, and no sensor


def survey(paths: Sequence[Path], rate: float | None = None) -> tuple[list[Summary], list[str]]:
    """The channels, and reports of damage. `rate` is for the files that have no times."""
    tracks = [track for path in dict.fromkeys(paths) for track in open_record(path, None)]
    found = [summary for track in tracks for summary in _summaries(track, rate)]
    return found, list(damage_reports(tracks))


def _summaries(track: Track, rate: float | None) -> Iterator[Summary]:
    width = len(track.sensors)
    most = min(_MOST_ROWS, _MOST_VALUES // width)
    values, stamps, count, last = [], [], 0, math.nan
    present = np.zeros(width, dtype=int)
    for rows in filter(len, track.read()):
        if count < most:
            values.append(rows.values[: most - count])
            stamps += [] if rows.times is None else [rows.times[: most - count]]
        count += len(rows)
        present += np.isfinite(rows.values).sum(axis=0)
        last = math.nan if rows.times is None else float(rows.times[-1])
    if not count:
        return
    table, span = np.concatenate(values), None
    if stamps and math.isfinite(last):  # a column of row numbers gives no seconds
        times = np.concatenate(stamps)
        span, rate = (float(times[0]), last), _rate(times)
        # A clock that is a little off is no loss, so only the gaps are counted.
        count += _lost(times, rate) if rate else 0
    for name, column, samples in zip(track.sensors, table.T, present.tolist(), strict=True):
        known = np.flatnonzero(np.isfinite(column))
        filled = np.interp(np.arange(len(column)), known, column[known]) if len(known) else known
        steps = np.diff(column[known])
        counts_up = len(steps) > 8 and bool(np.mean(steps > 0) > 0.99)
        yield Summary(
            track.path,
            name,
            track.units.get(name, "").strip(" \"'()[]"),
            rate,
            span,
            samples,
            count - samples,
            float(column[known].std()) if len(known) else math.nan,
            spectral_peaks(filled, rate) if rate and not counts_up else (),
            counts_up,
        )


def _rate(times: Array) -> float | None:
    """The roundest that the stamps allow."""
    if len(times) < 2:
        return None
    for lag in (min(32, len(times) - 1), 1, max(len(times) // 2, 1)):
        guess = float(np.median(times[lag:] - times[:-lag])) / lag
        try:
            step = fit_timing(times, guess, jitter=0.05).step if guess > 0 else 0
        except TimingError:
            continue
        if step > 0:
            error = max(2e-4 * step, float(np.spacing(abs(times[-1]))) / (len(times) - 1))
            return float(f"{1 / unrounded(step, error, math.nan):.7g}")
    return None


def _lost(times: Array, rate: float) -> int:
    try:
        timing = fit_timing(times, 1 / rate, jitter=0.05)
    except TimingError:
        return 0
    return int(np.round(np.diff(timing.offsets) / timing.step).sum())


def spectral_peaks(samples: Array, rate: float) -> tuple[float, ...]:
    """The most prominent peaks of Welch's spectrum, in Hz.

    The logarithm of a mean of n periodograms scatters by about 1/√n. Among thousands of lines, the
    highest and lowest of pure noise differ by 7 or 8 of those, so a peak must stand out by 9.
    """
    segment = int(min(2 * len(samples) / (_AVERAGES + 1), max(_LONGEST_SEGMENT * rate, 256)))
    if segment < 32 or not np.ptp(samples):
        return ()
    frequencies, power = welch(detrend(samples / abs(samples).max()), rate, nperseg=segment)
    level = np.log(np.maximum(power, power.max() * 1e-12 + 1e-300))[2:-1]  # the ends are biased
    averages = 2 * len(samples) / segment - 1
    lines, found = find_peaks(level, prominence=max(9 / math.sqrt(averages), math.log(4)))
    lines = np.sort(lines[np.argsort(-found["prominences"])[:_MOST_PEAKS]])
    # The top of the parabola through three lines.
    below, top, above = level[lines - 1], level[lines], level[lines + 1]
    shift = (below - above) / np.minimum(2 * (below - 2 * top + above), -1e-12)
    return tuple(((lines + 2 + shift) * frequencies[1]).tolist())
