"""Fitting evenly spaced times to the stamps of a block of rows.

Stamps are rounded, jitter, and skip lost rows. A gap is told from one late stamp by its lasting:
every row after it is later, against the sample count, than every row before it.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array

RATE_TOLERANCE = 0.05
_CONTEXT = 32  # rows on each side of a step that are compared; a power of two


class TimingError(Exception):
    def __init__(self, problem: str, row: int) -> None:
        super().__init__(problem)
        self.row = int(row)


@dataclass(frozen=True)
class Timing:
    """Row i of stretch k, which runs from edges[k] to edges[k + 1], is at offsets[k] + i * step."""

    edges: list[int]
    offsets: Array
    step: float
    scatter: float  # of the stamps about the fit, peak to peak
    stamps: Array  # as stated, but spread out where rows shared one


def unrounded(stated: float, error: float, nominal: float) -> float:
    """The step that a header stands for, which gives it to within `error`.

    That is the building's step or a multiple of it, if one fits. With none (NaN), it is that of
    the roundest rate.
    """
    rate = 1 / stated
    steps = [1 / whole for unit in (1000, 256, 10, 1) if (whole := round(rate / unit) * unit)]
    if np.isfinite(nominal):
        steps = [nominal * max(round(stated / nominal), 1)]
    return next((step for step in steps if abs(step - stated) <= error), stated)


def is_coarse(times: Array) -> bool:
    """Whether rows share stamps as a rule, as when a logger writes whole seconds."""
    return bool(np.count_nonzero(np.diff(times) == 0) > max(0.1 * len(times), 1))


def fit_timing(stated: Array, nominal: float, jitter: float) -> Timing:
    """`jitter` is how far a stamp may be off, in seconds."""
    times, coarse = stated - stated[0], is_coarse(stated)
    if coarse:
        times = _spread(times, nominal)
    # Stamps that were spread out are right to within a sample only.
    edges = [0, *_find_gaps(times, nominal, slack=float(coarse)).tolist(), len(times)]
    step, offsets, residuals = _fit_lines(times, edges, nominal)
    scatter = max(float(np.ptp(residuals)), nominal * coarse)
    allowed = nominal * RATE_TOLERANCE + min(scatter / max(np.diff(edges)), 0.1 * nominal)
    if abs(step - nominal) > allowed:
        raise _contradiction(step, nominal, np.argmax(abs(np.diff(times) - nominal) > allowed) + 1)
    if scatter > max(3 * nominal, 2 * jitter):
        raise TimingError(
            f"the times stray by {scatter:.3g} s from even steps; resample the record, or raise "
            "the building's stream.jitter if only the stamps are uneven",
            int(np.argmax(abs(residuals))),
        )
    return Timing(edges, stated[0] + offsets, step, scatter, stated[0] + times)


def _spread(times: Array, nominal: float) -> Array:
    """Rows that share a stamp follow it, a sample apart. The first ones lead up to the next."""
    begins = np.flatnonzero(np.diff(times, prepend=np.nan))
    counts = np.diff(begins, append=len(times))
    if len(begins) == 1:
        if len(times) * nominal > 1 + RATE_TOLERANCE:
            raise TimingError("the time stands still; export it with all its digits", 1)
        return np.arange(len(times)) * nominal
    ticks = np.diff(times[begins])
    tick, step = float(np.min(abs(ticks))), nominal
    whole = np.flatnonzero(abs(ticks[1:] - tick) < tick / 2) + 1
    if len(whole):
        # Stamps with lost rows would stretch the step.
        whole = whole[counts[whole] >= np.median(counts[whole]) - 1]
        step = float(ticks[whole].sum() / counts[whole].sum())
    spread: Array = times + (np.arange(len(times)) - np.repeat(begins, counts)) * step
    spread[: counts[0]] += max(tick - counts[0] * step, 0)
    return spread


def _find_gaps(times: Array, nominal: float, slack: float) -> Array:
    """The rows that follow a gap. `slack` is how many samples a stamp may be off for good."""
    steps, step = np.diff(times), nominal
    if len(times) > 2 * _CONTEXT:
        usual = float(np.median(times[_CONTEXT:] - times[:-_CONTEXT])) / _CONTEXT
        step = usual if abs(usual / nominal - 1) <= RATE_TOLERANCE else nominal
    late = times - step * np.arange(len(times))
    low_before, low_after = _sides(np.minimum, late)
    high_before, high_after = _sides(np.maximum, late)
    gaps = (steps > (1.5 + slack) * step) & (low_after > high_before)
    short = (steps < (0.6 - 2 * slack) * step) & (high_after < low_before)
    short |= steps < -(0.5 + 2 * slack) * step
    if short.any():
        row = int(short.argmax())
        if steps[row] > 0:
            raise _contradiction(steps[row], nominal, row + 1)
        change = f"goes back {-steps[row]:.6g} s" if steps[row] else "repeats with other values"
        raise TimingError(
            f"the time {change}, so the order of the samples is not known; sort the rows by time, "
            "or split the record here if the clock was set",
            row + 1,
        )
    if gaps.any() and gaps.mean() > 0.4 and (len(steps) > 4 or gaps.all()):
        raise _contradiction(float(np.median(steps[gaps])), nominal, gaps.argmax() + 1)
    return np.flatnonzero(gaps) + 1


def _sides(extreme: np.ufunc, values: Array) -> tuple[Array, Array]:
    """For each step between two rows, the extreme of the rows before it and of those after."""
    windows = np.pad(values, _CONTEXT - 1, mode="edge")
    for shift in 2 ** np.arange(int(np.log2(_CONTEXT))):
        windows = extreme(windows[:-shift], windows[shift:])
    return windows[: len(values) - 1], windows[_CONTEXT:]


def _fit_lines(times: Array, edges: list[int], step: float) -> tuple[float, Array, Array]:
    """Least squares: one step, an offset for each stretch, and the residuals."""
    index, lengths = np.arange(len(times), dtype=float), np.diff(edges)
    centres = np.add.reduceat(index, edges[:-1]) / lengths
    means = np.add.reduceat(times, edges[:-1]) / lengths
    across, along = index - np.repeat(centres, lengths), times - np.repeat(means, lengths)
    if across.any():
        step = float(across @ along / (across @ across))
    return step, means - step * centres, along - step * across


def _contradiction(step: float, nominal: float, row: int | np.integer) -> TimingError:
    hint = "correct sample_rate, or the time column"
    for unit, size in (("ms", 1e3), ("us", 1e6)):
        if abs(step / size / nominal - 1) < RATE_TOLERANCE:
            hint = f"if the times are in {unit}, head their column 'time ({unit})'"
    if abs(step * 86400 / nominal - 1) < RATE_TOLERANCE:
        hint = "if the times are a spreadsheet's day numbers, save them as seconds or as dates"
    return TimingError(
        f"the time step is {step:.6g} s, but the building's sample_rate of {1 / nominal:g} Hz "
        f"needs {nominal:.6g} s; {hint}",
        int(row),
    )
