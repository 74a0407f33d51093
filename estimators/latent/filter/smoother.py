"""Fixed-lag smoothing: each innovation also corrects the estimates just before it."""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.latent.filter.kalman import Gain, Rows
from estimators.latent.filter.statespace import StateSpace
from estimators.state import State

_MOST_GAINS = 1_000_000  # numbers; bounds memory and the work for each sample


class Smoother:
    """Holds the last `lag` rows back. Corrections reach back only while the gain is the same."""

    def __init__(self, lag: int, width: int) -> None:
        self.lag = lag
        self.values = self.variances = np.empty((0, width))
        self._reach = 0  # rows filtered with the present gain
        self._gains = self._savings = np.empty((0, 0, 0))

    def use(self, space: StateSpace, gain: Gain) -> None:
        """Cov(row k, innovation k + j) = C P⁺ Fᵀ ((I - K H)ᵀ Fᵀ)^(j-1) Hᵀ Wᵀ."""
        self._reach = 0
        depth = min(self.lag, max(1, _MOST_GAINS // gain.outputs.size))
        transition, seen = space.transition, gain.whitener @ space.observe
        across = gain.filtered @ space.output.T
        self._gains = np.empty((depth, *gain.outputs.shape))
        for step in self._gains:
            across = transition @ across
            step[:] = seen @ across
            across -= gain.states.T @ step
        self._savings = np.sum(self._gains**2, axis=1)

    def push(self, rows: Rows, variances: Array) -> tuple[Array, Array]:
        """Take filtered rows, and return the values and variances that are now final."""
        held = len(self.values)
        values = np.concatenate([self.values, rows.values])
        variances = np.concatenate([self.variances, variances])
        if rows.innovations is not None:
            _correct(
                self._gains, self._savings, rows.innovations, held, self._reach, values, variances
            )
            self._reach += len(rows.values)
        ready = max(0, len(values) - self.lag)
        self.values, self.variances = values[ready:].copy(), variances[ready:].copy()
        return values[:ready], variances[:ready]

    def clear(self) -> None:
        self.values = self.variances = self.values[:0]

    def save(self) -> State:
        return {
            "values": self.values,
            "variances": self.variances,
            "reach": np.array([self._reach]),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        self.values, self.variances = state["values"], state["variances"]
        self._reach = int(state["reach"][0])


@compiled
def _correct(
    gains: Array,
    savings: Array,
    innovations: Array,
    held: int,
    reach: int,
    values: Array,
    variances: Array,
) -> None:
    depth, count, width = gains.shape
    for k in range(len(innovations)):
        for back in range(min(depth, reach + k, held + k)):
            row, variance = values[held + k - 1 - back], variances[held + k - 1 - back]
            for i in range(count):
                innovation, gain = innovations[k, i], gains[back, i]
                for j in range(width):
                    row[j] += innovation * gain[j]
            for j in range(width):
                variance[j] = max(variance[j] - savings[back, j], 0.0)
