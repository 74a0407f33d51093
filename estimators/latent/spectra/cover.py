"""Allows for motion that is not the model's, where it lies and in the shape that it has.

Its spectrum F is known only roughly. So once it is taken out of the measured spectra, k F is
added to them and to the model's alike. That is as if noise had been added to the samples: it biases
nothing, and an error of F counts k times less.
"""

import numpy as np

from estimators.arrays import Array
from estimators.latent.spectra.periodogram import Evidence

COVER = 7.0  # k; with less, the rough tails of F read as misfit, and with more a loss shows later


def foreign_spectra(evidence: Evidence) -> Array:
    """F, (bins, channels, channels): each foreign resonance, as strong as it was measured."""
    bins = evidence.bins
    *frequencies, damping = bins.foreign
    total, within = np.zeros(evidence.spectra.shape), np.linspace(-0.45, 0.45, 7)
    at = bins.centres[:, None] + bins.spacing * (bins.widths[:, None] + 1) * within
    for frequency in frequencies:
        # Of an acceleration, under a load whose spectrum falls as f⁻², like the wind's.
        ratio = at / frequency
        shape = np.mean(ratio**2 / ((1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2), axis=1)
        total += shape[:, None, None] * evidence.near(frequency) / (bins.about(frequency) @ shape)
    return total
