"""Rows of estimates during an earthquake, with bands that widen as the building yields."""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.latent.filter.adaptive import Amend
from estimators.latent.filter.interpolation import Interpolation
from estimators.latent.linalg.products import dot_rows, multiply
from estimators.latent.model import Model
from estimators.latent.shaking.integration import (
    ABSENT,
    COUNT,
    DISPLACEMENT,
    LEAST_CHANGE,
    LOST_VARIANCE,
    READING,
    RELATIVE,
    VELOCITY,
    Integrator,
)
from estimators.results import FLOOR_FIELDS
from estimators.state import State

_YIELDED = 0.003  # the drift ratio by which walls and braced frames may have yielded
# Yielding gathers in one storey. This many times the elastic std between sensors makes the band
# reach the drift of three storeys, and the permanent part of it that integration misses.
_GATHERED = 5.0
# Of each output's recent rms: the integration's lead, and once storeys yield the permanent drift
# that it cannot follow. Without a sensor on the ground, the ground's own motion is mixed in.
_ELASTIC_ERROR, _YIELDED_ERROR, _UNREFERENCED_ERROR = 0.15, 0.5, 0.7
_ACCELERATION_ERROR = 0.03
_RUNNING = "squares", "residuals", "agreement", "peak"
# The filter counts half once its displacements are this far from the sensors', over so many
# periods. The integration's own error is up to a third of that.
_AGREEMENT, _TRIAL = 0.4, 5.0
_MEMORY = 1.0  # periods, of the motion's size
_DISPLACEMENT, _ACCELERATION, _DRIFT = map(
    FLOOR_FIELDS.index, ("displacement", "acceleration", "drift")
)


class ShakingEstimates:
    """Loads are not estimated meanwhile: they keep the values and variances in `loads`."""

    def __init__(self, model: Model, theta: Array, loads: Array) -> None:
        """`loads` is (2, table width), and zero in the other columns."""
        self._loads = loads
        self._squares = np.zeros_like(loads)  # running means of the outputs': quick, and lasting
        self._residuals = np.zeros(len(model.orders))  # of displacement and drift sensors
        self._agreement = np.zeros(2)  # mean squares: the filter's error at the sensors, and motion
        self._peak = np.zeros(1)  # drift ratio
        self.use(model, theta)

    def use(self, model: Model, theta: Array) -> None:
        self.model, self.theta = model, theta
        self._maps: dict[bytes, Interpolation] = {}

    def amender(self, samples: Array, integrator: Integrator) -> Amend:
        """Replaces the filter's rows for these samples, in the runs that it makes of them.

        The filter alone can tell apart more modes than there are sensors. That matters for the
        accelerations, so it keeps them for as long as its displacements agree with the sensors'.
        """
        own, own_variances = self.run(samples, integrator)
        dofs, rate, done = len(self.model.rows.T), 1 / (_TRIAL * self.model.period), 0
        sensed = abs(self.model.rows).any(axis=0) & (np.arange(dofs) % self.model.axes < 2)

        def amend(values: Array, variances: Array) -> None:
            nonlocal done
            part, done = slice(done, done + len(values)), done + len(values)
            _blend(own[part], sensed, rate, self._agreement, values)
            variances[:] = own_variances[part]

        return amend

    def run(self, samples: Array, integrator: Integrator) -> tuple[Array, Array]:
        """Values and variances, each (samples, table width)."""
        model, tables = self.model, integrator.run(samples, keep=True)
        # A displacement sensor may be slow, and what it last added is kept.
        live = (tables[:, COUNT] > 0) & (
            model.static | (tables[:, ABSENT] <= integrator.longest_hold)
        )
        values, variances = np.empty((2, len(samples), self._loads.shape[1]))
        heights = np.kron(model.setup.dynamics.heights, [1, 1, np.inf][: model.axes])
        referenced = integrator.referenced[~model.on_ground].all()
        corner, step = integrator.corners.min(), 1 / model.setup.sample_rate
        # The variance that white noise leaves in the integral, for a unit of LEAST_CHANGE.
        noise = step / 4 / integrator.corners ** (2 * model.orders - 1)
        rates = np.array([1 / (_MEMORY * model.period), corner * step / 2])
        changes = np.flatnonzero((live[1:] != live[:-1]).any(axis=1)) + 1
        for part in map(slice, [0, *changes], [*changes, len(samples)]):
            found = self._interpolation(live[part.start])
            on_ground = model.on_ground & (tables[part.start, COUNT] > 0)
            grounded = referenced and live[part.start, on_ground].all()
            _estimate(
                samples[part], tables[part], found.inertial, found.static,
                integrator.to_ground.T @ found.ground, found.rows, found.variance, found.typical,
                noise, heights, rates,
                _ELASTIC_ERROR if grounded else _UNREFERENCED_ERROR,
                self._residuals, self._squares, self._peak, values[part], variances[part],
            )  # fmt: skip
        return values + self._loads[0], variances + self._loads[1]

    def _interpolation(self, live: Array) -> Interpolation:
        if (key := live.tobytes()) not in self._maps:
            dynamics = self.model.structure.dynamics(self.theta)
            self._maps = {key: Interpolation.of(self.model, dynamics, live)}
        return self._maps[key]

    def save(self, prefix: str = "") -> State:
        running = {prefix + name: getattr(self, "_" + name).copy() for name in _RUNNING}
        return {prefix + "theta": self.theta, prefix + "loads": self._loads, **running}

    @classmethod
    def restored(cls, model: Model, state: Mapping[str, Array]) -> "ShakingEstimates":
        new = cls(model, state["theta"], state["loads"])
        for name in _RUNNING:
            getattr(new, "_" + name)[:] = state[name]
        return new


