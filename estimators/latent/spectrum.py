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
from estimators.latent.structure import respond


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
        self._by_mode = respond(self.dynamics, omega, (model.rows[channels] @ shapes).T.copy())
        self._by_mode *= -(omega**2)[:, None, None]

        self._loading = shapes[loads.floors] * loads.gain(theta[model.profile])[:, None]
        self._by_floor = _apply(self._loading, self._by_mode)
        self._coherence = model.coherence_at(theta, bins.centres)
        self._level = (nodes.weights * model.level_at(theta, nodes.frequencies))[:, None, None]
        self._load_cross = _apply(self._coherence.matrix[owners], self._by_floor) * self._level
        self.load = self._products(self._by_floor, self._load_cross)

        self.ground = np.zeros_like(self.load)
        if loads.has_ground:
            carried = _apply(self.dynamics.participation[None], self._by_mode)
            by_ground = (model.orders[channels] == 2) - carried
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

    def slopes(self, whitener: Array) -> tuple[Array, Array, Array]:
        """Packed W dS Wᴴ, each (parameters, bins, channels²), for the whitener W of each bin.

        The three are by structure, by profile and tilt, and by each bin's own level, decay, unison and
        ground.
        """
        model, nodes, omega = self.model, self.nodes, self._omega
        each_node, back = whitener.swapaxes(1, 2)[nodes.owners], adjoint(whitener)

        def whiten(matrices: Array) -> Array:
            return pack(whitener @ matrices @ back)

        by_mode, load_cross = self._by_mode @ each_node, self._load_cross @ each_node
        force = _apply(self._loading.T, load_cross.conj())
        if model.loads.has_ground:
            ground_cross = (self._ground_cross @ each_node).conj()
            force -= self.dynamics.participation[:, None] * ground_cross
        motion = respond(self.dynamics, omega, force)
        terms = model.structure.sensitivity(self.theta, self.dynamics)
        impedance = -(terms.stiffness + 1j * omega[:, None] * terms.damping)
        across = terms.members.T
        left = _apply(across, by_mode) * impedance[:, :, None]
        structural = [_pair_products(left, _apply(across, motion), nodes.starts)]
        rate = (motion * (-1j * omega)[:, None, None]).conj()
        for damping in terms.spread:
            half = self._products(by_mode, _apply(damping, rate))
            structural.append(pack(half + adjoint(half))[None])

        by_floor = _apply(self._loading, by_mode)
        floors = _pair_products(by_floor, load_cross.conj(), nodes.starts)
        profile = np.tensordot(model.loads.profile_basis.T, floors, 1)
        fading = _apply(self._coherence.by_decay[nodes.owners], by_floor) * self._level
        decay = pack(self._products(by_floor, fading))
        pattern = self._coherence.pattern
        total = _apply(pattern[None], by_floor) * self._level
        unison = pack(self._products(_apply(pattern[None], by_floor), total))
        unison *= self._coherence.common[:, None]
        half = self._products(_apply((pattern * np.log(model.loads.speed))[None], by_floor), total)
        tilt = pack(half + adjoint(half)) * self._coherence.extra[:, None]
        profile = np.concatenate([profile, tilt[None]])
        ground = whiten(self.ground) if model.loads.has_ground else np.zeros_like(decay)
        return (
            np.concatenate(structural),
            profile,
            np.stack([whiten(self.load), decay, unison, ground]),
        )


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
def _pair_products(left: Array, right: Array, starts: Array) -> Array:
    """For each row t and bin, the packed sum of l rᵀ + its adjoint over the bin's nodes."""
    nodes, rows, count = left.shape
    packed = np.zeros((rows, len(starts), count * count))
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
                    row = packed[t, b, i * count : (i + 1) * count]
                    for j in range(count):
                        row[j] += a * plus[j] + c * minus[j] + d * lr[j] - e * li[j]
    return packed
