"""Whittle's likelihood of measured cross-spectra, with its gradient and Fisher information.

A bin worth n averages costs n (log det S + tr S⁻¹ Ŝ). Where Ŝ is far above the model, the trace
counts only by its logarithm, so that a machine's hum in one bin cannot bend the whole fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.latent.bins import LINE_OVERLAP, Nodes
from estimators.latent.model import Model
from estimators.latent.periodogram import Evidence
from estimators.latent.spectrum import OWN, Prediction, adjoint, pack

_LEAST_MISMATCH = 1e-11  # keeps the spectra invertible when a record has no noise


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log likelihood near `theta`."""

    theta: Array
    gradient: Array
    information: Array
    misfit: float  # residual power over what chance alone would give
    excitation: float  # the information on the level of the input: nil in a calm


@dataclass(frozen=True)
class Comparison:
    steady: bool  # load and ground motion are at about the model's level
    swell: float  # by how much a rise in their level widens the scatter
    misfit: float  # residual power over chance, once the change of level is allowed for
    strain: float  # the hardest pull on any one stiffness, squared, over chance


class Likelihood:
    """The model at one value of its parameters, set against evidence with these bins."""

    def __init__(self, model: Model, theta: Array, evidence: Evidence, nodes: Nodes) -> None:
        self.model, self.theta, self.evidence, self.nodes = model, theta, evidence, nodes
        self.prediction = prediction = Prediction(
            model, theta, evidence.channels, evidence.bins, nodes
        )
        self.spectra = prediction.load + prediction.ground
        diagonal = np.einsum("bii->bi", self.spectra)
        self._mismatch = np.exp(theta[model.mismatch]) * evidence.powers
        diagonal += prediction.noise + self._mismatch + _LEAST_MISMATCH * diagonal.real
        self._whitener, self._log_determinants = _whiteners(self.spectra)
        self._seen: dict[Evidence, Array] = {}

    def _whitened(self, evidence: Evidence) -> tuple[Array, Array, Array, Array]:
        """W Ŝ Wᴴ packed, each bin's averages, its mean power, and the power it is trusted to."""
        if evidence not in self._seen:
            self._seen[evidence] = pack(self._whitener @ evidence.spectra @ adjoint(self._whitener))
        whitened = self._seen[evidence]
        count, widths = len(evidence.channels), evidence.bins.widths
        power = np.maximum(whitened[:, :: count + 1].mean(axis=1), 1e-300)
        trusted = 1.5 + 4 / np.sqrt(evidence.averages * (widths + LINE_OVERLAP) * count)
        return whitened, evidence.averages * widths, power, np.minimum(power, trusted)

    def cost(self, evidence: Evidence) -> float:
        _, counts, power, trusted = self._whitened(evidence)
        trace = len(evidence.channels) * trusted * (1 + np.log(power / trusted))
        total = float(counts @ (self._log_determinants + trace))
        return total if np.isfinite(total) else np.inf

    @cached_property
    def _slopes(self) -> Array:
        return self.prediction.slopes(self._whitener, self._mismatch)

    @cached_property
    def _layout(self) -> tuple[Array, list[tuple[slice, Array]]]:
        """Where the shared slopes go in the vector, and how the curves set each bin's four."""
        model, at = self.model, np.log(self.evidence.bins.centres)
        index, loads = np.arange(model.size), model.loads
        sensors = [index[part][self.evidence.channels] for part in (model.gain, model.noise)]
        rest = index[model.mismatch.start : model.tilt.stop]
        shared = np.concatenate([index[model.structural], *sensors, rest])
        curves = (
            (model.level, loads.level),
            (model.decay, loads.decay),
            (model.unison, loads.unison),
            (model.ground, loads.ground),
        )
        return shared, [(part, curve.basis(at)) for part, curve in curves]

    @cached_property
    def _unit_information(self) -> tuple[Array, Array]:
        """Fisher's matrix for one average, and its structural part for one line of each bin."""
        (shared, curves), widths = self._layout, self.evidence.bins.widths
        products = self._slopes @ self._slopes.swapaxes(1, 2)
        information = np.zeros((self.model.size, self.model.size))
        information[np.ix_(shared, shared)] = np.tensordot(widths, products, 1)[:-OWN, :-OWN]
        for i, (part, basis) in enumerate(curves, -OWN):
            weighted = basis.T * widths
            information[part, shared] = weighted @ products[:, i, :-OWN]
            information[shared, part] = information[part, shared].T
            for j, (other, other_basis) in enumerate(curves, -OWN):
                information[part, other] = (weighted * products[:, i, j]) @ other_basis
        part = self.model.structural
        return information, products[:, part, part].copy()

    def quadratic(self, evidence: Evidence) -> Quadratic:
        """For any evidence with the same bins and channels."""
        slopes, (shared, curves) = self._slopes, self._layout
        whitened, counts, power, trusted = self._whitened(evidence)
        identity = np.eye(len(evidence.channels)).ravel()
        residual = whitened * (trusted / power)[:, None] - identity
        by_bin = (slopes @ residual[:, :, None])[:, :, 0] * counts[:, None]
        gradient = np.zeros(self.model.size)
        gradient[shared] = by_bin[:, :-OWN].sum(axis=0)
        for i, (part, basis) in enumerate(curves, -OWN):
            gradient[part] = by_bin[:, i] @ basis
        information, by_structure = self._unit_information
        information = evidence.averages * information

        # Two views of misfit: all residuals, and how far the bins disagree on the structure.
        part, widths = self.model.structural, evidence.bins.widths
        weights = np.linalg.inv(information[part, part] + self.model.structure.precision)
        pulls, worth = by_bin[:, part], evidence.averages * (widths + LINE_OVERLAP)
        shares = weights @ by_structure * (counts**2 / worth)[:, None, None]
        expected = np.einsum("bii->", shares) + 1
        scatter = np.sqrt((2 + 4 / worth) @ np.einsum("bij,bji->b", shares, shares)) / expected
        disagreement = _beyond_scatter((np.sum(pulls @ weights * pulls) + 1) / expected, scatter)
        excitation = counts @ np.sum((slopes[:, -OWN] + slopes[:, -1]) ** 2, axis=1)
        misfit = float(max(_over_chance(residual, evidence), disagreement))
        return Quadratic(self.theta, gradient, information, misfit, float(excitation))

    def compare(self, evidence: Evidence) -> Comparison:
        """A quick look at fresh evidence, without the Fisher information."""
        whitened, counts, _, _ = self._whitened(evidence)
        count, prediction = len(evidence.channels), self.prediction
        residual, levels = whitened - np.eye(count).ravel(), []
        for spectra in (part for part in (prediction.load, prediction.ground) if part.any()):
            share = pack(self._whitener @ spectra @ adjoint(self._whitener))
            expected = counts @ share[:, :: count + 1].sum(axis=1)
            spread = counts @ np.sum(share**2, axis=1)
            if spread > 0:
                ratio = max(float(counts @ np.sum(share * whitened, axis=1) / expected), 1e-30)
                levels.append((ratio, float(expected**2 / spread * (ratio - 1 - np.log(ratio)))))
                residual -= (ratio - 1) * share
        swell = max([1.0, *(ratio**2 for ratio, _ in levels)])
        steady = not any(odds > 8 and abs(np.log(ratio)) > 0.8 for ratio, odds in levels)
        springs = prediction.spring_slopes(self._whitener)
        pulls = counts @ (springs @ residual[:, :, None])[:, :, 0]
        chance = counts @ np.einsum("bsk,bsk->bs", springs, springs) + 1
        strain = float(np.max(pulls**2 / chance))
        return Comparison(steady, swell, _over_chance(residual, evidence) / swell, strain / swell)

    def ground_excess(self) -> float:
        """How many stds the power stands above the model's, in the shape that ground motion has."""
        whitened, counts, power, trusted = self._whitened(self.evidence)
        residual = whitened * (trusted / power)[:, None] - np.eye(self.spectra.shape[1]).ravel()
        shapes = pack(self._whitener @ self.prediction.ground @ adjoint(self._whitener))
        shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
        return float(counts @ np.sum(shapes * residual, axis=1) / np.sqrt(counts.sum()))


