"""From each bin's slopes to the gradient and Fisher information of the whole parameter vector."""

from collections.abc import Iterable

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.latent.model import Model
from estimators.latent.spectra.kernels import OWN
from estimators.latent.spectra.periodogram import Evidence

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
        index, size = np.arange(model.size), model.structure.size
        sensors = [index[part][evidence.channels] for part in (model.gain, model.noise)]
        rest = index[model.profile.start : model.level.start]
        self._shared = shared = np.concatenate([index[model.structural], *sensors, rest])
        curves = [curve for _, curve in model.curves]
        self._knots = knots = slice(model.level.start, model.size)
        self._basis = basis = np.hstack([curve.basis(at) for curve in curves])
        self._curve = curve = np.repeat(np.arange(OWN), [len(each.knots) for each in curves])

        bins, count = len(widths), len(shared)
        lower = np.zeros((count, count))
        self.by_structure = np.empty((bins, size, size))  # for one line of each bin
        # The products of every slope with the bin's own, and then with the residuals.
        across = np.empty((bins, OWN + residuals.shape[1], count + OWN))
        for part, some in slopes:
            _gram(some, widths[part], lower, self.by_structure[part])
            others = np.concatenate([some[:, -OWN:], residuals[part]], axis=1)
            np.matmul(others, some.swapaxes(1, 2), out=across[part])
        own, self.pulls = across[:, :OWN], across[:, OWN:]
        self.matrix = matrix = np.zeros((model.size, model.size))
        matrix[shared[:, None], shared] = np.where(np.tri(count, dtype=np.bool_), lower, lower.T)
        for i, (part, _) in enumerate(model.curves):
            weighted = basis[:, part.start - knots.start : part.stop - knots.start].T * widths
            matrix[part, shared] = weighted @ own[:, i, :-OWN]
            matrix[part, knots] = weighted @ (own[:, i, curve - OWN] * basis)
        matrix[: knots.start, knots] = matrix[knots, : knots.start].T
        # On the level of load and ground motion together.
        self.excitation = float(widths @ (own[:, 0, -OWN] + 2 * own[:, 0, -2] + own[:, -2, -2]))

    def gradient(self, by_bin: Array) -> Array:
        """From (bins, slopes): the pull along each of a bin's slopes."""
        gradient = np.zeros(len(self.matrix))
        gradient[self._shared] = by_bin[:, :-OWN].sum(axis=0)
        gradient[self._knots] = (by_bin[:, self._curve - OWN] * self._basis).sum(axis=0)
        return gradient


@compiled
def _gram(slopes: Array, widths: Array, total: Array, leading: Array) -> None:
    """Of each bin's slopes @ slopes.T: add to the lower triangle's sum, and keep the first rows."""
    room, size = np.empty(_BLOCK * _BLOCK), leading.shape[1]
    for b in range(len(slopes)):
        for top in range(0, len(total), _BLOCK):
            left = slopes[b, top : min(top + _BLOCK, len(total))]
            for side in range(0, top + 1, _BLOCK):
                right = slopes[b, side : min(side + _BLOCK, len(total))]
                block = room[: len(left) * len(right)].reshape(len(left), len(right))
                np.dot(left, right.T, block)
                width = widths[b]
                for i in range(len(left)):
                    summed = total[top + i, side:]
                    for j in range(len(right)):
                        summed[j] += width * block[i, j]
                for i in range(min(len(left), size - top)):
                    for j in range(min(len(right), size - side)):
                        leading[b, top + i, side + j] = leading[b, side + j, top + i] = block[i, j]
