"""Constant errors between clocks, from the phases of the cross-spectra.

In a lightly damped building any two floors move in phase or in opposition, so their coherency
is real. A delay τ shifts its phase by ω τ. With n averages in a bin, the log likelihood that the
coherency c is real once τ is taken out is

    -Σ n log(1 - Re(c exp(iωτ))²).

Damping and waves that travel up the building also shift the phases, but not in proportion to the
frequency. So a delay is accepted only if it explains nearly all of the imaginary part.
"""

import math
from collections.abc import Sequence

import numpy as np

from estimators.arrays import Array
from estimators.results import Spectra

LONGEST = 2.0  # s, either way
_LEAST_AVERAGES = 6.0  # in a bin, after joining neighbours
_INCOHERENT = 0.002  # the share of any coherency that is not trusted
_PAIRS = 6  # of sensors, for each clock: the most coherent
# Log odds. The sound sensors of the Palisaden building reach 22 with two thirds explained.
_DECISIVE = 40.0
_EXPLAINED = 0.85  # the share of the phases' misfit that a delay must take away
_LEAST_PHASE = 0.015  # rad at the first frequency; less does the loads no more harm than noise
_REFINEMENT = np.linspace(-1, 1, 11)  # steps


def find_delays(spectra: Spectra, groups: Sequence[Sequence[int]], frequency: float) -> Array:
    """(groups,): by how many seconds each group of sensors is stamped late; zeros if none is.

    The clock that most sensors agree with is taken as right. `frequency` is the first mode's.
    """
    delays = np.zeros(len(groups))
    if spectra.cross is None:
        return delays
    cross = spectra.cross
    frequencies, counts, coherency = _joined(spectra.frequency, cross.counts, cross.matrices)
    places = {sensor: place for place, sensor in enumerate(cross.sensors.tolist())}
    members = [sorted(places[s] for s in group if s in places) for group in groups]
    waiting = sorted((k for k, m in enumerate(members) if m), key=lambda k: -len(members[k]))
    if len(waiting) < 2 or len(counts) < 4:
        return delays
    strength = -np.tensordot(counts, np.log1p(-(abs(coherency) ** 2)), 1)
    placed = [waiting.pop(0)]
    while waiting:
        known = np.concatenate([members[k] for k in placed])
        links = strength[:, known].max(axis=1).tolist()
        group = max(waiting, key=lambda k: max(links[place] for place in members[k]))
        own = np.array(members[group])
        best = np.argsort(-strength[own[:, None], known], axis=None, kind="stable")[:_PAIRS]
        pairs = coherency[:, own[best // len(known)], known[best % len(known)]]
        # Most clocks agree with one that is placed already.
        delay = _delay(pairs, frequencies, counts, np.unique(delays[placed]), frequency)
        if delay:
            rotation = np.exp(2j * np.pi * frequencies * delay)[:, None, None]
            coherency[:, own] *= rotation
            coherency[:, :, own] *= rotation.conj()
        delays[group] = delay
        placed.append(group)
        waiting.remove(group)
    shared = [sum(len(groups[k]) for k in placed if delays[k] == delays[j]) for j in placed]
    delays[placed] -= delays[placed[int(np.argmax(shared))]]
    return delays


def _joined(frequencies: Array, counts: Array, matrices: Array) -> tuple[Array, Array, Array]:
    """Bins with enough averages for a coherency: their frequency, averages and coherencies."""
    starts, total = [0], 0.0
    for at, count in enumerate(counts.tolist(), 1):
        total += count
        if total >= _LEAST_AVERAGES:
            starts, total = [*starts, at], 0.0

    def summed(values: Array) -> Array:
        return np.add.reduceat(values[: starts[-1]], starts[:-1]) if starts[-1] else values[:0]

    # A phase is that of the frequencies that hold the power.
    weights = counts * np.exp(np.log(np.einsum("bii->bi", matrices).real).mean(axis=1))
    joined = summed(matrices * counts[:, None, None])
    sizes = np.sqrt(np.einsum("bii->bi", joined).real * (1 + _INCOHERENT))
    centres = summed(weights * frequencies) / summed(weights)
    return centres, summed(counts), joined / sizes[:, :, None] / sizes[:, None]


def _delay(pairs: Array, frequencies: Array, counts: Array, usual: Array, first: float) -> float:
    """From (bins, pairs) coherencies. One of the `usual` delays, unless another is decisive."""
    by_pair = np.ascontiguousarray(pairs.T)[:, None]  # (pairs, 1, bins)

    def likelihood(delays: Array) -> Array:
        angles = (2 * np.pi * delays)[:, None] * frequencies
        real = by_pair.real * np.cos(angles) - by_pair.imag * np.sin(angles)
        found: Array = np.log((1 - real**2).prod(axis=0)) @ counts / -len(real)
        return found

    # What a free phase in every bin would reach, less the half that each gains by chance.
    chance = np.sum(counts / (counts - 1.5)) / 2
    ceiling = float(-np.log1p(-(abs(pairs) ** 2)).mean(axis=1) @ counts - chance)
    at_usual = likelihood(usual)
    kept, floor = float(usual[at_usual.argmax()]), float(at_usual.max())
    if ceiling - floor < _DECISIVE:
        return kept
    step = max(1 / (16 * frequencies[-1]), LONGEST / 2000)
    shifts, bound = _upper_bound(pairs, frequencies, counts, kept, step)
    # One mode alone cannot tell delays half a period apart, and the shorter is likelier.
    penalty = _DECISIVE / 2 * first * abs(shifts)
    open_to_doubt = (bound - penalty >= floor) | (shifts == 0)  # the rest cannot do better
    trials = kept + shifts[open_to_doubt]
    delay = trials[np.argmax(likelihood(trials) - penalty[open_to_doubt])]
    least = _LEAST_PHASE / (2 * np.pi * first)
    for _ in range(3):
        if abs(delay - kept) + 1.25 * step <= least:  # this and finer steps cannot go further
            return kept
        trials, step = delay + step * _REFINEMENT, step / 5
        delay = trials[likelihood(trials).argmax()]
    improvement = likelihood(np.array([delay]))[0] - floor
    significant = improvement > max(_DECISIVE, _EXPLAINED * (ceiling - floor))
    return float(delay) if significant and abs(delay - kept) > least else kept


def _upper_bound(
    pairs: Array, frequencies: Array, counts: Array, centre: float, step: float
) -> tuple[Array, Array]:
    """Shifts from `centre`, up to LONGEST either way, and what the likelihood cannot exceed there.

    -log(1 - |c|² u) is convex in u = cos²(arg c + ωτ), so it is at most u times its value at 1.
    That bound is a sum of sinusoids in τ, and one product of matrices gives it for every shift.
    """
    reach = round(LONGEST / step)
    side = math.isqrt(2 * reach) + 1
    most = -np.log1p(-(abs(pairs) ** 2)) * counts[:, None] / pairs.shape[1]
    amplitudes = (most * np.exp(2j * np.angle(pairs))).sum(axis=1)
    rates = 4j * np.pi * frequencies
    fine, coarse = (np.vander(np.exp(rates * s), side, True) for s in (step, side * step))
    first = amplitudes * np.exp(rates * (centre - reach * step))
    sums = ((coarse.T * first) @ fine).real.ravel()[: 2 * reach + 1]
    return step * np.arange(-reach, reach + 1), (most.sum() + sums) / 2
