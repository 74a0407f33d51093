"""The cross-spectra that the model predicts, and their derivatives.

Every channel is taken as an acceleration, y = A (modal force) + e a_ground, so that
S = A S_force Aᴴ + noise. A change dZ of the modal impedance adds -(A dZ B + its transpose),
where B = E[q yᴴ].
"""

from functools import cached_property

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.dynamics import Dynamics
from estimators.latent.bins import Bins, Nodes
from estimators.latent.model import Model
from estimators.latent.structure import Sensitivity, respond

OWN = 4  # slopes by a bin's own values, where the others are by parameters that all bins share


def adjoint(matrices: Array) -> Array:
    flipped: Array = matrices.conj().swapaxes(-1, -2)
    return flipped


def pack(hermitian: Array) -> Array:
    """Real vectors whose dot product is the trace of the matrices' product."""
    packed: Array = (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1)
    return packed


def noise_gains(model: Model, channels: Array, nodes: Nodes) -> Array:
    """(bins, channels): the spectrum of each sensor's noise, per unit of its variance."""
    omega = 2 * np.pi * nodes.frequencies[:, None]
    return nodes.average(omega ** (4 - 2 * model.orders[channels])) * (2 / model.setup.sample_rate)


class Prediction:
    """Inside, arrays are (nodes, n, channels): a row is the channels' response to one cause."""

    def __init__(
        self, model: Model, theta: Array, channels: Array, bins: Bins, nodes: Nodes
    ) -> None:
        self.model, self.theta, self.nodes = model, theta, nodes
        self._channels, self._bins = channels, bins
        self.dynamics: Dynamics = model.structure.dynamics(theta)
        loads, shapes, owners = model.loads, self.dynamics.shapes, nodes.owners
        self._omega = omega = 2 * np.pi * nodes.frequencies
        gains = np.exp(theta[model.gain][channels])
        self._by_mode = respond(self.dynamics, omega, shapes.T @ model.rows[channels].T * gains)
        self._by_mode *= -(omega**2)[:, None, None]

        self._loading = shapes[loads.floors] * loads.gain(theta[model.profile])[:, None]
        self._by_floor = _apply(self._loading, self._by_mode)
        self._coherence = model.coherence_at(theta, bins.centres)
        self._level = (nodes.weights * model.level_at(theta, nodes.frequencies))[:, None, None]
        self._load_cross = _apply(self._coherence.matrix[owners] * self._level, self._by_floor)
        self.load = self._products(self._by_floor, self._load_cross)

        self.ground, self._shaken = np.zeros_like(self.load), model.ground_moves(theta)
        if self._shaken:
            carried = _apply(self.dynamics.participation[None], self._by_mode)
            by_ground = (model.orders[channels] == 2) * gains - carried
            level = loads.ground_level(theta[model.ground], bins.centres)[owners] * nodes.weights
            self._ground_cross = by_ground * level[:, None, None]
            self.ground = self._products(by_ground, self._ground_cross)

    @cached_property
    def noise(self) -> Array:
        """(bins, channels)"""
        variances = np.exp(self.theta[self.model.noise][self._channels])
        noise: Array = noise_gains(self.model, self._channels, self.nodes) * variances
        return noise

    def _products(self, left: Array, right: Array) -> Array:
        """For each bin, the sum of l rᴴ over its nodes' rows l and r."""
        count = left.shape[2]
        return _sum_products(
            left.reshape(-1, count),
            right.conj().reshape(-1, count),
            np.r_[self.nodes.starts, len(left)] * left.shape[1],
        )

    def _whitened(self, whitener: Array) -> tuple[Array, Array, Array]:
        """A by mode, and the cross-spectra of load and of modal motion, for whitened channels."""
        each_node = whitener.swapaxes(1, 2)[self.nodes.owners]
        by_mode, load_cross = self._by_mode @ each_node, (self._load_cross @ each_node).conj()
        force = _apply(self._loading.T, load_cross)
        if self._shaken:
            force -= self.dynamics.participation[:, None] * (self._ground_cross @ each_node).conj()
        return by_mode, load_cross, respond(self.dynamics, self._omega, force)

    def _add_members(self, by_mode: Array, motion: Array, slopes: Array) -> Sensitivity:
        """Fill the first slopes, by as many of the structure's members as there is room for."""
        terms, room = self.model.structure.sensitivity(self.theta, self.dynamics), slopes.shape[1]
        across = terms.members.T[:room]
        left = _apply(across, by_mode)
        left *= -(terms.stiffness + 1j * self._omega[:, None] * terms.damping)[:, :room, None]
        _add_pair_products(left, _apply(across, motion), self.nodes.starts, slopes, 0)
        return terms

    def spring_slopes(self, whitener: Array) -> Array:
        """The first of `slopes`, for a fraction of the work."""
        slopes = np.zeros((len(whitener), self.model.structure.springs, len(self._channels) ** 2))
        by_mode, _, motion = self._whitened(whitener)
        self._add_members(by_mode, motion, slopes)
        return slopes

    def slopes(self, whitener: Array, mismatch: Array) -> Array:
        """(bins, slopes, channels²): packed W dS Wᴴ, for the whitener W of each bin.

        In order: by structure, each channel's gain and noise, `mismatch`, profile and tilt, and
        last by the bin's own level, decay, unison and ground.
        """
        model, nodes, omega = self.model, self.nodes, self._omega
        count, back = len(self._channels), adjoint(whitener)
        rows = model.structure.size + 2 * count + model.tilt.stop - model.mismatch.start + OWN
        slopes = np.zeros((len(whitener), rows, count * count))
        by_mode, load_cross, motion = self._whitened(whitener)
        terms = self._add_members(by_mode, motion, slopes)
        rate = (motion * (-1j * omega)[:, None, None]).conj()
        for row, damping in enumerate(terms.spread, len(terms.stiffness)):
            half = self._products(by_mode, _apply(damping, rate))
            slopes[:, row] = pack(half + adjoint(half))

        row, each_bin = model.structure.size + count, np.arange(len(whitener))
        columns = np.ascontiguousarray(whitener.swapaxes(1, 2))
        signal = (self.load + self.ground) @ back
        _add_pair_products(columns, signal, each_bin, slopes, row - count)
        weighted = columns.conj() * (self.noise / 2)[:, :, None]
        _add_pair_products(columns, weighted, each_bin, slopes, row)
        slopes[:, row + count] = pack(whitener * mismatch[:, None] @ back)

        by_floor = _apply(self._loading, by_mode)
        floors = np.zeros((len(whitener), len(self._loading), count * count))
        _add_pair_products(by_floor, load_cross, nodes.starts, floors, 0)
        np.matmul(model.loads.profile_basis.T, floors, out=slopes[:, row + count + 1 : -OWN - 1])
        pattern = self._coherence.pattern
        together = _apply(pattern[None], by_floor)
        total = together * self._level
        half = self._products(_apply((pattern * np.log(model.loads.speed))[None], by_floor), total)
        slopes[:, -5] = pack(half + adjoint(half)) * self._coherence.extra[:, None]
        slopes[:, -4] = pack(whitener @ self.load @ back)
        fading = _apply(self._coherence.by_decay[nodes.owners] * self._level, by_floor)
        slopes[:, -3] = pack(self._products(by_floor, fading))
        slopes[:, -2] = pack(self._products(together, total)) * self._coherence.common[:, None]
        if self._shaken:
            slopes[:, -1] = pack(whitener @ self.ground @ back)
        return slopes


