"""Cross-spectra of segments of samples, with every channel turned into an acceleration."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.latent.bins import Bins
from estimators.latent.packed import unpack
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
    series = np.ascontiguousarray(segment.T)  # reductions are far quicker along memory
    moved = np.fmax.reduce(series, axis=1) - np.fmin.reduce(series, axis=1) > _LEAST_MOTION
    gaps = np.array([np.count_nonzero(row) for row in np.isnan(series)])
    usable = moved & (gaps <= MOST_MISSING * len(segment))
    return spread_channels(usable, on_ground)


def spread_channels(usable: Array, on_ground: Array) -> Array:
    """As many of the usable sensors as a fit can afford, taken evenly from the list."""
    ground, floors = np.flatnonzero(usable & on_ground)[:2], np.flatnonzero(usable & ~on_ground)
    if not len(floors):
        return floors
    kept = min(len(floors), _MOST_CHANNELS - len(ground))
    spread = floors[np.linspace(0, len(floors) - 1, kept).round().astype(np.int64)]
    return np.sort(np.concatenate([ground, spread]))


def measure(segment: Array, channels: Array, orders: Array, bins: Bins) -> Evidence:
    """Differentiating before the window, not after, keeps channels in step through its blur."""
    series = np.ascontiguousarray(segment.T[channels])
    for row in np.flatnonzero(np.isnan(series).any(axis=1)):
        _fill_gaps(series[row])
    length = len(segment)
    lines = scipy.fft.rfft(series)
    packed = np.empty((len(bins.widths), len(channels), len(channels)))
    _bin_products(lines, 2 - orders[channels], 2 * np.pi * bins.spacing, bins.edges, packed)
    packed *= (2 / (0.375 * length**2 * bins.spacing) / bins.widths)[:, None, None]
    return Evidence(bins, channels, unpack(packed), SEGMENT_WORTH)


@compiled
def _bin_products(
    lines: Array, derivatives: Array, step: float, edges: Array, packed: Array
) -> None:
    """Packed, y yᴴ is Re y (Re y - Im y)ᵀ + Im y (Re y + Im y)ᵀ."""
    count = len(lines)
    for b in range(len(packed)):
        width = edges[b + 1] - edges[b]
        plain, mixed = np.empty((2 * width, count)), np.empty((2 * width, count))
        for i in range(count):
            below = middle = 0j
            for k in range(-2, width):
                line = edges[b] + k + 1
                above, omega = lines[i, line], step * line
                for _ in range(derivatives[i]):
                    above = complex(-omega * above.imag, omega * above.real)
                if k >= 0:  # Hann's window
                    x = 0.5 * middle.real - 0.25 * (below.real + above.real)
                    y = 0.5 * middle.imag - 0.25 * (below.imag + above.imag)
                    plain[2 * k, i], mixed[2 * k, i] = x, x - y
                    plain[2 * k + 1, i], mixed[2 * k + 1, i] = y, x + y
                below, middle = middle, above
        np.dot(plain.T, mixed, packed[b])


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
