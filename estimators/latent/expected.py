"""The errors to expect from a sensor layout, before there is any record."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import Array
from estimators.discrete import propagate
from estimators.latent.filter.kalman import Kalman
from estimators.latent.filter.statespace import build
from estimators.latent.identification.modal_update import least_stiffness_std
from estimators.latent.identification.scoring import evaluate
from estimators.latent.model import Model
from estimators.latent.spectra.bins import choose_bins, poles
from estimators.latent.spectra.periodogram import Evidence, spread_channels
from estimators.results import Estimates
from estimators.spec import Setup

_NOISE_SHARE = 0.02
_SECONDS = 600.0


@dataclass(frozen=True, eq=False)
class ExpectedError:
    """Stds over the std of the quantity's own fluctuation; for parameters, over their value.

    In a spatial building, what is by floor or storey has a last axis, [x, y, rotation].
    """

    load: Array  # (floors,); zero where there is no load
    displacement: Array  # (floors,)
    base_shear: float  # in a spatial building, the rms of those along x and y
    stiffness: Array | None  # (storeys,), after ten minutes
    frequency: Array  # (modes,), after ten minutes


def expected_error(setup: Setup) -> ExpectedError:
    """In wind whose gusts sway the roof by a two-thousandth of its height.

    A sensor that states no noise is given 2% of its signal's std in that wind.
    """
    model = Model(setup.horizontal_only())
    theta = model.prior.mean.copy()
    space = build(model, theta, 1)
    # The mean load and the offsets, which hardly fade, are no part of the fluctuation.
    fading = space.decay < np.exp(-1 / max(_SECONDS * setup.sample_rate, 10 * model.period))
    lasting = ~np.r_[np.ones(len(space.coupled), dtype=np.bool_), fading]
    gusts = space.noise_covariance(space.process_noise * ~lasting)
    _, spread = propagate(space.transition, gusts, 1 << 30)
    signal = np.sum(space.observe @ spread * space.observe, axis=1)
    noise = theta[model.noise]
    noise[:] = np.where(
        model.noise_stated | (signal <= 0), noise, np.log(_NOISE_SHARE**2 * signal + 1e-300)
    )
    space = build(model, theta, 1)
    gain = Kalman(space, model.on_ground, 1).settled_gain(round(_SECONDS * setup.sample_rate) + 1)
    whole = np.sum(space.output @ spread * space.output, axis=1) + space.unresolved
    shares = np.sqrt((gain.variance + space.unresolved) / np.where(whole > 0, whole, np.inf))
    table = Estimates(0, shares[None], shares[None], model.axes)
    row = model.structure.describe(0, theta, _structural_covariance(model, theta))
    return ExpectedError(
        load=table["load"][0],
        displacement=table["displacement"][0],
        base_shear=float(np.sqrt(np.mean(table["base_shear"].ravel()[:2] ** 2))),
        stiffness=None
        if row.stiffness is None or row.stiffness_std is None
        else np.maximum(row.stiffness_std / row.stiffness, least_stiffness_std(model)),
        frequency=row.frequency_std / row.frequency,
    )


def _structural_covariance(model: Model, theta: Array) -> Array:
    """From the Fisher information of spectra that are exactly the model's."""
    dynamics, spacing = model.setup.dynamics, model.rate / model.segment
    bins = choose_bins(poles(dynamics), np.zeros(dynamics.modes), spacing, model.band)
    channels = spread_channels(np.ones_like(model.on_ground), model.on_ground)
    nothing = np.zeros((len(bins.widths), len(channels), len(channels)), dtype=np.complex128)
    evidence = Evidence(bins, channels, nothing, _SECONDS * spacing)
    here = evaluate(model, theta, evidence)
    information = here.quadratic(replace(evidence, spectra=here.spectra)).information
    covariance: Array = np.linalg.inv(information + np.linalg.inv(model.prior.covariance))
    return covariance[model.structural, model.structural]
