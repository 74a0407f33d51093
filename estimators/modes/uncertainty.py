"""Each pole's errors, from the scatter of its own equation over parts of the window.

With the eigenvectors w A = λ w and A v = λ v, the modal coordinate β = w O⁺ f and the instrument
z = vᵀ x satisfy E[β z] = 1, and to first order

    δλ = E[(β(t+1) - λ β(t)) z(t)],    shape = E[y(t) z(t)].

Both are sums over time, so the parts of the window give their variance. That takes in noise,
uneven excitation and real wander alike.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.modes.stabilisation import Pole
from estimators.modes.subspace import Realisation, filtered

PARTS = 24


@dataclass(frozen=True)
class Scatter:
    """By pole, along the last axis."""

    shift: Array  # (PARTS, poles), complex: each part's share of δs / |s|; they sum to 0
    share: Array  # (PARTS, poles), real: each part's share of E[β z]; they sum to 1
    shapes: Array  # (PARTS, sensors, poles), complex: each part's share of the shape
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
    now, later = (
        np.einsum("ptk,ptk->pk", part.reshape(weighted.shape), weighted)
        for part in (modal[:-1], modal[1:])
    )
    shift = (later - now * later.sum(axis=0) / now.sum(axis=0)) / (np.exp(values) * abs(values))
    readings = samples[start + horizon : -horizon].reshape(PARTS, length, -1)
    power = instrument[::4].real ** 2 + instrument[::4].imag ** 2
    thinned = weight[::4] / (weight[::4].sum() + 1e-100)
    size = np.linalg.norm(left / model.correlations[:, None], axis=0)
    return Scatter(
        shift=shift,
        share=now.real / now.real.sum(axis=0),
        shapes=(readings.mT @ weighted.view(float)).view(complex),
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
    return turned.real, np.sqrt(spread + turned.imag**2 / 2)


def change(found: Scatter, frequencies: Array, least_std: Array, alike: Array) -> int:
    """The part from which the modes are clearly no longer what they were, or 0.

    A small step shows as a shift of frequency between the earlier and the later parts. A large one
    gives two poles of `alike` (poles, poles) shape, of which one ends where the other begins.
    """
    before = np.cumsum(found.share, axis=0)[:-1].clip(0.01, 0.99)
    steps = np.cumsum(found.shift.imag, axis=0)[:-1]
    # The variance within the two sides of each split, as in Student's test.
    explained = steps**2 / (before * (1 - before))
    within = ((found.shift.imag**2).sum(axis=0) - explained / PARTS) * PARTS / (PARTS - 2)
    score = explained / np.maximum(within, least_std**2)
    score = np.where(abs(steps) > 0.003 * before * (1 - before), score, 0)[1:-1]
    # 4.3 standard deviations in one mode, or the like in all together.
    evidence = np.maximum(score - 4, 0).sum(axis=1)
    if evidence.max() > 14.5:
        return int(evidence.argmax()) + 2
    odds = np.log(before / (1 - before))
    near = alike & (abs(np.log(frequencies[:, None] / frequencies)) < 0.3)
    apart = ((odds[:, :, None] - odds[:, None]) * near).max(axis=(1, 2))[1:-1]
    return int(apart.argmax()) + 2 if apart.max() > np.log(50) else 0
