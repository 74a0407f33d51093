"""The load's cross-spectrum as a sum of first-order processes, which a filter can carry.

Each of a few shapes over height gets one process at each of a ladder of time constants. Shapes
and ladder are fixed, so a state keeps its meaning while the strengths are learned.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.dynamics import Dynamics
from estimators.latent.loads import GUST_FREQUENCY
from estimators.latent.model import Model
from estimators.latent.products import multiply

_MOST_SHAPES = 20
_RUNG = 10.0  # most ratio between neighbouring time constants
_MATCHING_STEPS = 60
_MEAN_OVER_GUSTS = 3.0  # a mean load over the std of its fluctuation
_MEAN_SECONDS = 3600.0  # in which the mean may change by its own size
_MEAN_SHAPE_DOUBT = 0.05
_SLOWEST_SEEN = 1 / 8  # of the first frequency, without a sensor of displacement or drift


@dataclass(frozen=True, eq=False)
class Fields:
    loading: Array  # (floors, states)
    decay: Array  # (states,), per sample
    drive: Array  # (states,), variance added each sample
    variance: Array  # (states,)
    jagged: Array  # the states that are slow in time and change sign over the height
    unresolved: Array  # (floors, n), a square root of the covariance that the states leave out
    floors: Array  # the loaded ones, from 0
    projector: Array  # (loaded, loaded), onto the shapes
    frequencies: Array  # the grid on which the spectra were matched
    widths: Array
    spectra: Array  # (frequencies, loaded, loaded)

    def variance_of(self, transfer: Array) -> Array:
        """Of each output of a (frequencies, outputs, loaded floors) transfer function."""
        parts = np.concatenate([transfer.real, transfer.imag], axis=1)
        variances = self.widths @ np.einsum("fij,fij->fi", parts @ self.spectra, parts)
        total: Array = variances.reshape(2, -1).sum(axis=0)
        return total

    def mean_sway(self, dynamics: Dynamics) -> Array:
        """The variance of each mode's static response to the load states."""
        sway: Array = (dynamics.shapes.T @ self.loading) ** 2 @ self.variance / dynamics.omega**4
        return sway


def fit_fields(model: Model, theta: Array, boost: float) -> Fields:
    loads, rate = model.loads, model.setup.sample_rate
    slowest = min(GUST_FREQUENCY, model.band[0])
    frequencies, widths, poles, units = _ladder(float(slowest), rate)
    level = boost * model.level_at(theta, frequencies)
    coherence = model.coherence_at(theta, frequencies).matrix

    # Cosines nearly diagonalise an exponential coherence, whatever its length.
    loaded, gain = len(loads.floors), loads.gain(theta[model.profile])
    cosines = np.cos(np.pi * np.outer(np.arange(loaded) + 0.5, np.arange(loaded)) / max(loaded, 1))
    cosines /= np.linalg.norm(cosines, axis=0)
    shares = np.einsum("fij,ij->fj", coherence @ cosines, cosines)
    targets = np.maximum(shares, 1e-9) * level[:, None]
    shapes = np.zeros((model.setup.structure.floors, loaded))
    shapes[loads.floors] = gain[:, None] * cosines
    kept, variances = min(loaded, _MOST_SHAPES), widths @ targets
    static, missed = (model.orders == 0).any(), np.where(np.arange(loaded) < kept, 0, variances)
    if not static:
        # Chasing gusts too slow for an accelerometer would spoil the band that it can see.
        slow = np.searchsorted(frequencies, _SLOWEST_SEEN * model.setup.dynamics.frequencies[0])
        targets[:slow] = np.minimum(targets[:slow], targets[slow])
        missed[:kept] = np.maximum(variances - widths @ targets, 0)[:kept]

    rungs = len(poles)
    variance = _match(units, targets[:, :kept]).ravel()
    loading, decay = np.tile(shapes[:, :kept], rungs), np.repeat(poles, kept)
    drive = variance * (1 - decay**2)
    jagged = np.flatnonzero(np.tile(np.arange(kept), rungs)[: 2 * kept] >= 2)

    if loaded and static:
        # Mean pressure goes with the square of the speed; gusts go with the speed itself.
        orders = np.arange(min(kept, 6))
        mean_shapes = shapes[:, orders].copy()
        mean_shapes[loads.floors] *= loads.speed[:, None]
        doubt = np.append(1, _MEAN_SHAPE_DOUBT / orders[1:])
        mean_variance = variances[0] * (_MEAN_OVER_GUSTS * doubt) ** 2
        fading = 1 / (_MEAN_SECONDS * rate)
        jagged = np.append(jagged, len(decay) + orders[2:])
        loading = np.hstack([loading, mean_shapes])
        decay = np.append(decay, np.where(orders, 1 - fading / 2, 1))
        drive, variance = (
            np.append(drive, mean_variance * fading),
            np.append(variance, mean_variance),
        )
    spectra = coherence * np.outer(gain, gain)
    spectra *= level[:, None, None]
    return Fields(
        loading,
        decay,
        drive,
        variance,
        jagged,
        unresolved=shapes * np.sqrt(missed),
        floors=loads.floors,
        projector=shapes[loads.floors, :kept] @ (cosines[:, :kept].T / gain),
        frequencies=frequencies.copy(),
        widths=widths.copy(),
        spectra=spectra,
    )


@lru_cache(maxsize=64)
def _ladder(slowest: float, rate: float) -> tuple[Array, Array, Array, Array]:
    """The grid's frequencies and widths, the rungs' poles, and their spectra at unit variance."""
    edges = np.geomspace(slowest / 8, rate / 2, 41)
    frequencies, widths = np.sqrt(edges[1:] * edges[:-1]), np.diff(np.r_[0, edges[1:]])
    rungs = int(np.ceil(np.log(rate / 4 / slowest) / np.log(_RUNG))) + 1
    poles = np.exp(-2 * np.pi * np.geomspace(slowest, rate / 4, rungs) / rate)
    delay = np.exp(-2j * np.pi * frequencies / rate)[:, None]
    return frequencies, widths, poles, 2 / rate * (1 - poles**2) / abs(1 - poles * delay) ** 2


def _match(units: Array, targets: Array) -> Array:
    """(rungs, shapes): the positive mix of unit spectra likeliest to give each target."""
    sizes = targets.max(axis=0)
    targets = targets / sizes
    weights = np.min(targets[:, :, None] / units[:, None], axis=0).copy()
    least = 1e-3 * weights  # a state with no variance at all would make the covariance singular
    _refine(units.T.copy(), targets.T.copy(), weights)
    matched: Array = np.maximum(weights, least).T * sizes
    return matched


@compiled
def _refine(units: Array, targets: Array, weights: Array) -> None:
    """Multiplicative steps, each of which raises Whittle's likelihood. Rows are rungs or shapes."""
    rungs, count = units.shape
    inverse, pull = np.empty(count), np.empty(count)
    for shape in range(len(weights)):
        for _ in range(_MATCHING_STEPS):
            multiply(units, weights[shape], inverse)
            for at in range(count):
                inverse[at] = 1 / inverse[at]
                pull[at] = targets[shape, at] * inverse[at] ** 2
            for rung in range(rungs):
                wanted = given = 0.0
                for at in range(count):
                    wanted += units[rung, at] * pull[at]
                    given += units[rung, at] * inverse[at]
                weights[shape, rung] *= wanted / given