def _over_chance(residual: Array, evidence: Evidence) -> float:
    worth = evidence.averages * (evidence.bins.widths + LINE_OVERLAP)
    count = len(evidence.channels)
    scatter = np.sqrt(np.mean(2 / count + 6 / worth) / (count * len(worth)))
    return _beyond_scatter(np.mean(worth * np.mean(residual**2, axis=1)), scatter)


def _beyond_scatter(ratio: float, scatter: float) -> float:
    """With few modes or sensors a handful of numbers decide a misfit, and chance can double it."""
    return float(ratio / max(1, 0.6 + 3 * scatter))


@compiled
def _whiteners(spectra: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factor and log determinant of each matrix; NaN if it has none."""
    bins, count, _ = spectra.shape
    inverse = np.zeros_like(spectra)
    determinants = np.zeros(bins)
    factor = np.zeros((count, count), dtype=np.complex128)
    for b in range(bins):
        for i in range(count):
            for j in range(i + 1):
                rest = spectra[b, i, j]
                for k in range(j):
                    rest -= factor[i, k] * factor[j, k].conjugate()
                factor[i, j] = rest * inverse[b, j, j].real if j < i else np.sqrt(rest.real)
            pivot = 1 / factor[i, i].real
            determinants[b] -= 2 * np.log(pivot)
            inverse[b, i, i] = pivot
            for k in range(i):
                weight = factor[i, k] * pivot
                for j in range(k + 1):
                    inverse[b, i, j] -= weight * inverse[b, k, j]
    return inverse, determinants
