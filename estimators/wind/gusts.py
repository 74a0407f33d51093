"""The gusts that both the anemometer and the accelerometers see, as sums over spectral lines.

Below half the first frequency the building follows the load, so its acceleration over -ω² gives
the force. Lines are pooled by reduced frequency n = f H / U, in which all winds look alike.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from estimators.arrays import Array
from estimators.dynamics import Dynamics
from estimators.wind.profile import Profile, flexibility

BINS = 12
# The rows of the sums, each (axes, BINS). P is the squared speed, and Y the force in those units.
LINES, REDUCED, PP, YP, YY = range(5)
ROWS = YY + 1

_EDGES = np.geomspace(0.01, 2, BINS + 1)
_KNEE = 0.1  # reduced frequency above which the spectrum falls as n^(-5/3); only sets weights
_LINE_WORTH = 0.48  # of an independent one, under half-overlapping Hann windows
_LEAST_SIGNAL = 3.0  # over the noise, in power
_OLDEST = 0.1  # cycles, of a line, for which a reading may be held on average


class Segment(NamedTuple):
    rate: float  # Hz
    accelerations: Array  # (samples, accelerometers), NaN if not to be used
    squares: Array  # (samples,), of the speed, as held
    age: float  # s, the mean of the held readings'


def force_weights(profile: Profile, dynamics: Dynamics, rows: Array) -> Array:
    """(floors,): how much each floor's gusts count in what the accelerometers show; sum 1."""
    by_floor = (rows @ flexibility(dynamics)).reshape(len(rows), dynamics.floors, -1)
    weights: Array = np.linalg.norm(by_floor[..., :2], axis=(0, 2)) * profile.gusts
    return weights / float(weights.sum())


def measure_gusts(
    segment: Segment, profile: Profile, dynamics: Dynamics, rows: Array, noise: Array
) -> Array:
    """(ROWS, axes, BINS). `noise` is (all lines, accelerometers), in (m/s²)²/Hz."""
    count, speed = len(segment.squares), np.sqrt(segment.squares.mean())
    frequencies = scipy.fft.rfftfreq(count, 1 / segment.rate)
    omega = 2 * np.pi * frequencies
    # Differentiating before the window keeps the two in step through its blur.
    gusts = _windowed(scipy.fft.rfft(segment.squares) * -(omega**2), count, segment.rate)
    moved = _windowed(scipy.fft.rfft(segment.accelerations, axis=0), count, segment.rate)
    reduced = frequencies * profile.height / speed
    usable = (frequencies < min(dynamics.frequencies[0] / 2, 0.4 * segment.rate)) & (
        frequencies * segment.age < _OLDEST
    )
    lines = np.flatnonzero(usable & (reduced > _EDGES[0]) & (reduced < _EDGES[-1]))
    lines = lines[lines > 1]  # the first two hold the offsets
    sums = np.zeros((ROWS, profile.axes, BINS))
    if len(lines) < 4:
        return sums
    omega, reduced, noise = omega[lines], reduced[lines], noise[lines]
    pattern = profile.by_axis(profile.gusts)
    transfer = np.array([rows @ flexibility(dynamics, w) @ pattern for w in omega])
    transfer /= np.sqrt(noise)[..., None]
    # The ridge leaves an axis that no accelerometer sees with a vast noise.
    information = transfer.swapaxes(1, 2) @ transfer
    sizes = np.einsum("lii->li", information)
    ridge = 1e-9 * np.where(sizes > 0, sizes, 1e-30)
    covariance = np.linalg.inv(information + ridge[..., None] * np.eye(profile.axes))
    force = np.einsum("lab,lsb,ls->la", covariance, transfer, moved[lines] / np.sqrt(noise))
    scale, shape = omega**4, (1 + (reduced / _KNEE) ** 2) ** (-5 / 6)
    square = (gusts[lines] * np.exp(1j * omega * segment.age))[:, None]
    weights = (1 / (scale * shape))[:, None]
    level = np.mean(abs(square) ** 2 * weights)
    if not level > 0:
        return sums
    floor = np.einsum("lii->li", covariance)
    power = abs(force) ** 2 - floor
    # By the smooth level, since choosing lines by their own power would bias it.
    typical = np.median(power * weights, axis=0) / weights
    kept = _LINE_WORTH * (typical > _LEAST_SIGNAL * floor)
    terms = [abs(square) ** 2, (force * square.conj()).real, power]
    terms = [np.ones_like(weights), reduced[:, None], *(t * weights / level for t in terms)]
    in_bin = (np.searchsorted(_EDGES, reduced) - 1)[:, None] == np.arange(BINS)
    return np.array([(kept * term).T @ in_bin for term in terms])


def _windowed(lines: Array, count: int, rate: float) -> Array:
    """Under Hann's window, and scaled so that the squares are one-sided densities."""
    beside = np.roll(lines, 1, axis=0) + np.roll(lines, -1, axis=0)
    windowed: Array = (0.5 * lines - 0.25 * beside) * np.sqrt(2 / (0.375 * count * rate))
    return windowed
