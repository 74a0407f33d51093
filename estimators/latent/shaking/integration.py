"""Each sensor's motion relative to the ground, by causal integration and with no model.

With r an accelerometer's reading less the ground's and less its running mean,

    ẍ + ω_c ẋ + ω_c² x = r,

which is double integration above the corner ω_c. Motion at ω leads the truth by 1.3 ω_c / ω.

A missing sample is held, and the corner then rises for a while. If it is the ground's, that is
done for the lowest measured floor, and all others follow it, so the drifts above stay as they are.
"""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.latent.model import Model
from estimators.state import State

# Corners, as shares of the first frequency. Yielding can lower that threefold. Without a sensor on
# the ground, only motion near resonance is mostly the building's own.
_CORNER, _CORNER_WITHOUT_GROUND = 1 / 25, 1 / 3
_OFFSET_CORNER = 1 / 3  # of that corner
_LOST_SHARE = 0.2  # of the motion: the corner rises to keep the error from lost samples below it
_NOISE_SAMPLES = 64
_LONGEST_HOLD = 1.0  # periods for which a missing sample is taken to be the last one
ROWS = (
    # A running mean square of the change from sample to sample, and its least: twice the noise.
    *("count", "offset", "change", "least_change", "reading", "absent"),
    *("relative", "power", "velocity", "displacement"),  # power: the mean square of the first
    # The error in velocity that held samples may have left, of the sensor itself and of the
    # ground; and the variance of the error in displacement that both give.
    *("lost", "lost_ground", "lost_variance"),
)
COUNT, OFFSET, CHANGE, LEAST_CHANGE, READING, ABSENT = range(6)
RELATIVE, POWER, VELOCITY, DISPLACEMENT, LOST, LOST_GROUND, LOST_VARIANCE = range(6, len(ROWS))


class Integrator:
    """It runs all the time, so that it is ready at an earthquake's first sample."""

    def __init__(self, model: Model) -> None:
        self.table = np.zeros((len(ROWS), len(model.orders)))
        self.use(model)

    def use(self, model: Model) -> None:
        ground = model.ground_rows * model.on_ground[:, None]
        # (ground axes, sensors): the ground's acceleration, from the sensors on it.
        self.to_ground = np.linalg.pinv(ground, 0.1)
        spanned = model.ground_rows @ (self.to_ground @ ground)
        self.referenced = np.all(abs(spanned - model.ground_rows) < 0.3, axis=1)
        shares = np.where(self.referenced, _CORNER, _CORNER_WITHOUT_GROUND)
        self._omega = 2 * np.pi * model.frequency
        self.corners = self._omega * shares
        self.longest_hold = _LONGEST_HOLD * model.period
        floors = np.array([sensor.floor for sensor in model.setup.sensors])
        above = (model.orders == 2) & ~model.on_ground
        lowest = (
            model.ground_rows
            * (above & (floors == floors[above].min(initial=floors.max())))[:, None]
        )
        self._orders, self._of_ground = model.orders, model.ground_rows @ self.to_ground
        self._of_lowest = model.ground_rows @ np.linalg.pinv(lowest, 0.1)
        self._step = 1 / model.setup.sample_rate

    def run(self, samples: Array, keep: bool = False) -> Array:
        """With `keep`, returns the table after each sample: (samples, ROWS, sensors)."""
        tables = np.empty((len(samples) * keep, *self.table.shape))
        _integrate(
            samples, self._orders, self._of_ground, self._of_lowest, self.corners, self._omega,
            self._step, self.longest_hold, self.table, tables,
        )  # fmt: skip
        return tables

    def interrupt(self) -> None:
        """The next samples do not continue the last ones. Offsets are kept."""
        self.table[READING:] = 0

    def save(self, prefix: str = "") -> State:
        return {prefix + "table": self.table.copy()}

    def restore(self, state: Mapping[str, Array]) -> None:
        self.table = state["table"].copy()


