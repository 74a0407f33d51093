"""One band's modes and harmonics, from one window of its samples."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from estimators.arrays import Array
from estimators.modes import spectrum
from estimators.modes.forced import resonance
from estimators.modes.latest import Latest, latest
from estimators.modes.sensors import Layout
from estimators.modes.shapes import displacements, likeness
from estimators.modes.stabilisation import MOST_DAMPING, stabilise
from estimators.modes.subspace import realise
from estimators.modes.uncertainty import PARTS, change, scatter, variance
from estimators.modes.window import Window, prepare, principal
from estimators.state import State

DAILY_CHANGE = 0.01  # of a frequency, with temperature; what old samples may be off by
_PAST = 96  # numbers in the stacked past; the cost goes with its cube
_CHANNELS = 8
_LEAST_PERIODS = 40
_SHOCK = 0.002  # the weight of a stretch with 125 times the median power
_UNSTEADY = 0.25  # the weight of a stretch with 8 times the median power
_LIGHT = 0.01  # damping ratio, below which a peak could be a mode's or a machine's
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
    span: float = 1.0  # the share of the window that it rests on
    latest: "Candidate | None" = None  # from the rows that are new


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


def analyse(
    raw: Array, rate: float, top: float, layout: Layout, stale: int = 0, new: int = 0
) -> Analysis | None:
    """From (rows, columns) at `rate` Hz, up to `top` cycles a row. None if it is mostly gaps.

    The first `stale` rows are from before a long gap, and count for less. The last `new` ones
    have not been analysed before.
    """
    window = prepare(raw)
    if window is None or layout.on_ground[window.columns].all():
        return None
    window.weight[:stale] /= 4
    orders = np.where(layout.on_ground, -1, layout.orders)[window.columns]
    values, at_noise = spectrum.singular_values(window, orders, rate)
    tones = spectrum.lines(window, top, spectrum.LEAST_DAMPING)
    plain = Analysis(harmonics=tones * rate, spectrum=values, at_noise=at_noise and not len(tones))
    try:
        found = _identify(spectrum.without(window, tones), rate, top, layout, plain, new)
    except np.linalg.LinAlgError:  # samples without any noise can leave a singular model
        return plain
    if window.weight[stale:].min(where=window.weight[stale:] > 0, initial=1) < _UNSTEADY:
        found = _with_forced(found, window, rate, top, layout)
    doubt = DAILY_CHANGE * window.weight[:stale].sum() / window.weight.sum()
    widened = [
        replace(mode, frequency_std=float(np.hypot(mode.frequency_std, doubt * mode.frequency)))
        for mode in found.candidates
    ]
    return replace(found, candidates=widened)


def _with_forced(
    found: Analysis, window: Window, rate: float, top: float, layout: Layout
) -> Analysis:
    """Add the mode that the measured ground motion drives, which the weights may have hidden.

    It replaces a pole of its shape that disagrees, since the ground's own spectrum moves those.
    """
    forced = resonance(window, rate, top, layout)
    if forced is None:
        return found
    mode, others = Candidate(**vars(forced), clear=True), []
    for seen in found.candidates:
        apart = abs(seen.frequency - mode.frequency)
        if apart > 0.2 * mode.frequency or likeness(seen.shape, mode.shape) < 0.8:
            others.append(seen)
        elif apart < min(mode.frequency_std, seen.frequency_std):
            return found
    return replace(found, candidates=[mode, *others], at_noise=False)


def _identify(
    window: Window, rate: float, top: float, layout: Layout, plain: Analysis, new: int
) -> Analysis:
    rows = window.weight.sum() ** 2 / (window.weight @ window.weight)
    past = int(np.clip(rows / 12, 20, _PAST))
    reduced = window.samples @ principal(window, int(np.clip(past // 8, 3, _CHANNELS)))
    model = realise(reduced, window.weight, min(past // reduced.shape[1], 72))
    if model is None:
        return plain
    clusters, every = stabilise(model, top)
    centres = {id(p): np.mean([q.frequency for q in each]) for each in clusters for p in each}
    table = [(p.frequency, p.damping, p.order, centres.get(id(p), np.nan)) for p in every]
    plain = replace(plain, poles=np.array(table).reshape(-1, 4) * [rate, 1, 1, rate])
    # A fainter line is a machine's too, unless a lightly damped pole accounts for it.
    light = [c[0].frequency for c in clusters if c[0].damping < _LIGHT] + [*plain.harmonics / rate]
    faint = spectrum.lines(window, top, _LIGHT)
    faint = faint[abs(faint[:, None] / light - 1).min(axis=1, initial=1) > _LIGHT]
    plain = replace(plain, harmonics=np.r_[plain.harmonics, faint * rate])
    clusters = [cluster for cluster in clusters if cluster[0].damping < MOST_DAMPING]
    if not clusters:
        return plain
    poles = [cluster[0] for cluster in clusters]
    members = [[(pole.frequency, pole.damping) for pole in cluster] for cluster in clusters]
    found = scatter(model, poles, reduced, window.samples)
    frequency, damping = np.array([np.mean(each, axis=0) for each in members]).T
    periods = frequency / (model.weight @ model.weight)
    # No estimate is better than √(ζ / 2πN) from N periods, in frequency or in damping.
    least = np.sqrt(np.maximum(damping, 1 / (np.pi * periods)) / (2 * np.pi * periods))
    by_order = np.array([np.var(each, axis=0) for each in members])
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
    # A mode that rings down after a shock is far from steady, and its decay is measured well.
    ringing = (found.kurtosis > 3) & (
        damping > np.maximum(1.5 * measured, spectrum.LEAST_DAMPING / 2)
    )
    ringing &= window.weight[window.weight > 0].min() < _SHOCK
    tone = (lined | (sharp & steady)) & ~ringing
    harmonics = np.sort(np.r_[plain.harmonics, rate * frequency[tone & ~lined]])

    strength = found.coherence / model.chance
    sound = ~tone & (strength > 1) & (periods > _LEAST_PERIODS)
    sound &= frequency_std < np.clip(damping, 0.005, 0.025)
    # An amplitude that has hardly varied may be a machine's; more samples will tell.
    varied = (found.kurtosis > 1.5) & (damping > np.maximum(measured, _LIGHT))
    varied |= ringing | (damping > 2.5 * damping_std)
    sound &= varied | ((frequency * rate < _SLOWEST_MACHINE) & (found.kurtosis > 1.15))
    # Strong ringing is not quite linear, and has an overtone at twice its frequency.
    octave = (abs(frequency[:, None] / frequency - 2) < 0.02) & (found.kurtosis > 3)
    sound &= ~(octave.any(axis=1) & (found.kurtosis > 6))
    damping = np.maximum(damping, least / 2)
    candidates, span = {}, min(new / len(window.samples), 1)
    for k in np.flatnonzero(sound):
        shape = displacements(found.shapes[:, :, k], poles[k], window, rate, layout)
        if shape is not None:
            hertz = frequency[k] * rate
            clear = found.coherence[k] > max(0.7, model.chance**0.5) and damping[k] > 2 * least[k]
            whole = Candidate(
                hertz, hertz * frequency_std[k], damping[k], damping_std[k], *shape, bool(clear)
            )
            part = latest(span, found.share[:, k], found.shift[:, k], found.shapes[:, :, k])
            if part and (shape := displacements(part.shapes, poles[k], window, rate, layout)):
                whole = replace(whole, latest=_part(whole, part, shape[0]))
            candidates[k] = whole
    if not candidates:
        return replace(plain, harmonics=harmonics)
    kept = np.array(list(candidates))
    shapes = [candidates[k].shape for k in kept]
    alike = np.array([[likeness(a, b) > 0.9 for a in shapes] for b in shapes])
    alike &= abs(np.log(frequency[kept, None] / frequency[kept])) < 0.3
    # A pole that lives in the loud moments alone, beside a steady one, is that mode softened.
    passing = found.loud_share[kept] > 0.7
    lasting = ~(passing & (alike & ~passing).any(axis=1))
    kept, alike = kept[lasting], alike[lasting][:, lasting]
    sighted = replace(found, shift=found.shift[:, kept], share=found.share[:, kept])
    # A weak pole's parts scatter too unevenly to show a shift.
    limit = np.where(found.coherence > 0.5, least, 1)
    first = change(sighted, limit[kept], alike)
    return replace(
        plain,
        candidates=_distinct([candidates[k] for k in kept], alike),
        harmonics=harmonics,
        at_noise=False,
        changed=first * len(window.samples) // PARTS,
    )


def _part(whole: Candidate, part: Latest, shape: Array) -> Candidate:
    return replace(
        whole,
        frequency=whole.frequency * (1 + part.shift),
        frequency_std=whole.frequency_std / part.share**0.5,
        shape=shape * (part.share / part.span) ** 0.5,
        shape_std=whole.shape_std / part.span**0.5,
        span=part.span,
    )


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
