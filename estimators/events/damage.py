"""From peak drifts to a damage state: advice for an engineer, not a verdict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from estimators.arrays import Array
from estimators.events import hazus
from estimators.events.settings import STATES, DriftLimits

_INSPECTED = 3
# Only to sort buildings that have no limits among those that do: an ordinary concrete frame's.
_FOR_SORTING = hazus.thresholds("C1", "low", 1)[1]
_ADVICE = {
    None: "No drift limits are set, so no damage state is given.",
    "none": "The drifts stayed below the threshold of slight structural damage.",
    "slight": "Slight structural damage is likely. Have the listed storeys inspected.",
    "moderate": "Moderate structural damage is likely. Have the building inspected promptly.",
    "extensive": "Extensive structural damage is likely. Have an engineer assess it at once.",
    "complete": "The drifts reached those of complete damage. Have an engineer assess it at once.",
}
_BY_AVERAGE = " The average drift over the height decides this, not that of any one storey."
_CAVEAT = " Drift does not show every kind of damage, and this does not replace an inspection."


@dataclass(frozen=True)
class Damage:
    state: str | None
    probabilities: dict[str, float] | None
    inspect_first: tuple[int, ...]  # storeys, from 1
    severity: float  # 0 at rest, and 1 to 4 at the four thresholds
    advice: str


def assess(drift: Array, std: Array, average: float, limits: DriftLimits | None) -> Damage:
    """`drift` and `std` are peak ratios by storey, and `average` is the roof's over the height.

        P(state ≥ i) = max Φ(ln(drift / limit_i) / √(β² + ln(1 + (std / drift)²)))

    The maximum is over the storeys and the average, which share one building's thresholds.
    """
    order = np.argsort(-(drift + 1.96 * std), kind="stable")
    inspect = tuple(int(storey) + 1 for storey in order[:_INSPECTED])
    drift = np.maximum(drift, 1e-30)
    spread = np.log1p((std / drift) ** 2)
    table = np.tile(limits.storey if limits else _FOR_SORTING, (len(drift), 1))
    if limits and limits.average:
        drift, spread = np.r_[drift, max(average, 1e-30)], np.r_[spread, spread.min()]
        table = np.vstack([table, limits.average])
    severity = max(_position(value, row) for value, row in zip(drift, table, strict=True))
    if limits is None:
        return Damage(None, None, inspect, severity, _ADVICE[None] + _CAVEAT)
    scores = np.log(drift[:, None] / table) / np.sqrt(hazus.DISPERSION**2 + spread[:, None])
    reached = ndtr(scores).max(axis=0)
    probabilities = dict(zip(STATES, (0 - np.diff(np.r_[1, reached, 0])).tolist(), strict=True))
    state = STATES[int(np.sum(reached >= 0.5))]
    by_average = np.sum(reached >= 0.5) > np.sum(scores[: len(std)].max(axis=0) >= 0)
    advice = _ADVICE[state] + (_BY_AVERAGE if by_average else "") + _CAVEAT
    return Damage(state, probabilities, inspect, severity, advice)


def _position(drift: float, limits: Array) -> float:
    if drift > limits[-1]:
        return float(len(limits) + 1 - limits[-1] / drift)
    return float(np.interp(drift, np.r_[0, limits], np.arange(len(limits) + 1)))
