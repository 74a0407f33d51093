"""From each bin's slopes to the gradient and Fisher information of the whole parameter vector."""

from collections.abc import Iterable

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.latent.model import Model
from estimators.latent.periodogram import Evidence
from estimators.latent.spectrum import OWN

_BLOCK = 24  # rows: BLAS multiplies blocks of this size without copying them first


class Information:
    """What the slopes say, for one average of evidence with these bins, and of some residuals."""

    def __init__(
        self,
        model: Model,
        evidence: Evidence,
        slopes: Iterable[tuple[slice, Array]],
        residuals: Array,
    ) -> None:
        """`slopes` come a few bins at a time. `residuals` is (bins, any number, channels²)."""
        at, widths = np.log(evidence.bins.centres), evidence.bins.widths.astype(np.float64)
        index, loads, size = np.arange(model.size), model.loads, model.structure.size
        sensors = [index[part][evidence.channels] for part in (model.gain, model.noise)]
        rest = index[model.mismatch.start : model.tilt.stop]
        self._shared = shared = np.concatenate([index[model.structural], *sensors, rest])
        # The four curves come last in the vector, and each sets one of a bin's own values.
        curves = loads.level, loads.decay, loads.unison, loads.ground
        self._knots = knots = slice(model.level.start, model.size)
        self._basis = basis = np.hstack([curve.basis(at) for curve in curves])
        self._curve = curve = np.repeat(np.arange(OWN), [len(each.knots) for each in curves])

        bins, rows = len(widths), len(shared) + OWN
        among_shared, own = np.zeros((rows, rows)), np.empty((bins, OWN, rows))
        self.by_structure = np.empty((bins, size, size))  # for one line of each bin
        self.pulls = np.empty((bins, residuals.shape[1], rows))  # of each residual, likewise
        for part, some in slopes:
            _gram(some, widths[part], among_shared, own[part], self.by_structure[part])
            np.matmul(residuals[part], some.swapaxes(1, 2), out=self.pulls[part])
        self.matrix = matrix = np.zeros((model.size, model.size))
        matrix[shared[:, None], shared] = among_shared[:-OWN, :-OWN]
        for i, part in enumerate((model.level, model.decay, model.unison, model.ground)):
            weighted = basis[:, curve == i].T * widths
            matrix[part, shared] = weighted @ own[:, i, :-OWN]
            matrix[part, knots] = weighted @ (own[:, i, curve - OWN] * basis)
        matrix[: knots.start, knots] = matrix[knots, : knots.start].T
        # On the level of load and ground motion together.
        self.excitation = float(widths @ (own[:, 0, -OWN] + 2 * own[:, 0, -1] + own[:, -1, -1]))

    def gradient(self, by_bin: Array) -> Array:
        """From (bins, slopes): the pull along each of a bin's slopes."""
        gradient = np.zeros(len(self.matrix))
        gradient[self._shared] = by_bin[:, :-OWN].sum(axis=0)
        gradient[self._knots] = (by_bin[:, self._curve - OWN] * self._basis).sum(axis=0)
        return gradient


@compiled
def _gram(slopes: Array, widths: Array, total: Array, last: Array, leading: Array) -> None:
    """Of each bin's slopes @ slopes.T: the weighted sum, the last rows and the leading block."""
    bins, rows, _ = slopes.shape
    products, room = np.empty((rows, rows)), np.empty(_BLOCK * _BLOCK)
    for b in range(bins):
        for top in range(0, rows, _BLOCK):
            for side in range(0, top + 1, _BLOCK):
                left, right = slopes[b, top : top + _BLOCK], slopes[b, side : side + _BLOCK]
                block = room[: len(left) * len(right)].reshape(len(left), len(right))
                np.dot(left, right.T, block)
                for i in range(len(left)):
                    for j in range(len(right)):
                        products[top + i, side + j] = products[side + j, top + i] = block[i, j]
        for i in range(rows):
            for j in range(rows):
                total[i, j] += widths[b] * products[i, j]
        for i in range(last.shape[1]):
            for j in range(rows):
                last[b, i, j] = products[rows - last.shape[1] + i, j]
        for i in range(leading.shape[1]):
            for j in range(leading.shape[1]):
                leading[b, i, j] = products[i, j]
