"""The smallest sudden loss in each storey that would raise an alarm within a day.

The modes' means over some span after the loss are compared with those before it. A longer span
has less noise and more wander. Shapes are left out, so the figure errs on the large side.
"""

import numpy as np

from estimators.arrays import Array
from estimators.damage.conditions import DAY
from estimators.damage.frequencies import WANDER, WANDER_TIME, WEATHER_TIMES
from estimators.damage.locate import share_lost
from estimators.damage.scores import THRESHOLD

_SPANS = DAY / 4.0 ** np.arange(6)
_MARGIN = 1.645  # stds, so that 19 in 20 such losses are seen


def smallest_loss(
    shares: Array,
    rate: Array,
    weather: Array,
    wander: Array | float = 1.0,
    baseline: float = np.inf,
    pause: float = 0.0,
) -> Array:
    """(springs,), from the modes' `shares` of strain energy, (modes, springs).

    `rate` is the information on each mode's log stiffness that a second brings, and `wander` the
    factor on its variance. `weather` holds the stds of what moves all modes. `baseline` is the
    seconds that have been seen, and `pause` those between records.
    """
    best = np.zeros(shares.shape[1])
    for span in _SPANS[min(pause, DAY) <= _SPANS]:
        apart = pause + 2 * span / 3  # of a random walk's means over two spans

        def moved(time: Array | float, apart: float = apart, span: float = span) -> Array:
            return np.asarray(-2 * np.expm1(-apart / time) / (1 + span / time / 2))

        noise = (1 / span + 1 / min(2 * span, baseline)) / rate
        own = np.diag(noise + WANDER**2 * wander * moved(WANDER_TIME))
        covariance = own + weather**2 @ moved(WEATHER_TIMES)
        best = np.maximum(best, (np.linalg.solve(covariance, shares) * shares).sum(axis=0))
    size = (THRESHOLD + _MARGIN) / np.sqrt(best + 1e-12)
    return share_lost(size, np.clip(shares.mean(axis=0), 1e-6, 1))
