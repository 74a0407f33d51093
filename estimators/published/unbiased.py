"""Gillijns and De Moor's joint input-state filter with direct feedthrough, for `mvu` and its
extension to parameters, `modal-emvu`.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.published.algebra import (
    add,
    correct,
    flipped,
    present,
    product,
    spread,
    square,
    times,
    whitener,
)
from estimators.published.base import Published
from estimators.published.budget import Response, variance_of
from estimators.published.layout import floor_sensors
from estimators.published.model import Model, build_model
from estimators.published.options import ModalEmvuOptions, MvuOptions
from estimators.spec import Setup

Settings = TypeVar("Settings", bound=MvuOptions | ModalEmvuOptions)


class Design(NamedTuple):
    """The state is `Model`'s, then the parameters' offsets from where the slopes were taken."""

    transition: Array  # (states, states)
    entry: Array  # (states, patterns)
    push: Array  # (states,)
    noise: Array  # (states, states)
    rows: Array  # (sensors + pseudo-sensors, states)
    variance: Array  # of each row's noise; 0 if it is not read
    output: Array  # (table width, states)
    step_precision: Array  # (patterns, patterns): the prior on the load's new part
    unbiased: bool  # the prior is used only when a sample is missing
    transition_slopes: Array  # (parameters, states, states + 1); the last column is the push's
    row_slopes: Array  # (parameters, rows, states)


class Unbiased(Published[Settings]):
    def __init__(self, setup: Setup, options: Settings, parameters: str = "auto") -> None:
        super().__init__(setup, options, parameters)
        self.size = 2 * self.layout.modes + self.layout.patterns + 1
        self.load_prior = False
        self.memory["state"] = np.zeros(self.size)
        self.memory["covariance"] = np.zeros((self.size, self.size))

    def _design(self) -> None:
        self.model = build_model(
            self.setup, self.setup.dynamics, self.layout, self.typical.persistence
        )
        self.design = self._design_for(self.model)

    def _design_for(self, model: Model) -> Design:
        conditions, modes = self.monitor.conditions, self.layout.modes
        rows: Array = model.measure
        variance = self.sensor_variance()
        if self.options.drift_cure != "none" and not self.load_prior:
            pseudo = self._pseudo_displacements()
            rows, variance = np.vstack([rows, pseudo]), np.append(variance, np.ones(len(pseudo)))
        # An unexplained modal force changes the scaled velocity by ω dt of itself each sample.
        omega_step = self.setup.dynamics.omega[:modes] / self.setup.sample_rate
        stray = np.zeros(self.size)
        stray[modes : 2 * modes] = self.state_power[modes : 2 * modes] * np.minimum(omega_step, 1)
        noise = np.diag(stray) * (self.options.process_noise * conditions.fast) ** 2
        noise += np.outer(model.push, model.push) * self.ground_mix()[1]
        complete = conditions.alive[floor_sensors(self.setup, 2)].all()
        return Design(
            model.transition, model.entry, model.push, noise, rows, variance, model.output,
            np.linalg.inv(self.load_steps()),
            bool(complete and not self.load_prior),
            np.zeros((0, self.size, self.size + 1)), np.zeros((0, *rows.shape)),
        )  # fmt: skip

    def _pseudo_displacements(self) -> Array:
        """Rows that read the load which would hold the building where it is, and find it zero.

        They are trusted only as far as a load is likely to be small, so that they outweigh the
        integrated noise at the lowest frequencies and nowhere else.
        """
        conditions, layout, dynamics = self.monitor.conditions, self.layout, self.setup.dynamics
        deflection = (
            dynamics.shapes[:, : layout.modes].T @ layout.basis / dynamics.mass.sum() ** 0.5
        )
        likely = self.typical.white_equivalent(layout, dynamics.frequencies[0] / 10)
        likely *= max(conditions.fast, conditions.slow) ** 2
        rows = np.linalg.solve(np.linalg.cholesky(likely), np.linalg.pinv(deflection))
        return np.pad(rows, ((0, 0), (0, self.size - layout.modes)))

    def _start_motion(self) -> None:
        size, covariance = self.size, self.memory["covariance"]
        self.memory["state"][:size] = covariance[:size] = covariance[:, :size] = 0
        covariance[:size, :size] = self.unknown_motion()

    def _filter(self, samples: Array, ground: Array) -> Array:
        return self._run_loop(samples, ground, np.inf)

    def _run_loop(self, samples: Array, ground: Array, reach: float) -> Array:
        memory = self.memory
        values, memory["state"], memory["covariance"] = _loop(
            samples,
            ground,
            self.design,
            memory["state"],
            memory["covariance"],
            memory["fit"],
            reach,
        )
        return values

    def _review(self) -> bool:
        self.memory["own_variance"] = variance_of(self.design.output, self.memory["covariance"])
        return False

    def response(self) -> Response:
        design, model, size = self.design, self.model, self.size
        steps = self.load_steps() * (1e4 if design.unbiased else 1)
        noise = design.noise[:size, :size] + model.entry @ steps @ model.entry.T
        return self.kalman_response(model, design.rows[:, :size], design.variance, noise)


@compiled
def _linearise(matrix: Array, slopes: Array, state: Array, ground: float) -> tuple[Array, Array]:
    """The value and the Jacobian of (matrix + Σ offsetⱼ slopeⱼ) state.

    A slope's extra column, if it has one, multiplies `ground`.
    """
    jacobian, size = matrix.copy(), len(state)
    value, first = times(matrix, state), size - len(slopes)
    for j in range(len(slopes)):
        offset = state[first + j]
        for row in range(len(matrix)):
            effect = slopes[j, row, size] * ground if slopes.shape[2] > size else 0.0
            for column in range(first):
                effect += slopes[j, row, column] * state[column]
                jacobian[row, column] += offset * slopes[j, row, column]
            jacobian[row, first + j] += effect
            value[row] += offset * effect
    return value, jacobian


@compiled
def _loop(
    samples: Array, ground: Array, design: Design, state: Array, covariance: Array, fit: Array,
    reach: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Stops early once a parameter is further than `reach` from where its slope was taken."""
    values = np.empty((len(samples), len(design.output)))
    patterns, parameters = design.entry.shape[1], len(design.row_slopes)
    for k in range(len(samples)):
        # Time update.
        state, jacobian = _linearise(design.transition, design.transition_slopes, state, ground[k])
        add(state, design.push, ground[k])
        covariance = spread(jacobian, covariance, design.noise)
        expected, jacobian = _linearise(design.rows, design.row_slopes, state, 0.0)
        rows, noise, innovation, read, missed = present(
            jacobian, expected, design.variance, samples[k]
        )
        gain, covariance, white = correct(covariance, rows, noise)

        # The input, by weighted least squares: P_w = (Dᵀ R̃⁻¹ D)⁻¹ and w = P_w Dᵀ R̃⁻¹ innovation.
        feedthrough = product(rows, design.entry)
        weighted, residual = flipped(product(white, feedthrough)), times(white, innovation)
        unbiased = design.unbiased and not missed
        share = 1e-12 if unbiased else 1.0
        precision = add(product(weighted, flipped(weighted)), design.step_precision, share)
        root = whitener(precision)
        input_covariance = product(flipped(root), root)
        evidence = times(weighted, residual)
        change = times(input_covariance, evidence)

        # Measurement update, with what the input leaves unexplained.
        leak = add(design.entry.copy(), product(gain, feedthrough), -1.0)
        add(add(state, times(gain, innovation), 1.0), times(leak, change), 1.0)
        covariance = spread(leak, input_covariance, covariance)
        values[k] = times(design.output, state)
        fit[0] += square(residual) - square(times(root, evidence))
        fit[1] += read - patterns * unbiased
        for j in range(len(state) - parameters, len(state)):
            if abs(state[j]) > reach:
                return values[: k + 1], state, covariance
    return values, state, covariance