@compiled
def _blend(own: Array, sensed: Array, rate: float, agreement: Array, filtered: Array) -> None:
    """Overwrite the `filtered` rows with the sensors' `own`, but for a share of acceleration."""
    dofs = len(sensed)
    for k in range(len(own)):
        error = motion = 0.0
        for j in range(dofs):
            value = own[k, _DISPLACEMENT * dofs + j]
            error += sensed[j] * (filtered[k, _DISPLACEMENT * dofs + j] - value) ** 2
            motion += sensed[j] * value**2
        agreement[0] += rate * (error - agreement[0])
        agreement[1] += rate * (motion - agreement[1])
        share = 1 / (1 + min(agreement[0] / (_AGREEMENT**2 * agreement[1] + 1e-300), 1e6) ** 2)
        for j in range(own.shape[1]):
            kept = share if j // dofs == _ACCELERATION else 0.0
            filtered[k, j] = own[k, j] + kept * (filtered[k, j] - own[k, j])


@compiled
def _estimate(
    samples: Array,
    tables: Array,
    inertial: Array,
    static: Array,
    ground: Array,
    rows: Array,
    variance: Array,
    typical: Array,
    noise: Array,
    heights: Array,
    rates: Array,
    least_error: float,
    residuals: Array,
    squares: Array,
    peak: Array,
    values: Array,
    variances: Array,
) -> None:
    """`ground` is (sensors, table width). The rest of the maps are those of `Interpolation`."""
    count, dofs, width = len(noise), len(heights), values.shape[1]
    motion, predicted, added = np.empty(3 * count), np.empty(count), np.empty(width)
    for k in range(len(samples)):
        table, row = tables[k], values[k]
        for i in range(count):
            motion[i], motion[count + i] = table[DISPLACEMENT, i], table[VELOCITY, i]
            motion[2 * count + i] = table[RELATIVE, i]
        multiply(inertial, motion, row)
        dot_rows(rows, row[_DISPLACEMENT * dofs :], predicted)
        for i in range(count):
            if not np.isnan(samples[k, i]):
                residuals[i] = samples[k, i] - predicted[i]
        # Sizes are those of the swings alone, without a steady sway or the ground's own motion.
        for j in range(width):
            for m in range(2):
                squares[m, j] += rates[m] * (row[j] ** 2 - squares[m, j])
        for field in range(1, _DRIFT + 1):
            size = whole = 1e-300
            for j in range(field * dofs, (field + 1) * dofs):
                weight = np.isfinite(heights[j % dofs])  # rotations are in other units
                size += weight * max(squares[0, j], row[j] ** 2)
                whole += weight * typical[j]
            yielded = min(peak[0] / _YIELDED, 1.0)
            error = max(least_error, _ELASTIC_ERROR + yielded * (_YIELDED_ERROR - _ELASTIC_ERROR))
            if field == _ACCELERATION and least_error == _ELASTIC_ERROR:
                error = _ACCELERATION_ERROR
            for j in range(field * dofs, (field + 1) * dofs):
                between = variance[j] * size / whole * (1 + (_GATHERED - 1) * yielded) ** 2
                variances[k, j] = between + error**2 * max(squares[0, j], squares[1, j])
        variances[k, :dofs] = variances[k, (_DRIFT + 1) * dofs :] = 0.0
        for i in range(count):
            slow = noise[i] * table[LEAST_CHANGE, i] + table[LOST_VARIANCE, i]
            for j in range(width):
                variances[k, j] += slow * inertial[i, j] ** 2
        multiply(static, residuals, added)
        row += added
        multiply(ground, table[READING], added)
        row += added
        for s in range(dofs):
            peak[0] = max(peak[0], abs(row[_DRIFT * dofs + s]) / heights[s])
