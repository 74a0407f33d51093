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
from estimators.latent.spectrum import Prediction, adjoint, pack

_LEAST_MISMATCH = 1e-11  # keeps the spectra invertible when a record has no noise


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log likelihood near `theta`."""

    theta: Array
    gradient: Array
    information: Array
    misfit: float  # residual power over what chance alone would give
    excitation: float  # the information on the level of the input: nil in a calm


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

    def _whitened(self, evidence: Evidence) -> tuple[Array, Array, Array, Array]:
        """W Ŝ Wᴴ packed, each bin's averages, its mean power, and the power it is trusted to."""
        whitened = pack(self._whitener @ evidence.spectra @ adjoint(self._whitener))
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
    def _slopes(self) -> tuple[Array, Array]:
        """By the parameters that every bin shares, and by each bin's own four."""
        structural, profile, own = self.prediction.slopes(self._whitener)
        columns = self._whitener.transpose(2, 0, 1)
        each_channel = pack(columns[..., None] * columns.conj()[..., None, :])
        noise = each_channel * self.prediction.noise.T[:, :, None]
        mismatch = np.einsum("cbk,bc->bk", each_channel, self._mismatch)
        return np.concatenate([structural, noise, mismatch[None], profile]), own

    @cached_property
    def _layout(self) -> tuple[Array, list[tuple[slice, Array]]]:
        """Where the shared slopes go in the vector, and how the curves set each bin's four."""
        model, at = self.model, np.log(self.evidence.bins.centres)
        index, loads = np.arange(model.size), model.loads
        noise = index[model.noise][self.evidence.channels]
        shared = np.r_[
            index[model.structural], noise, index[model.mismatch.start : model.tilt.stop]
        ]
        curves = (
            (model.level, loads.level),
            (model.decay, loads.decay),
            (model.unison, loads.unison),
            (model.ground, loads.ground),
        )
        return shared, [(part, curve.basis(at)) for part, curve in curves]

    @cached_property
    def _unit_information(self) -> tuple[Array, Array]:
        """Fisher's matrix for one average, and its structural part as single bins scatter."""
        (slopes, own), (shared, curves) = self._slopes, self._layout
        widths = self.evidence.bins.widths
        information = np.zeros((self.model.size, self.model.size))
        flat = (slopes * np.sqrt(widths)[:, None]).reshape(len(slopes), -1)
        information[np.ix_(shared, shared)] = flat @ flat.T
        weighted = own.transpose(1, 2, 0) * widths[:, None, None]
        mixed, local = slopes.swapaxes(0, 1) @ weighted, own.swapaxes(0, 1) @ weighted
        for i, (part, basis) in enumerate(curves):
            information[shared, part] = mixed[:, :, i].T @ basis
            information[part, shared] = information[shared, part].T
            for j, (other, other_basis) in enumerate(curves):
                information[part, other] = (basis.T * local[:, i, j]) @ other_basis
        scatter = widths / np.sqrt(widths + LINE_OVERLAP)
        flat = (slopes[self.model.structural] * scatter[:, None]).reshape(-1, flat.shape[1])
        return information, flat @ flat.T

    def quadratic(self, evidence: Evidence) -> Quadratic:
        """For any evidence with the same bins and channels."""
        (slopes, own), (shared, curves) = self._slopes, self._layout
        whitened, counts, power, trusted = self._whitened(evidence)
        identity = np.eye(len(evidence.channels)).ravel()
        residual = whitened * (trusted / power)[:, None] - identity
        by_bin = (slopes.swapaxes(0, 1) @ residual[:, :, None])[:, :, 0] * counts[:, None]
        gradient = np.zeros(self.model.size)
        gradient[shared] = by_bin.sum(axis=0)
        for slope, (part, basis) in zip(own, curves, strict=True):
            gradient[part] = (np.sum(slope * residual, axis=1) * counts) @ basis
        information, scatter = (evidence.averages * unit for unit in self._unit_information)

        # Two views of misfit: all residuals, and how far the bins disagree on the structure.
        worth = evidence.averages * (evidence.bins.widths + LINE_OVERLAP)
        overall = np.mean(worth * np.mean(residual**2, axis=1))
        part = self.model.structural
        weights = np.linalg.inv(information[part, part] + np.linalg.inv(self.model.structure.prior))
        pulls = by_bin[:, part]
        disagreement = (np.sum(pulls @ weights * pulls) + 1) / (np.sum(weights * scatter) + 1)
        excitation = counts @ np.sum((own[0] + own[-1]) ** 2, axis=1)
        misfit = float(max(overall, disagreement))
        return Quadratic(self.theta, gradient, information, misfit, float(excitation))

    def input_changes(self, evidence: Evidence) -> list[tuple[float, float]]:
        """For load and ground: power over the model's, and the log likelihood ratio of that."""
        whitened, counts, _, _ = self._whitened(evidence)
        changes = []
        for share in self._slopes[1][[0, -1]]:
            expected = counts @ share[:, :: len(evidence.channels) + 1].sum(axis=1)
            spread = counts @ np.sum(share**2, axis=1)
            if spread > 0:
                ratio = max(float(counts @ np.sum(share * whitened, axis=1) / expected), 1e-30)
                changes.append((ratio, float(expected**2 / spread * (ratio - 1 - np.log(ratio)))))
        return changes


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
