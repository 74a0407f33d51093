"""Covariance-driven stochastic subspace identification, weighted by canonical variates.

With the past p = [y(t-i) … y(t-1)] and the future f = [y(t) … y(t+i-1)], the singular values of

    E[f fᵀ]^(-1/2) E[f pᵀ] E[p pᵀ]^(-1/2) = U Σ Vᵀ

are the canonical correlations, and the state is x = Vᵀ E[p pᵀ]^(-1/2) p. The observability matrix
O = E[f xᵀ] has the blocks C, CA, CA², …, so with O' the same for f(t+1), and W O = QR,

    A = R⁻¹ Qᵀ W O',    W = (E[f fᵀ] + μ I)^(-1/2).

The model of order n takes the leading n by n blocks of R and Qᵀ W O'. With μ = 0, the states that
were left out bias frequencies by 0.1% or more. With no weight, the errors are a tenth larger.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from estimators.arrays import Array

MAX_ORDER = 56
_SHRINK = 0.003  # μ over the strongest mode's power; the errors are least near it, and vary little
_RIDGE = 1e-3  # of the band's median power: a logger's stop band is not worth a state


@dataclass(frozen=True)
class Realisation:
    inverse: Array  # R⁻¹, (order, order), upper triangular
    shifted: Array  # Qᵀ W O', (order, order)
    output: Array  # C, (channels, order)
    correlations: Array  # Σ, (order,)
    chance: float  # the largest canonical correlation that noise would give
    from_past: Array  # (horizon * channels, order): x = p @ from_past
    from_future: Array  # Wᵀ Q, of the same shape
    weight: Array  # (times,), summing to 1; time 0 is row `horizon`
    horizon: int

    @property
    def order(self) -> int:
        """How many states stand above chance."""
        return int(np.sum(self.correlations > self.chance))


def stacked(samples: Array, rows: int) -> Array:
    """(times, rows * channels), a view: each line is `rows` consecutive samples."""
    channels = samples.shape[1]
    return sliding_window_view(samples.ravel(), rows * channels)[::channels]


def filtered(samples: Array, taps: Array) -> Array:
    """stacked(samples) @ taps, taking lines that do not overlap so that nothing is copied."""
    rows = len(taps) // samples.shape[1]
    lines = stacked(samples, rows)
    result = np.empty((len(lines), taps.shape[1]))
    for start in range(rows):
        result[start::rows] = lines[start::rows] @ taps
    return result


def covariance(samples: Array, weight: Array, rows: int) -> Array:
    """G = Σ w(t) z(t) z(t)ᵀ for z = stacked(samples, rows), exactly.

    A Toeplitz approximation errs at the window's ends by more than a weak mode is worth. Only the
    first block row is summed; the rest follows from the few times at which the weight changes:
    G[a+1, b+1] = G[a, b] + Σ (w(t-1) - w(t)) y(t+a) y(t+b)ᵀ.
    """
    channels = samples.shape[1]
    lines = stacked(np.pad(samples, ((0, 1), (0, 0))), rows)
    weighted = samples[: len(weight)] * weight[:, None]
    result = np.zeros((rows * channels,) * 2)
    for start in range(rows):
        result[:channels] += weighted[start::rows].T @ lines[start:-1:rows]
    result[:, :channels] = result[:channels].T.copy()
    change = -np.diff(weight, prepend=0, append=0)
    edges = lines[change != 0, :-channels]
    step = edges.T * change[change != 0] @ edges
    for row in range(channels, len(result), channels):
        above = slice(row - channels, row)
        result[row : row + channels, channels:] = result[above, :-channels] + step[above]
    return result


def _whitening(matrix: Array) -> Array:
    inverse: Array = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]
    return inverse


def realise(samples: Array, weight: Array, horizon: int) -> Realisation | None:
    """From (rows, channels) of unit level and (rows,) weights. None if gaps leave too little."""
    channels, span = samples.shape[1], 2 * horizon + 1
    size = horizon * channels
    gaps = np.r_[0, np.cumsum(weight == 0)]
    weight = weight[horizon:-horizon] * (gaps[span:] == gaps[:-span])
    if np.count_nonzero(weight) < 4 * size:
        return None
    weight = weight / weight.sum()
    joint = covariance(samples, weight, span)
    joint[np.diag_indices_from(joint)] += _RIDGE + 1e-11 * joint.diagonal().max()
    past, future = slice(size), slice(size, 2 * size)
    ahead = joint[future, future]
    white_past, white_future = _whitening(joint[past, past]), _whitening(ahead)
    hankel = white_future @ joint[future, past] @ white_past.T
    squares, right = np.linalg.eigh(hankel.T @ hankel)
    order = min(MAX_ORDER, size - channels)
    squares, right = np.maximum(squares[::-1][:order], 1e-12), right[:, ::-1][:, :order]
    from_past = white_past.T @ right
    observability = joint[size:, past] @ from_past
    stepped = ahead[channels:] - ahead[:-channels]  # differenced, so that drift does not count
    stepped = stepped[:, channels:] - stepped[:, :-channels]
    white = _whitening(ahead + _SHRINK * np.linalg.norm(stepped) * np.eye(size))
    basis, triangle = np.linalg.qr(white @ observability[:-channels])
    from_future = white.T @ basis
    # The edge of Wachter's law for independent vectors, 2√(c(1-c)) with c = size / samples.
    share = min(size * float(weight @ weight), 0.5)
    return Realisation(
        inverse=np.linalg.inv(triangle),
        shifted=from_future.T @ observability[channels:],
        output=observability[:channels],
        correlations=np.sqrt(squares),
        chance=2 * np.sqrt(share * (1 - share)) * (1 + 0.5 / channels),
        from_past=from_past,
        from_future=from_future,
        weight=weight,
        horizon=horizon,
    )
