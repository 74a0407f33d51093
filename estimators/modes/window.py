"""Make one band's samples fit for analysis: usable channels, weights and a few combinations."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from estimators.arrays import Array
from estimators.modes.bands import HIGH, LOW, bridged, extremes

MIN_ROWS = 200  # 20 to 80 periods
_BLOCK = 64  # rows that share a weight
_LOUD = 4.0  # times the median power; a steady mode's power (exponential) passes it 6% of the time


@dataclass(frozen=True)
class Window:
    columns: Array  # (channels,), the band's columns that are used
    samples: Array  # (rows, channels), without gaps or trend, divided by `scale`
    scale: Array  # (channels,), SI
    weight: Array  # (rows,), 0 where samples are missing and below 1 where they are loud
    fourier: Array  # (bins, channels), of the tapered samples; |fourier|² is a variance
    length: int  # of that transform: bin k is at k / length cycles a row

    @property
    def in_band(self) -> Array:
        return self.fourier[int(LOW * self.length) : int(HIGH * self.length)]


def prepare(raw: Array) -> Window | None:
    """From (rows, columns) with NaN. None if too little of it is there."""
    missing = np.isnan(raw)
    alive = np.less(*extremes(raw))
    present = np.ones(len(raw), bool)
    if missing.any():
        # A channel that is slow, or has died or come lately, would cost the others their rows.
        absent = missing[~missing[:, alive].all(axis=1)]
        if len(absent) < MIN_ROWS:
            return None
        share = np.maximum(absent.mean(axis=0), absent[-MIN_ROWS:].mean(axis=0) / 2)
        alive &= share <= max(0.2, min(0.4, 1.5 * share[alive].min()))
        runs = missing[2:, alive] & missing[1:-1, alive] & missing[:-2, alive]
        # Brief losses are bridged. So are a few channels' among very many.
        lost = runs.sum(axis=1) > alive.sum() // 16
        present = np.convolve(lost, np.ones(3)) == 0
    if not alive.any() or present.sum() < MIN_ROWS:
        return None
    samples = bridged(raw if alive.all() else raw.compress(alive, axis=1))
    ramp = np.linspace(-1, 1, len(samples))
    trend = np.array([np.ones(len(ramp)), ramp])
    samples = samples - trend.T @ (trend @ samples / (trend**2).sum(axis=1)[:, None])

    # The second difference shows the band's own motion rather than slow drift.
    blocks = (len(samples) - 2) // _BLOCK
    power = np.diff(samples[-blocks * _BLOCK - 2 :], 2, axis=0)
    power = np.ones(_BLOCK) @ np.square(power, out=power).reshape(blocks, _BLOCK, -1)
    whole = present[-blocks * _BLOCK :].reshape(blocks, _BLOCK).mean(axis=1) > 0.5
    if not whole.any():
        return None
    usual = np.maximum(np.median(power[whole], axis=0), 1e-12 * power.max(axis=0) + 1e-200)
    level = (power / usual).mean(axis=1)
    level = np.pad(level, 1, "edge")
    level = np.maximum(level[1:-1], np.maximum(level[2:], level[:-2]))
    # However loud, a block is left a quarter of an ordinary one's power.
    quiet = (np.median(level[whole]) + 1e-12) / (level + 1e-12)
    weight = np.repeat(
        np.clip(np.maximum((_LOUD * quiet.clip(0, 1)) ** 2, quiet / 4), 0, 1), _BLOCK
    )
    weight = np.pad(weight, (len(samples) - len(weight), 0), "edge") * present

    scale = np.sqrt(usual / _BLOCK)
    samples /= scale
    # Weights change smoothly here, or strong low frequencies would leak over the band.
    kernel = np.hanning(_BLOCK + 1) / (_BLOCK / 2)
    taper = np.convolve(np.sqrt(weight), kernel, "same") * np.hanning(len(samples))
    length = scipy.fft.next_fast_len(len(samples), real=True)
    tapered = (samples * (taper / np.linalg.norm(taper))[:, None]).astype(np.float32)
    fourier = scipy.fft.rfft(tapered, length, axis=0)
    return Window(np.flatnonzero(alive), samples, scale, weight, fourier, length)


def principal(window: Window, count: int) -> Array:
    """(channels, up to count): the combinations that carry most of the band's motion.

    Each channel is measured against its median level, and each frequency counts alike, so that
    neither a sensor's unit nor a mode's strength decides.
    """
    fourier = window.in_band
    fourier = fourier[:: 1 + fourier.size // max(15_000, 300 * fourier.shape[1])]
    level = np.median(abs(fourier[:: 1 + len(fourier) // 256]), axis=0).astype(float) + 1e-30
    if len(level) <= count:
        return np.diag(1 / level)
    scaled = fourier / level
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-30
    parts = np.concatenate([scaled.real, scaled.imag])
    if len(level) <= 4 * count:
        basis = np.linalg.eigh(parts.T @ parts)[1][:, -count:]
    else:  # subspace iteration, whose cost grows only in proportion to the channels
        basis = parts[:: max(1, len(parts) // count)][:count].T
        for _ in range(4):
            basis = np.linalg.qr(parts.T @ (parts @ basis))[0]
    combinations: Array = basis / level[:, None]
    return combinations