def _apply(real: Array, values: Array) -> Array:
    """real @ values, without making a complex copy of the real matrix."""
    product: Array = real @ np.ascontiguousarray(values).view(np.float64)
    return product.view(np.complex128)


@compiled
def _sum_products(left: Array, right: Array, edges: Array) -> Array:
    count = left.shape[1]
    sums = np.zeros((len(edges) - 1, count, count), dtype=np.complex128)
    for b in range(len(edges) - 1):
        if edges[b + 1] > edges[b]:
            np.dot(left[edges[b] : edges[b + 1]].T, right[edges[b] : edges[b + 1]], sums[b])
    return sums


@compiled
def _add_pair_products(left: Array, right: Array, starts: Array, packed: Array, first: int) -> None:
    """To packed[bin, first + t], add row t's l rᵀ + its adjoint, over the bin's nodes."""
    nodes, rows, count = left.shape
    lr, li, plus, minus = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for b in range(len(starts)):
        for q in range(starts[b], starts[b + 1] if b + 1 < len(starts) else nodes):
            for t in range(rows):
                for j in range(count):
                    lr[j], li[j] = left[q, t, j].real, left[q, t, j].imag
                    plus[j] = right[q, t, j].real + right[q, t, j].imag
                    minus[j] = right[q, t, j].real - right[q, t, j].imag
                for i in range(count):
                    a, c, d, e = lr[i], li[i], minus[i], plus[i]
                    row = packed[b, first + t, i * count : (i + 1) * count]
                    for j in range(count):
                        row[j] += a * plus[j] + c * minus[j] + d * lr[j] - e * li[j]
