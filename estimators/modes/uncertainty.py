"""Each pole's errors, from the scatter of its own equation over parts of the window.

With the eigenvectors w A = λ w and A v = λ v, the modal coordinate β = w O⁺ f and the instrument
z = vᵀ x satisfy E[β z] = 1, and to first order

    δλ = E[(β(t+1) - λ β(t)) z(t)],    shape = E[y(t) z(t)].

An error of A also mixes mode k into the shape of mode j, which matters for close modes, by

    E[(β_k(t+1) - λ_j β_k(t)) z_j(t)] / (λ_j - λ_k).

All are sums over time, so the parts of the window give their variance. That takes in noise, uneven
excitation and real wander alike.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.modes.stabilisation import Pole
from estimators.modes.subspace import Realisation, filtered

PARTS = 24
WANDER = 0.007  # of a frequency: what a sound building's may differ by, between quarter hours


@dataclass(frozen=True)
class Scatter:
    """By pole, along the last axis."""

    shift: Array  # (PARTS, poles), complex: each part's share of δs / |s|; they sum to 0
    share: Array  # (PARTS, poles), real: each part's share of E[β z]; they sum to 1
    shapes: Array  # (PARTS, sensors, poles), complex: each part's share of the shape
    loud_share: Array  # (poles,): of E[β z], from parts in which samples were weighted down
    coherence: Array  # (poles,): the pole's own canonical correlation
    kurtosis: Array  # (poles,): E|z|⁴ / (E|z|²)², which is 2 for a mode and 1 for a tone


def scatter(model: Realisation, poles: list[Pole], reduced: Array, samples: Array) -> Scatter:
    """`reduced` (rows, channels) gave the model, and `samples` (rows, sensors) gives the shapes."""
    values = np.array([pole.value for pole in poles])
    right = np.array([pole.right for pole in poles]).T
    left = np.array([pole.left for pole in poles]).T
    future = np.array([pole.future for pole in poles]).T
    horizon, length = model.horizon, len(model.weight) // PARTS
    start = len(model.weight) - PARTS * length
    taps = np.ascontiguousarray(np.hstack([model.from_past @ right, model.from_future @ future]))
    series = filtered(reduced[start:], taps.view(float)).view(complex)
    instrument = series[: PARTS * length, : len(poles)]
    modal = series[horizon:, len(poles) :]
    weight = model.weight[start:]
    weighted = (instrument * weight[:, None]).reshape(PARTS, length, -1)
    # (PARTS, j, k): E[z_j β_k] at the same row and at the next.
    now, later = (weighted.mT @ part.reshape(weighted.shape) for part in (modal[:-1], modal[1:]))
    roots = np.exp(values)
    residual = later - roots[:, None] * now
    share = np.einsum("pjj->pj", now)
    residual -= (share / share.sum(axis=0))[:, :, None] * residual.sum(axis=0)
    readings = samples[start + horizon : -horizon].reshape(PARTS, length, -1)
    shapes = (readings.mT @ weighted.view(float)).view(complex)
    mixing = residual / (roots[:, None] - roots + np.diag(np.full(len(poles), 1e100)))
    loud = ((weight > 0) & (weight < weight.max() / 10)).reshape(PARTS, -1).mean(axis=1) > 0.2
    power = instrument[::4].real ** 2 + instrument[::4].imag ** 2
    thinned = weight[::4] / (weight[::4].sum() + 1e-100)
    size = np.linalg.norm(left / model.correlations[:, None], axis=0)
    return Scatter(
        shift=np.einsum("pjj->pj", residual) / (roots * abs(values)),
        share=share.real / share.real.sum(axis=0),
        shapes=shapes + shapes.sum(axis=0) @ mixing.mT,
        loud_share=loud @ share.real / share.real.sum(axis=0),
        coherence=1 / (size * np.linalg.norm(right, axis=0)),
        kurtosis=thinned @ power**2 / ((thinned @ power) ** 2 + 1e-100),
    )


def variance(parts: Array, groups: int) -> Array:
    """Of the sum of (PARTS, ...) real terms that have zero mean, from `groups` longer parts."""
    sums = parts.reshape(groups, -1, *parts.shape[1:]).sum(axis=1)
    result: Array = (sums**2).sum(axis=0) * groups / (groups - 1)
    return result


def real_shape(parts: Array) -> tuple[Array, Array]:
    """The real shape and its std, each (sensors,), from (PARTS, sensors) complex shares.

    What is left out of phase counts as error too: noise is as large in phase as out of it, and a
    truly complex mode has no exact real shape.
    """
    shape = parts.sum(axis=0)
    trust = 1 / (abs(shape) ** 2 + np.mean(abs(shape) ** 2) * 1e-4 + 1e-200)
    for _ in range(2):  # the second pass knows which sensors are noisy
        common = parts @ (trust * shape.conj()) / (trust @ abs(shape) ** 2)
        errors = parts - np.outer(common, shape)
        spread = (variance(errors.real, 12) + variance(errors.imag, 12)) / 2
        trust = 1 / (spread + 1e-3 * abs(shape) ** 2 + 1e-200)
    turned = shape * np.exp(-0.5j * np.angle(trust @ shape**2))
    std = np.sqrt(spread + turned.imag**2 / 2)
    # The sensor that sets the scale would otherwise seem to have no error.
    return turned.real, np.maximum(std, np.median(std) / 2)


def change(found: Scatter, least_std: Array, alike: Array) -> int:
    """The part from which the modes are clearly no longer what they were, or 0.

    A small step shows as a shift of frequency between the earlier and the later parts. A large one
    gives two poles of `alike` (poles, poles) shape, of which one ends where the other begins.
    """
    before = np.cumsum(found.share, axis=0)[:-1].clip(0.01, 0.99)
    steps = np.cumsum(found.shift.imag, axis=0)[:-1]
    # The variance within the two sides of each split, as in Student's test.
    explained = steps**2 / (before * (1 - before))
    within = ((found.shift.imag**2).sum(axis=0) - explained / PARTS) * PARTS / (PARTS - 2)
    score = np.sign(steps) * np.sqrt(explained / np.maximum(within, least_std**2))
    # A step near an end of the window must be larger, since a building wanders more in less time.
    score *= abs(steps) > WANDER * np.sqrt(before * (1 - before)) / 2
    # One mode alone must show more than all of them together, because there are more chances.
    together = abs(score.clip(-4, 4).sum(axis=1)) / np.sqrt(score.shape[1])
    evidence = np.maximum(abs(score).max(axis=1) / 4.8, together / 4.3)[1:-1]
    if evidence.max() > 1:
        return int(evidence.argmax()) + 2
    apart = ((before[:, :, None] - before[:, None]) * alike).max(axis=(1, 2))[1:-1]
    return int(apart.argmax()) + 2 if apart.max() > 0.75 else 0
