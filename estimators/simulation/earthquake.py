"""A synthetic earthquake: Clough-Penzien filtered noise under a rise, hold and decay envelope."""

import numpy as np

from estimators.arrays import Array

_MINOR_SHARE = 0.75  # the peak across the main direction, over that along it


def earthquake(
    sample_rate: float,
    *,
    peak: float = 1.0,
    start: float = 0.0,
    duration: float = 30.0,
    soil_frequency: float = 2.5,
    soil_damping: float = 0.6,
    seed: int = 0,
    direction: float | None = None,
) -> Array:
    """Ground acceleration from time 0, in m/s²: still until `start`, then `duration` of shaking.

    With a `direction`, in degrees from x, it is (samples, 2) along x and y. `peak` is then that of
    the component in that direction, and an independent, weaker one acts across it.
    """
    count = round(duration * sample_rate)
    if count < 8 or start < 0:
        raise ValueError("an earthquake starts at 0 s or later and lasts at least 8 samples")
    phase = np.linspace(0, 1, count)
    envelope = np.minimum(phase / 0.1, 1) ** 2 * np.exp(-8 * np.maximum(phase - 0.35, 0))
    noise = envelope * np.random.default_rng(seed).standard_normal((2, count))
    # Filtering after the envelope leaves the ground at rest; padding keeps the tail from wrapping.
    s = 1j * np.fft.rfftfreq(4 * count, 1 / sample_rate) / soil_frequency
    soil = (1 + 2 * soil_damping * s) / (1 + 2 * soil_damping * s + s**2)
    high_pass = s**2 / (0.01 + 0.2 * soil_damping * s + s**2)
    shaking = np.fft.irfft(np.fft.rfft(noise, 4 * count) * soil * high_pass)[:, :count].T
    still = np.zeros((round(start * sample_rate), 2))
    major, minor = np.vstack([still, shaking * peak / abs(shaking).max(axis=0)]).T
    if direction is None:
        return np.ascontiguousarray(major)
    turned = (major + 1j * _MINOR_SHARE * minor) * np.exp(1j * np.radians(direction))
    return np.column_stack([turned.real, turned.imag])
