"""The ground motion's response spectrum."""

import numpy as np
import scipy.signal

from estimators.arrays import Array

DAMPING_RATIO = 0.05
_PERIODS = np.geomspace(0.02, 10, 55)
_SAMPLES_A_PERIOD = 16  # so that a sampled peak is within 2% of the true one


def response_spectrum(ground: Array, rate: float) -> tuple[Array, Array]:
    """The periods that the rate resolves, and ω² max|u| at each, (periods, directions).

    With p = ω (-ζ + i √(1 - ζ²)), u is the imaginary part of ∫ exp(p (t - τ)) a(τ) dτ / Im p.
    The integral is exact for an acceleration that is linear between samples.
    """
    periods = _PERIODS[2.5 / rate <= _PERIODS]
    ground = np.pad(ground, ((0, min(round(5 * rate), 10 * len(ground))), (0, 0)))
    finer = {1: ground}
    peaks = np.zeros((len(periods), ground.shape[1]))
    for row, period in zip(peaks, periods, strict=True):
        factor = 2 ** max(int(np.ceil(np.log2(_SAMPLES_A_PERIOD / (period * rate)))), 0)
        if factor not in finer:
            finer[factor] = scipy.signal.resample_poly(ground, factor, 1, axis=0)
        omega, step = 2 * np.pi / period, 1 / (rate * factor)
        pole = omega * complex(-DAMPING_RATIO, np.sqrt(1 - DAMPING_RATIO**2))
        decay = np.exp(pole * step)
        newer = (decay - 1 - pole * step) / (pole**2 * step)
        older = (decay - 1) / pole - newer
        above = np.convolve([newer, older], [1, -decay.conjugate()]).imag / pole.imag
        moved = scipy.signal.lfilter(
            above, [1, -2 * decay.real, abs(decay) ** 2], finer[factor], axis=0
        )
        row[:] = omega**2 * abs(moved).max(axis=0)
    return periods, peaks