@compiled
def _integrate(
    samples: Array,
    orders: Array,
    of_ground: Array,
    of_lowest: Array,
    corners: Array,
    omega: float,
    step: float,
    longest_hold: float,
    table: Array,
    tables: Array,
) -> None:
    """`of_ground` and `of_lowest` are (sensors, sensors): what each reads of their motion."""
    count = len(orders)
    raised, extra_feedback = np.empty((2, count)), np.empty(count)
    grounded = of_ground.any()
    for k in range(len(samples)):
        recovering = False  # from lost samples. Otherwise most of the terms below are zero
        for i in range(count):
            value = samples[k, i]
            recovering |= table[LOST, i] + table[LOST_GROUND, i] + table[LOST_VARIANCE, i] != 0
            if np.isnan(value):
                table[ABSENT, i] += 1
                recovering = True
                if orders[i] and table[ABSENT, i] > longest_hold:
                    table[READING, i] = 0.0
                continue
            table[ABSENT, i], table[COUNT, i] = 0, table[COUNT, i] + 1
            if orders[i]:
                weight = max(_OFFSET_CORNER * corners[i] * step, 1 / table[COUNT, i])
                table[OFFSET, i] += weight * (value - table[OFFSET, i])
            change = value - table[OFFSET, i] - table[READING, i]
            table[READING, i] = value - table[OFFSET, i]
            weight = max(1 / _NOISE_SAMPLES, 1 / table[COUNT, i])
            table[CHANGE, i] += weight * (change**2 + 1e-100 - table[CHANGE, i])
            # It may grow e-fold in a thousand such spans, in case the sensor has become noisier.
            least = (
                table[LEAST_CHANGE, i] * (1 + weight / 1000)
                if weight == 1 / _NOISE_SAMPLES
                else np.inf
            )
            table[LEAST_CHANGE, i] = min(table[CHANGE, i], least)
        for i in range(count):
            if not recovering:
                raised[0, i] = corners[i]
                continue
            allowed = _LOST_SHARE * np.sqrt(table[POWER, i]) / omega**2 + 1e-300
            for m in range(2):
                needed = min(table[LOST + m, i] / allowed, omega * _CORNER_WITHOUT_GROUND)
                raised[m, i] = max(corners[i], needed)
            extra_feedback[i] = (raised[1, i] - corners[i]) * table[VELOCITY, i]
            extra_feedback[i] += (raised[1, i] ** 2 - corners[i] ** 2) * table[DISPLACEMENT, i]
        for i in range(count):
            corner, velocity, x = raised[0, i], table[VELOCITY, i], table[DISPLACEMENT, i]
            if orders[i] == 2:
                relative, feedback = table[READING, i], -corner * (velocity + corner * x)
                for j in range(count * grounded):
                    relative -= of_ground[i, j] * table[READING, j]
                if recovering:
                    for j in range(count):
                        feedback -= of_lowest[i, j] * extra_feedback[j]
                    _note_losses(table, i, of_ground, raised, corners[i], step)
                # The trapezoidal rule for the input, which then has no delay.
                table[VELOCITY, i] += step * (feedback + (relative + table[RELATIVE, i]) / 2)
                table[RELATIVE, i] = relative
                table[POWER, i] += step * corners[i] * (relative**2 - table[POWER, i])
            elif orders[i] == 1:
                table[VELOCITY, i], x = table[READING, i], x * (1 - corner * step)
            table[DISPLACEMENT, i] = x + step * (velocity + table[VELOCITY, i]) / 2
            # Numbers this small would soon be denormal, on which arithmetic is very slow.
            for row in range(POWER, len(ROWS) if recovering else LOST):
                table[row, i] *= abs(table[row, i]) > 1e-100
        if len(tables):
            tables[k] = table


@compiled
def _note_losses(
    table: Array, i: int, of_ground: Array, raised: Array, corner: float, step: float
) -> None:
    """Advance the errors that held samples leave in sensor i. `raised` is (2, sensors)."""
    own, held = abs(table[READING, i]) * (table[ABSENT, i] > 0), 0.0
    for j in range(len(of_ground)):
        held += abs(of_ground[i, j] * table[READING, j]) * (table[ABSENT, j] > 0)
    table[LOST, i] += step * (own - raised[0, i] * table[LOST, i]) / 2
    table[LOST_GROUND, i] += step * (held - raised[1, i] * table[LOST_GROUND, i]) / 2
    lost = (table[LOST, i] / raised[0, i]) ** 2 + (table[LOST_GROUND, i] / raised[1, i]) ** 2
    # Held samples have also moved the running mean, which is the slowest to recover.
    fading = 1 - 2 * _OFFSET_CORNER * corner * step
    table[LOST_VARIANCE, i] = max(lost, fading * table[LOST_VARIANCE, i])
