"""The discrete model that the per-sample filter runs on.

State: [modal displacement and velocity, load fields, ground acceleration, sensor offsets].
All but the first part decay by themselves and take independent noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from estimators.arrays import Array
from estimators.dynamics import Dynamics
from estimators.latent.fields import Fields, fit_fields
from estimators.latent.model import Model
from estimators.latent.structure import respond
from estimators.results import output_matrix

_MOST_MODES = 40
_OFFSET_PERIODS = 300  # offsets wander only at periods this many times the first mode's


class Pooled(NamedTuple):
    """F's first rows and C, with one column for all load states of a shape and none for offsets."""

    coupled: Array
    output: Array
    columns: Array  # (states,), the one through which each acts


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x[k] = F x[k-1] + noise, samples = H x + noise, and a row of estimates = C x."""

    coupled: Array  # the first rows of F, for the modes
    decay: Array  # the diagonal of the rest of F
    drive: Array  # (states,), variances of the process noise
    initial: Array  # (states,), variances before any sample
    observe: Array  # H
    noise: Array  # (sensors,), variances
    output: Array  # C
    unresolved: Array  # (table width,), variance of what the states leave out
    jagged: Array  # indices of the slow load states that change sign over the height
    ground: int  # index of the ground's state
    shapes: Array  # (floors, kept modes)
    loading: Array  # (floors, load states)

    @property
    def transition(self) -> Array:
        rest = np.eye(len(self.decay), len(self.drive), len(self.coupled)) * self.decay[:, None]
        return np.vstack([self.coupled, rest])

    @cached_property
    def pooled(self) -> Pooled:
        """About half the work for each sample."""
        kinds: list[int | bytes] = list(range(len(self.drive)))
        kinds[self.load_states] = [shape.tobytes() for shape in self.loading.T]
        leaders: dict[int | bytes, int] = {}
        led_by = [leaders.setdefault(kind, state) for state, kind in enumerate(kinds)]
        distinct = np.array(list(leaders.values()))
        moving = distinct[distinct <= self.ground]
        return Pooled(
            self.coupled.take(moving, axis=1),
            np.asfortranarray(self.output[:, moving]),
            distinct.searchsorted(led_by),
        )

    def predict(self, states: Array) -> Array:
        """F times a (states, n) matrix."""
        rest = states[len(self.coupled) :] * self.decay[:, None]
        return np.concatenate([self.coupled @ states, rest])

    @property
    def offset_states(self) -> slice:
        return slice(self.ground + 1, None)

    def hidden_mean(self, with_offsets: Array) -> tuple[int, Array]:
        """The mean load's state, and the steady state that one of it gives if offsets hide it."""
        top = len(self.coupled)
        mean, x = top + int(self.decay.argmax()), np.zeros(len(self.drive))
        x[:top] = np.linalg.solve(np.eye(top) - self.coupled[:, :top], self.coupled[:, mean])
        x[mean] = 1
        x[self.offset_states] = -(self.observe @ x)[with_offsets]
        return mean, x

    @property
    def load_states(self) -> slice:
        return slice(len(self.coupled), len(self.coupled) + self.loading.shape[1])


def build(model: Model, theta: Array, boost: float, noise_scale: float = 1) -> StateSpace:
    """The load's power is `boost` times what `theta` says, and unstated noise `noise_scale`."""
    setup, dynamics = model.setup, model.structure.dynamics(theta)
    step, floors, sensors = 1 / setup.sample_rate, dynamics.floors, len(setup.sensors)
    # Counted on the starting model, so that the state keeps its size.
    kept = min(max(int(np.count_nonzero(setup.dynamics.frequencies * step < 0.45)), 1), _MOST_MODES)
    modal, fields = dynamics.lowest(kept), fit_fields(model, theta, boost)
    offsets = model.with_offsets
    loads = fields.loading.shape[1]

    # Inputs are the floor loads and the ground's acceleration.
    inputs = np.zeros((floors + 1, loads + 1 + len(offsets)))
    inputs[:floors, :loads], inputs[floors, loads] = fields.loading, 1
    force = np.column_stack([dynamics.shapes.T, -dynamics.participation])
    free, kick, direct = _discretise(modal, step)
    states = np.hstack([np.eye(2 * kept), direct @ force[:kept] @ inputs])
    given = np.hstack([np.zeros((floors + 1, 2 * kept)), inputs])
    static = (dynamics.shapes[:, kept:] / dynamics.omega[kept:] ** 2) @ force[kept:]
    modal_acceleration = modal.state_matrix()[kept:] @ states + force[:kept] @ given
    motion = [
        modal.shapes @ states[:kept] + static @ given,
        modal.shapes @ states[kept:],
        modal.shapes @ modal_acceleration + given[floors],
    ]
    observe = np.zeros((sensors, states.shape[1]))
    for order, quantity in enumerate(motion):
        observe[model.orders == order] = model.rows[model.orders == order] @ quantity
    observe[model.on_ground] = given[floors]
    observe *= np.exp(theta[model.gain])[:, None]
    observe[offsets, states.shape[1] - len(offsets) + np.arange(len(offsets))] = 1

    power, error = _sensor_powers(model, dynamics, modal, fields, (free, kick, direct), static)
    # The ground is taken as white. Unmeasured, what counts is its level at the resonances.
    at = fields.frequencies[-12:] if model.ground_measured else modal.frequencies[:3]
    ground_variance = np.mean(model.loads.ground_level(theta[model.ground], at)) / (2 * step)
    ground_variance *= 1 if model.ground_measured else boost
    noise = np.exp(theta[model.noise]) * np.where(model.noise_stated, 1, noise_scale)
    noise += error + (np.exp(theta[model.mismatch]) + 1e-9) * power
    # Displacement and drift are taken to be zeroed, until they show otherwise.
    zeroed = np.where(model.static[offsets], 1e-16, 1)
    wander = zeroed * noise[offsets] * (2 * np.pi / (_OFFSET_PERIODS * model.period)) ** 2
    unknown = zeroed * (1e6 * noise[offsets] + 100 * power[offsets])
    missed = fields.unresolved
    bent = (dynamics.shapes / dynamics.omega**2) @ (dynamics.shapes.T @ missed)
    unresolved = output_matrix(missed, bent, 0 * missed, 0 * missed, dynamics.levels)
    sway = _modal_variances(modal, fields) + fields.mean_sway(modal)
    return StateSpace(
        coupled=np.hstack([free, kick @ force[:kept] @ inputs]),
        decay=np.concatenate([fields.decay, [0], np.ones(len(offsets))]),
        drive=np.concatenate([np.zeros(2 * kept), fields.drive, [ground_variance], wander]),
        initial=np.concatenate(
            [sway, sway * modal.omega**2, fields.variance, [ground_variance], unknown]
        ),
        observe=observe,
        noise=noise,
        output=output_matrix(given[:floors], motion[0], motion[1], motion[2], dynamics.levels),
        unresolved=np.sum(unresolved**2, axis=1),
        jagged=2 * kept + fields.jagged,
        ground=2 * kept + loads,
        shapes=np.ascontiguousarray(modal.shapes),
        loading=fields.loading,
    )


