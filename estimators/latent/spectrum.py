"""The cross-spectra that the model predicts, and their derivatives.

Every channel is taken as an acceleration, y = A (modal force) + e a_ground, so that
S = A S_force Aᴴ + noise. A change dZ of the modal impedance adds -(A dZ B + its transpose),
where B = E[q yᴴ].
"""

from functools import cached_property, reduce

import numpy as np

from estimators.arrays import Array
from estimators.dynamics import Dynamics
from estimators.latent.bins import Bins, Nodes
from estimators.latent.model import Model
from estimators.latent.packed import unpack
from estimators.latent.response import (
    Causes,
    Changes,
    Modes,
    differentiate,
    differentiate_sensors,
    predict,
)
from estimators.latent.structure import coupled_poles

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
    gains: Array = nodes.even_moments[:, 2 - model.orders[channels]] * (2 / model.setup.sample_rate)
    return gains


class Prediction:
    def __init__(
        self, model: Model, theta: Array, channels: Array, bins: Bins, nodes: Nodes
    ) -> None:
        self.model, self.theta, self.nodes, self._channels = model, theta, nodes, channels
        self.dynamics: Dynamics = model.structure.dynamics(theta)
        self._shaken = model.ground_moves(theta)
        self._modes = self._modes_at(2 * np.pi * nodes.frequencies)
        self._causes = self._causes_in(bins)
        count = len(channels)
        seen = np.zeros((len(self._modes.seen), 1, 2 * count))
        seen[:, 0, :count] = self._modes.seen
        load = np.empty((len(nodes.starts), count, count))
        ground = np.empty((len(load) * self._shaken, count, count))
        predict(self._modes, self._causes, seen, load, ground)
        self.packed = [load, ground] if self._shaken else [load]  # (bins, channels, channels)

    def _modes_at(self, omega: Array) -> Modes:
        model, dynamics, channels = self.model, self.dynamics, self._channels
        seen = np.empty((dynamics.modes + 1, len(channels)))
        seen[:-1] = (model.rows[channels] @ dynamics.shapes).T
        seen[-1] = model.orders[channels] == 2
        seen *= np.exp(self.theta[model.gain][channels])
        squares, rates = dynamics.omega**2, dynamics.damping.diagonal().copy()
        return Modes(self.nodes.edges, omega, seen, squares, rates, *coupled_poles(dynamics))

    def _causes_in(self, bins: Bins) -> Causes:
        model, theta, nodes, loads = self.model, self.theta, self.nodes, self.model.loads
        chain = model.chain_at(theta, bins.centres)
        forces = np.empty((len(loads.floors) + 3, self.dynamics.modes))
        forces[:-3] = self.dynamics.shapes[loads.floors] * loads.gain(theta[model.profile])[:, None]
        forces[-3] = -self.dynamics.participation
        forces[-2] = chain.pattern * np.log(loads.speed) @ forces[:-3]
        forces[-1] = chain.pattern @ forces[:-3]
        weights = nodes.weights * (self._modes.omega**2) ** 2
        level, ground = weights * model.level_at(theta, nodes.frequencies), np.zeros(len(weights))
        if self._shaken:
            ground = weights * loads.ground_level(theta[model.ground], bins.centres)[nodes.owners]
        coherence = chain.exponents, chain.links, chain.pattern, chain.common, chain.extra
        return Causes(forces, level, ground, *coherence)

    @cached_property
    def load(self) -> Array:
        return unpack(self.packed[0])

    @cached_property
    def ground(self) -> Array:
        return unpack(self.packed[1]) if self._shaken else np.zeros_like(self.load)

    @cached_property
    def noise(self) -> Array:
        """(bins, channels)"""
        variances = np.exp(self.theta[self.model.noise][self._channels])
        noise: Array = noise_gains(self.model, self._channels, self.nodes) * variances
        return np.ascontiguousarray(noise)

    @property
    def slope_count(self) -> int:
        return self.model.structure.size + 2 * len(self._channels) + 1 + len(self._changes.mix)

    @cached_property
    def _changes(self) -> Changes:
        terms = self.model.structure.sensitivity(self.theta, self.dynamics)
        forces, profile = self._causes.forces, self.model.loads.profile_basis.T
        mix = np.zeros((len(profile) + 1 + OWN, len(forces)))
        mix[: len(profile), :-3] = 2 * profile
        tilt, level, _, unison, ground = mix[len(profile) :]
        tilt[-2], level[:-3], unison[-1], ground[-3] = 2, 1, 1, 1
        spread = 2 * np.array(terms.spread).reshape(-1, *self.dynamics.damping.shape)
        members, real = terms.members.T.copy(), forces[:-2].T.copy()
        stiffness = np.concatenate([2 * terms.stiffness, np.zeros(len(real))])
        damping = np.concatenate([2 * terms.damping, np.ones(len(real))])
        return Changes(members, stiffness, damping, spread, real, mix)

    def spring_slopes(self, whitener: Array) -> Array:
        """The first of `slopes`, for a fraction of the work."""
        springs, count, every = self.model.structure.springs, len(self._channels), self._changes
        changes = every._replace(members=every.members[:springs], mix=every.mix[:0])
        slopes = np.empty((len(whitener), springs, count, count))
        differentiate(self._modes, self._causes, changes, 0, _columns(whitener), slopes)
        return slopes.reshape(len(slopes), springs, -1)

    def slopes(self, whitener: Array, mismatch: Array, bins: slice = slice(None)) -> Array:
        """(bins, slopes, channels²): packed W dS Wᴴ, for the whitener W of each bin.

        In order: by structure, each channel's gain and noise, `mismatch`, profile and tilt, and
        last by the bin's own level, decay, unison and ground. `bins` picks consecutive ones.
        """
        columns, count = _columns(whitener[bins]), len(self._channels)
        slopes = np.empty((len(columns), self.slope_count, count, count))
        first, _, _ = bins.indices(len(whitener))
        differentiate(self._modes, self._causes, self._changes, first, columns, slopes)
        signal = reduce(np.add, [part[bins] for part in self.packed])
        shares = self.noise[bins], np.ascontiguousarray(mismatch[bins])
        differentiate_sensors(columns, signal, *shares, self.model.structure.size, slopes)
        return slopes.reshape(*slopes.shape[:2], -1)


def _columns(whitener: Array) -> Array:
    """(bins, channels, 1, 2 channels): each column, as a row of the kind that the loops take."""
    bins, count, _ = whitener.shape
    columns = np.empty((bins, count, 1, 2 * count))
    flipped = whitener.swapaxes(1, 2)
    columns[:, :, 0, :count], columns[:, :, 0, count:] = flipped.real, flipped.imag
    return columns
