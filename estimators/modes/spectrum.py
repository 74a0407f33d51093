"""What one band's spectrum shows: machines' lines, singular values, and whether it is noise."""

from dataclasses import replace

import numpy as np

from estimators.arrays import Array
from estimators.modes.bands import LOW
from estimators.modes.window import MIN_ROWS, Window

LEAST_DAMPING = 0.003  # a peak that is sharper than this is taken for a machine's
_NEIGHBOURS = np.r_[-12:-2, 3:13]  # bins; the taper's own lobe is 2 wide on each side
_BINS = 80  # of the singular-value spectrum
_CHANNELS = 6
_MOST_REMOVED = 4  # the subspace model takes up any others


def lines(window: Window, top: float, damping: float) -> Array:
    """The frequencies of pure tones, in cycles a row.

    A mode of damping ζ at bin k is 1 + (d / ζk)² times higher than d bins away. A line must pass
    that, for the given damping, by a factor that one bin in 10⁶ or so would reach by chance.
    """
    if np.mean(window.weight[window.weight > 0] < 0.1) > 0.25:
        return np.empty(0)  # after strong shaking, the ringing of modes gives lines too
    power = abs(window.fourier[:, :: 1 + window.fourier.shape[1] // 16]) ** 2
    first, last = max(int(LOW * window.length), 12), min(int(top * window.length), len(power) - 13)
    here = power[first:last]
    sides = [power[first + away : last + away] for away in (-7, -4, 4, 7)]
    peak = (here > power[first - 1 : last - 1]) & (here >= power[first + 1 : last + 1])
    bins, channels = np.nonzero(peak & (here > 4 * sum(sides)))
    bins += first
    around = np.median(power[bins[:, None] + _NEIGHBOURS, channels[:, None]], axis=1)
    sharp = power[bins, channels] > 50 * (1 + (7 / (damping * bins)) ** 2) * around
    if sharp.any():  # far below the highest peak lie the overtones of rounding
        sharp &= power[bins, channels] > 1e-7 * power[first:].max(axis=0)[channels]
    bins, channels = bins[sharp], channels[sharp]
    left, middle, right = (np.log(power[bins + away, channels] + 1e-30) for away in (-1, 0, 1))
    found = np.sort(bins + (left - right) / (2 * (left - 2 * middle + right) - 1e-9))
    frequencies: Array = found[np.diff(found, prepend=-9) > 3] / window.length
    return frequencies


def without(window: Window, tones: Array) -> Window:
    """With the tones taken out of the samples, since one near a mode would pull at its pole.

    Between gaps, each is a sinusoid whose complex amplitude is a cubic in time.
    """
    if not len(tones):
        return window
    heights = abs(window.fourier[np.round(tones * window.length).astype(int)]).max(axis=1)
    samples = window.samples.copy()
    runs = np.flatnonzero(np.diff(window.weight > 0, prepend=False, append=False)).reshape(-1, 2)
    for start, end in runs[np.diff(runs)[:, 0] >= MIN_ROWS]:
        part, weight = samples[start:end], window.weight[start:end]
        envelope = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(part)), 3).T
        for tone in tones[np.argsort(-heights)[:_MOST_REMOVED]]:
            phase = 2 * np.pi * tone * np.arange(len(part))
            basis = np.vstack([envelope * np.cos(phase), envelope * np.sin(phase)])
            weighted = basis * weight
            part -= basis.T @ np.linalg.solve(weighted @ basis.T, weighted @ part)
    return replace(window, samples=samples)


def singular_values(window: Window, orders: Array, rate: float) -> tuple[Array, bool]:
    """(bins, 4): Hz, and three singular values in (m/s²)²/Hz. And whether it is all noise.

    `orders` (channels,) is how often each sensor differentiates displacement, or -1 to leave it
    out. Noise is incoherent between sensors, and has no peak.
    """
    usable = np.flatnonzero(orders >= 0)
    if not len(usable):
        return np.empty((0, 4)), False
    first, last = int(0.1 * window.length), int(0.4 * window.length)
    width = max(1, (last - first) // _BINS)
    count = (last - first) // width
    hertz = (first + width * np.arange(count) + (width - 1) / 2) * rate / window.length
    shown = usable[orders[usable] == orders[usable].max()]
    shown = shown[np.linspace(0, len(shown) - 1, min(len(shown), _CHANNELS)).round().astype(int)]
    part = window.fourier[first : first + count * width, shown] * window.scale[shown]
    part = part.reshape(count, width, -1)
    values = np.linalg.eigvalsh(part.mT @ part.conj())[:, :-4:-1] * 2 / (rate * width)
    values *= (2 * np.pi * hertz[:, None]) ** (4 - 2 * orders[shown[0]])
    values = np.pad(np.maximum(values, 0), ((0, 0), (0, 3 - values.shape[1])))
    steady = window.weight[window.weight > 0].min() > 0.5
    noise = steady and _is_noise(window.in_band[:, usable[:: 1 + len(usable) // 16]])
    return np.column_stack([hertz, values]), bool(noise)


def _is_noise(fourier: Array) -> bool:
    """Each test allows about five standard deviations. The taper halves the independent bins."""
    groups = int(np.clip(len(fourier) // 40, 1, 12))
    width = len(fourier) // groups
    part = fourier[: groups * width].reshape(groups, width, -1).astype(complex)
    cross = part.mT @ part.conj()
    power = np.einsum("gcc->gc", cross).real + 1e-100
    coherence = abs(cross) ** 2 / (power[:, :, None] * power[:, None]) - np.eye(power.shape[1])
    if coherence.max() > -np.expm1(-15 / (width / 2)):
        return False
    level = np.log(power)
    above = np.minimum(
        level - np.minimum.accumulate(level), level - np.minimum.accumulate(level[::-1])[::-1]
    )
    return bool(above.max() < 7 / np.sqrt(width / 2))
