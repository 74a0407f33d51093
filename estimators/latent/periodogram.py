"""Cross-spectra of segments of samples, with every channel turned into an acceleration."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.latent.bins import Bins
from estimators.state import State

MOST_MISSING = 0.04
_LEAST_MOTION = 1e-15  # in SI units
_MOST_CHANNELS = 32  # the cost of a fit grows as the cube
SEGMENT_WORTH = 0.48  # independent averages that one more half-overlapping Hann segment adds


@dataclass(frozen=True, eq=False)
class Evidence:
    """Averaged one-sided cross-spectra, and how many independent segments they are worth."""

    bins: Bins
    channels: Array  # which sensors, rising
    spectra: Array  # (bins, channels, channels), Hermitian
    averages: float

    def merged(self, other: "Evidence") -> "Evidence":
        total = self.averages + other.averages
        spectra = self.spectra + (other.spectra - self.spectra) * (other.averages / total)
        return replace(self, spectra=spectra, averages=total)

    @cached_property
    def saved(self) -> State:
        """The spectra's real parts lie below the diagonal and their imaginary parts above."""
        return {
            "edges": self.bins.edges,
            "channels": self.channels,
            "spectra": np.tril(self.spectra.real) + np.triu(self.spectra.imag, 1),
            "scales": np.array([self.bins.spacing, self.averages]),
        }

    @classmethod
    def restored(cls, state: Mapping[str, Array]) -> "Evidence | None":
        if not state:
            return None
        spacing, averages = state["scales"].tolist()
        half = np.tril(state["spectra"], -1) + 1j * np.triu(state["spectra"], 1)
        spectra = half + half.conj().swapaxes(1, 2) + state["spectra"] * np.eye(half.shape[1])
        return cls(Bins(state["edges"].copy(), spacing), state["channels"], spectra, averages)

    @property
    def powers(self) -> Array:
        """(bins, channels)"""
        powers: Array = np.einsum("bii->bi", self.spectra).real
        return powers


def usable_channels(segment: Array, on_ground: Array) -> Array:
    """The sensors that moved and missed few samples; none unless one of them is on a floor."""
    gaps = np.isnan(segment)
    moved = np.fmax.reduce(segment, axis=0) - np.fmin.reduce(segment, axis=0) > _LEAST_MOTION
    usable = moved & (gaps.sum(axis=0) <= MOST_MISSING * len(segment))
    return spread_channels(usable, on_ground)


def spread_channels(usable: Array, on_ground: Array) -> Array:
    """As many of the usable sensors as a fit can afford, taken evenly from the list."""
    ground, floors = np.flatnonzero(usable & on_ground)[:2], np.flatnonzero(usable & ~on_ground)
    if not len(floors):
        return floors
    kept = min(len(floors), _MOST_CHANNELS - len(ground))
    spread = floors[np.linspace(0, len(floors) - 1, kept).round().astype(np.int64)]
    return np.sort(np.r_[ground, spread])


def measure(segment: Array, channels: Array, orders: Array, bins: Bins) -> Evidence:
    """Differentiating before the window, not after, keeps channels in step through its blur."""
    series = np.ascontiguousarray(segment[:, channels].T)
    for row in np.flatnonzero(np.isnan(series).any(axis=1)):
        _fill_gaps(series[row])
    length = len(segment)
    lines = scipy.fft.rfft(series)
    scale = 2 / (0.375 * length**2 * bins.spacing)
    spectra = _bin_products(lines, 2 - orders[channels], 2 * np.pi * bins.spacing, bins.edges)
    return Evidence(bins, channels, spectra * scale, SEGMENT_WORTH)


@compiled
def _bin_products(lines: Array, derivatives: Array, step: float, edges: Array) -> Array:
    count = len(lines)
    spectra = np.zeros((len(edges) - 1, count, count), dtype=np.complex128)
    windowed = np.empty(count, dtype=np.complex128)
    for b in range(len(edges) - 1):
        for k in range(edges[b], edges[b + 1]):
            for i in range(count):
                total = 0j
                for j in range(k - 1, k + 2):
                    value = lines[i, j] * (0.5 if j == k else -0.25)  # Hann's window
                    for _ in range(derivatives[i]):
                        value *= 1j * step * j
                    total += value
                windowed[i] = total
            for i in range(count):
                left = windowed[i] / (edges[b + 1] - edges[b])
                for j in range(i + 1):
                    spectra[b, i, j] += left * windowed[j].conjugate()
        for i in range(count):
            spectra[b, i, i] = spectra[b, i, i].real
            for j in range(i):
                spectra[b, j, i] = spectra[b, i, j].conjugate()
    return spectra


def _fill_gaps(series: Array) -> None:
    """Put in the likeliest values under the series' own spectrum.

    A straight line across a gap would add more noise than a good sensor has.
    """
    length = len(series)
    gaps, kept = np.flatnonzero(np.isnan(series)), np.flatnonzero(~np.isnan(series))
    series[gaps] = np.interp(gaps, kept, series[kept])
    trend = np.linspace(series[0], series[-1], length)
    width = length // 64 + 1
    for _ in range(2):
        lines = scipy.fft.rfft(series - trend - np.mean(series - trend))
        power = np.pad(abs(lines) ** 2, width // 2, mode="reflect")
        power = np.convolve(power, np.ones(width), "valid")[: len(lines)]
        precision = 1 / (power + 1e-9 * power.max() + 1e-300)
        kernel = scipy.fft.irfft(precision, length)
        pull = scipy.fft.irfft(precision * lines, length)[gaps]
        series[gaps] -= np.linalg.solve(kernel[abs(gaps[:, None] - gaps)], pull)


def roughness(segment: Array) -> Array:
    """Each channel's noise variance, from above, by its second differences. NaN if unknown."""
    variances = np.full(segment.shape[1], np.nan)
    for index, column in enumerate(segment.T):
        values = column[~np.isnan(column)]
        if len(values) > 8:
            variances[index] = np.mean(np.diff(values, 2) ** 2) / 6 or np.nan
    return variances