def _discretise(modal: Dynamics, step: float) -> tuple[Array, Array, Array]:
    """F, G, D of w[k+1] = F w[k] + G u[k] and [q, q'] = w + D u, for a modal force u.

    Sensors filter out what lies above half their rate, so the force is band-limited, and each
    sample of it acts as an impulse. That makes every resonance exact in place and strength,
    where holding or ramping the force would weaken it. D makes the static response exact.
    """
    a, b = modal.state_matrix(), np.eye(2 * modal.modes, modal.modes, -modal.modes)
    scale = np.append(modal.omega, np.ones(modal.modes))
    free = scipy.linalg.expm(a * step * scale[:, None] / scale) * scale / scale[:, None]
    kick = free @ b * step
    return free, kick, -np.linalg.solve(a, b) - np.linalg.solve(np.eye(len(a)) - free, kick)


def _sensor_powers(
    model: Model,
    dynamics: Dynamics,
    modal: Dynamics,
    fields: Fields,
    discrete: tuple[Array, Array, Array],
    static: Array,
) -> tuple[Array, Array]:
    """Each sensor's variance off resonance, and that of what the discrete model misses of it."""
    omega, floors, kept = 2 * np.pi * fields.frequencies, model.loads.floors, modal.modes
    free, kick, direct = discrete
    exact = respond(dynamics, omega, (model.rows @ dynamics.shapes).T).swapaxes(1, 2)
    exact = exact * (1j * omega[:, None, None]) ** model.orders[:, None]
    # What each sensor reads of [q, q'], and of the modal force itself.
    shapes, orders = model.rows @ modal.shapes, model.orders[:, None]
    through = shapes * (orders == 2)
    seen = np.hstack([shapes * (orders == 0), shapes * (orders == 1)])
    seen += through @ modal.state_matrix()[kept:]
    turns = np.exp(1j * omega / model.setup.sample_rate)
    modelled = _transfer(seen, free, kick, turns, modal.damping) + (seen @ direct + through)
    rest = (orders == 0) * (model.rows @ static[:, floors])
    exact = _times(exact, dynamics.shapes[floors].T)
    missed = exact - _times(modelled, modal.shapes[floors].T @ fields.projector)
    missed -= rest @ fields.projector
    return fields.variance_of(exact), fields.variance_of(missed)


def _transfer(seen: Array, free: Array, kick: Array, turns: Array, damping: Array) -> Array:
    """(turns, sensors, modes): seen (z I - F)⁻¹ G, at each z of `turns`."""
    modes, z = len(damping), turns[:, None]
    if np.count_nonzero(damping) > np.count_nonzero(damping.diagonal()):
        shifted = z[:, :, None] * np.eye(2 * modes) - free.T
        return _times(np.linalg.solve(shifted, seen.T).swapaxes(1, 2), kick)
    # Under classical damping, each mode is a system of two states by itself.
    (a, b), (c, d) = free.reshape(2, modes, 2, modes).diagonal(axis1=1, axis2=3)
    first, second = kick.reshape(2, modes, modes).diagonal(axis1=1, axis2=2)
    determinant = (z - a) * (z - d) - b * c
    sway = ((z - d) * first + b * second) / determinant
    speed = (c * first + (z - a) * second) / determinant
    transfer: Array = seen[:, :modes] * sway[:, None] + seen[:, modes:] * speed[:, None]
    return transfer


def _times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix in one product, where NumPy would make one for each layer."""
    layers, rows, inner = stack.shape
    product: Array = stack.reshape(layers * rows, inner) @ matrix
    return product.reshape(layers, rows, matrix.shape[1])


def _modal_variances(dynamics: Dynamics, fields: Fields) -> Array:
    """Of each mode's displacement: the quasi-static part plus the resonant one."""
    force = dynamics.shapes[fields.floors].T
    spectra = np.einsum("fij,ij->fi", force @ fields.spectra, force)
    nearest = abs(np.log(fields.frequencies[:, None] / dynamics.frequencies)).argmin(axis=0)
    resonant = spectra[nearest, np.arange(dynamics.modes)] / (4 * np.diag(dynamics.damping))
    variances: Array = (fields.widths @ spectra / dynamics.omega**2 + resonant) / dynamics.omega**2
    return variances
