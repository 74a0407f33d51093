"""Frequency bins, and the quadrature that gives a spectrum's expected value in each.

A windowed estimate blurs the spectrum. Blurring the model in the same way keeps a resonance
narrower than the window's resolution from reading as extra damping.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.dynamics import Dynamics

_FIRST_LINE = 3  # lower lines hold the segment's mean and trend
# Hann's window correlates neighbouring lines: a bin averages as if it were this much wider.
LINE_OVERLAP = 0.944


@dataclass(frozen=True, eq=False)
class Bins:
    """Bin b holds the Fourier lines from edges[b] up to, but not including, edges[b + 1]."""

    edges: Array
    spacing: float  # Hz between lines

    @property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @property
    def centres(self) -> Array:
        """Hz"""
        centres: Array = (self.edges[1:] + self.edges[:-1] - 1) / 2 * self.spacing
        return centres


@dataclass(frozen=True, eq=False)
class Nodes:
    """Frequencies, in order of bin, and their weights, which sum to one in each bin."""

    frequencies: Array
    weights: Array
    owners: Array  # the bin of each node
    starts: Array  # the first node of each bin

    def average(self, values: Array) -> Array:
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        return np.add.reduceat(values * weights, self.starts)


def poles(dynamics: Dynamics) -> Array:
    """Each mode's frequency plus i times its half-power half-width, in Hz."""
    located: Array = dynamics.frequencies * (1 + 1j * np.minimum(dynamics.damping_ratios, 1))
    return located


def choose_bins(resonances: Array, doubt: Array, spacing: float, band: tuple[float, float]) -> Bins:
    """Narrow where a resonance may be and wide elsewhere. `doubt` is each one's relative std."""
    lines = np.arange(max(_FIRST_LINE, round(band[0] / spacing)), round(band[1] / spacing) + 1)
    at = lines[:, None] * spacing
    away = np.maximum(abs(at - resonances.real) - 2 * doubt * resonances.real, 0)
    widths = np.maximum(0.5 * np.hypot(away, resonances.imag), np.minimum(doubt / 2, 0.03) * at)
    allowed = np.minimum(widths.min(axis=1) / spacing, 0.12 * lines)
    edges = [int(lines[0])]
    while edges[-1] < lines[-1]:
        edges.append(min(edges[-1] + max(1, round(allowed[edges[-1] - lines[0]])), int(lines[-1])))
    return Bins(np.array(edges), spacing)


def choose_nodes(bins: Bins, resonances: Array) -> Nodes:
    """Two or three nodes with the blur's own moments, or a fine grid beside a sharp peak."""
    widths, centres = bins.widths.astype(np.float64), bins.centres / bins.spacing
    located = np.r_[resonances / bins.spacing, 0]
    away = np.maximum(abs(centres[:, None] - located.real) - widths[:, None] / 2, 0)
    distances = np.hypot(away, located.imag).min(axis=1)
    box = (widths**2 - 1) / 12
    second = box + 1 / 3
    fourth = box * (3 * widths**2 - 7) / 20 + 2 * box + 1 / 3
    places, shares = [], []
    for width, centre, distance, variance, tails in zip(
        widths.tolist(), centres.tolist(), distances.tolist(), second, fourth, strict=True
    ):
        spread = variance**0.5
        if spread < 0.2 * distance:
            offsets, share = [-spread, spread], [0.5, 0.5]
        elif spread < 0.45 * distance:
            reach, side = (tails / variance) ** 0.5, variance**2 / tails / 2
            offsets, share = [-reach, 0, reach], [side, 1 - 2 * side, side]
        else:
            offsets, share = _fine_grid(width, distance)
        places += [centre + offset for offset in offsets]
        shares.append(share)
    counts = np.array([len(share) for share in shares])
    owners = np.repeat(np.arange(len(counts)), counts)
    frequencies = np.maximum(places, 0.05) * bins.spacing
    return Nodes(frequencies, np.concatenate(shares), owners, np.cumsum(counts) - counts)


def _fine_grid(width: float, distance: float) -> tuple[list[float], list[float]]:
    reach = width / 2 + 1.3
    step = max(distance / (distance + 0.8), reach / 32)
    offsets = np.arange(-int(reach / step), int(reach / step) + 1) * step
    lags = offsets[:, None] - (np.arange(width) - (width - 1) / 2)
    blur = np.sum((np.sinc(lags) + (np.sinc(lags - 1) + np.sinc(lags + 1)) / 2) ** 2, axis=1)
    return offsets.tolist(), (blur / blur.sum()).tolist()
