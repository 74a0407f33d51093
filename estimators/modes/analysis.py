"""One band's modes and harmonics, from one window of its samples."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from estimators.arrays import Array
from estimators.modes import spectrum
from estimators.modes.sensors import Layout
from estimators.modes.stabilisation import MOST_DAMPING, Pole, stabilise
from estimators.modes.subspace import realise
from estimators.modes.uncertainty import PARTS, change, real_shape, scatter, variance
from estimators.modes.window import Window, prepare, principal
from estimators.state import State

DAILY_CHANGE = 0.01  # of a frequency, with temperature; what old samples may be off by
_PAST = 96  # numbers in the stacked past; the cost goes with its cube
_CHANNELS = 8
_SLOW_LIMIT = 0.3  # cycles from one reading of a slow sensor to its next
_LEAST_PERIODS = 40
_SLOWEST_MACHINE = 1.0  # Hz, 60 rpm: a sharp peak below it gets the benefit of the doubt


@dataclass(frozen=True)
class Candidate:
    """A mode as one window shows it."""

    frequency: float
    frequency_std: float
    damping: float
    damping_std: float
    shape: Array  # (columns,), m rms; NaN where it is not known
    shape_std: Array
    clear: bool  # beyond doubt, so that it needs no second sighting


@dataclass(frozen=True)
class Analysis:
    candidates: list[Candidate] = field(default_factory=list)
    harmonics: Array = field(default_factory=lambda: np.empty(0))  # Hz
    spectrum: Array = field(default_factory=lambda: np.empty((0, 4)))  # Hz, 3 singular values
    poles: Array = field(default_factory=lambda: np.empty((0, 4)))  # Hz, ζ, order, cluster's Hz
    at_noise: bool = False
    changed: int = 0  # rows at the window's start that are from before a change of the structure

    def save(self) -> State:
        """What is still needed once the candidates have gone to their tracks."""
        names = ("harmonics", "spectrum", "poles", "at_noise")
        return {name: np.asarray(getattr(self, name)) for name in names}

    @classmethod
    def restored(cls, state: Mapping[str, Array]) -> Self:
        return cls(
            [], state["harmonics"], state["spectrum"], state["poles"], bool(state["at_noise"])
        )


def likeness(first: Array, second: Array) -> float:
    """The modal assurance criterion of two real shapes, over the entries that both have."""
    both = np.isfinite(first + second)
    a, b = first[both], second[both]
    return float((a @ b) ** 2 / ((a @ a) * (b @ b) + 1e-300)) if both.any() else 1.0


def analyse(raw: Array, rate: float, top: float, layout: Layout, stale: int = 0) -> Analysis | None:
    """From (rows, columns) at `rate` Hz, up to `top` cycles a row. None if it is mostly gaps.

    The first `stale` rows are from before a long gap, and count for less.
    """
    window = prepare(raw)
    if window is None or layout.on_ground[window.columns].all():
        return None
    window.weight[:stale] /= 4
    orders = np.where(layout.on_ground, -1, layout.orders)[window.columns]
    values, at_noise = spectrum.singular_values(window, orders, rate)
    tones = spectrum.lines(window, top)
    plain = Analysis(harmonics=tones * rate, spectrum=values, at_noise=at_noise and not len(tones))
    try:
        found = _identify(spectrum.without(window, tones), rate, top, layout, plain)
    except np.linalg.LinAlgError:  # samples without any noise can leave a singular model
        return plain
    doubt = DAILY_CHANGE * window.weight[:stale].sum() / window.weight.sum()
    widened = [
        replace(mode, frequency_std=float(np.hypot(mode.frequency_std, doubt * mode.frequency)))
        for mode in found.candidates
    ]
    return replace(found, candidates=widened)


def _identify(window: Window, rate: float, top: float, layout: Layout, plain: Analysis) -> Analysis:
    rows = window.weight.sum() ** 2 / (window.weight @ window.weight)
    past = int(np.clip(rows / 8, 16, _PAST))
    reduced = window.samples @ principal(window, int(np.clip(past // 8, 3, _CHANNELS)))
    model = realise(reduced, window.weight, min(past // reduced.shape[1], 48))
    if model is None:
        return plain
    clusters, every = stabilise(model, top)
    centres = {id(pole): cluster[0].frequency for cluster in clusters for pole in cluster}
    table = [(p.frequency, p.damping, p.order, centres.get(id(p), np.nan)) for p in every]
    plain = replace(plain, poles=np.reshape(table, (-1, 4)) * [rate, 1, 1, rate])
    clusters = [cluster for cluster in clusters if cluster[0].damping < MOST_DAMPING]
    if not clusters:
        return plain
    poles = [cluster[0] for cluster in clusters]
    found = scatter(model, poles, reduced, window.samples)
    frequency, damping = np.array([(pole.frequency, pole.damping) for pole in poles]).T
    periods = frequency / (model.weight @ model.weight)
    # No estimate is better than √(ζ / 2πN) from N periods, in frequency or in damping.
    least = np.sqrt(np.maximum(damping, 1 / (np.pi * periods)) / (2 * np.pi * periods))
    by_order = np.array([np.var([[p.frequency, p.damping] for p in c], axis=0) for c in clusters])
    measured = np.sqrt(variance(found.shift.real, PARTS) + by_order[:, 1])
    damping_std = np.maximum(measured, least)
    wander = np.maximum(variance(found.shift.imag, PARTS), variance(found.shift.imag, 6))
    frequency_std = np.sqrt(np.maximum(wander, least**2) + by_order[:, 0] / frequency**2)

    # A tone is too sharp for a mode, and has a steady amplitude or a line in the spectrum.
    sharp = damping < spectrum.LEAST_DAMPING
    steady = (found.kurtosis < 1.5) & (periods * spectrum.LEAST_DAMPING > 1)
    apart = abs(frequency[:, None] * rate / plain.harmonics - 1).min(axis=1, initial=1)
    lined = (apart < 0.003 + 2 * frequency_std) & (
        damping < 2 * (spectrum.LEAST_DAMPING + measured)
    )
    tone = lined | (sharp & steady)
    harmonics = np.sort(np.r_[plain.harmonics, rate * frequency[tone & ~lined]])

    strength = found.coherence / model.chance
    sound = ~tone & (strength > 1) & (periods > _LEAST_PERIODS)
    sound &= frequency_std < np.maximum(damping, 0.005)
    # An amplitude that has hardly varied may be a machine's; more samples will tell.
    varied = (found.kurtosis > 1.5) & (damping > np.maximum(measured, 3 * spectrum.LEAST_DAMPING))
    varied |= damping > 2.5 * damping_std
    sound &= varied | ((frequency * rate < _SLOWEST_MACHINE) & (found.kurtosis > 1.15))
    damping = np.maximum(damping, least / 2)
    candidates = {}
    for k in np.flatnonzero(sound):
        shape = _shape(found.shapes[:, :, k], poles[k], window, rate, layout)
        if shape is not None:
            hertz = frequency[k] * rate
            clear = found.coherence[k] > max(0.7, model.chance**0.5) and damping[k] > 2 * least[k]
            candidates[k] = Candidate(
                hertz, hertz * frequency_std[k], damping[k], damping_std[k], *shape, bool(clear)
            )
    if not candidates:
        return replace(plain, harmonics=harmonics)
    kept = list(candidates)
    shapes = [candidates[k].shape for k in kept]
    alike = np.array([[likeness(a, b) > 0.9 for a in shapes] for b in shapes])
    sighted = replace(found, shift=found.shift[:, kept], share=found.share[:, kept])
    part = change(sighted, frequency[kept], least[kept], alike)
    return replace(
        plain,
        candidates=_distinct(list(candidates.values()), alike),
        harmonics=harmonics,
        at_noise=False,
        changed=part * len(window.samples) // PARTS,
    )


def _shape(
    parts: Array, pole: Pole, window: Window, rate: float, layout: Layout
) -> tuple[Array, Array] | None:
    """The mode's rms displacement at each column, and its std. None if it is not a building's."""
    columns = window.columns
    gain = np.sqrt(2) * np.linalg.norm(pole.left) * window.scale
    parts = parts * gain / (pole.value * rate) ** layout.orders[columns]
    # Straight lines between a slow sensor's readings pass a frequency with the gain sinc².
    cycles = pole.frequency * rate * layout.intervals[columns]
    parts = parts / np.sinc(np.minimum(cycles, _SLOW_LIMIT)) ** 2
    ground = layout.on_ground[columns]
    if ground.any():
        base, parts = parts[:, ground], parts[:, ~ground]
        parts = parts - base @ layout.carried(columns[~ground], columns[ground]).T
        # A resonance amplifies the ground's motion some 1/2ζ times, 5 at the least.
        if abs(base.sum(axis=0)).max() > 0.3 * abs(parts.sum(axis=0)).max():
            return None
    values, errors = real_shape(parts)
    seen = abs(values) > 2 * errors
    cycles = cycles[~ground]
    seen &= cycles < _SLOW_LIMIT
    # What slow sensors alone show may be a faster mode, aliased.
    if not seen[cycles == cycles.min()].any():
        return None
    known = (errors < 0.4 * abs(values[seen]).max()) & (cycles < _SLOW_LIMIT)
    known &= errors < max(0.05 * abs(values[seen]).max(), 10 * errors[seen].min())
    if not (known & seen).any():
        return None
    shape, std = np.full((2, len(layout.orders)), np.nan)
    shape[columns[~ground][known]], std[columns[~ground][known]] = values[known], errors[known]
    return shape, std


def _distinct(candidates: list[Candidate], alike: Array) -> list[Candidate]:
    """Of poles that share a shape and overlap, the one with the highest peak is the mode.

    The others are how the model draws a peak that wanders, or a hump of the load.
    """

    def height(mode: Candidate) -> float:
        return float(np.nanmax(mode.shape**2)) / mode.damping

    def hidden(mode: Candidate, by: Candidate) -> bool:
        apart = abs(np.log(mode.frequency / by.frequency))
        return height(by) > height(mode) and apart < 1.5 * (mode.damping + by.damping)

    return [
        mode
        for mode, row in zip(candidates, alike, strict=True)
        if not any(same and hidden(mode, by) for by, same in zip(candidates, row, strict=True))
    ]
