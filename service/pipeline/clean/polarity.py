"""Finds sensors that point the wrong way, by a vote of those that move together.

Near the first mode, every floor moves as that mode's shape says. Well below it, every floor's
acceleration follows the ground's, which tests a ground sensor too.
"""

from collections.abc import Mapping

import numpy as np

from estimators import Setup, State
from estimators.arrays import Array
from estimators.dynamics import derivative_orders, sensor_rows
from service.pipeline.clean.bands import (
    CROSS,
    HELD,
    LOWER,
    MISSING,
    POWER,
    UPPER,
    WIDTH,
    accumulate,
)

_BANDS = (1.0, 1 / 3)  # times the first frequency
_COHERENT = 0.8
_SIZE_ERROR = 2.5  # a channel votes only if its size is within this factor of the model's
_CERTAIN = 25.0  # minus the log of the odds that noise gave the evidence
_MOST_A_ROUND = 10.0  # so a single transient never decides
# Rows of the verdicts.
_SIGN, _SHIFT, _OUTVOTED, _TIED = range(4)


class Polarity:
    def __init__(self, setup: Setup) -> None:
        sensors, dynamics = setup.sensors, setup.dynamics
        self._rate = setup.sample_rate
        self._orders = derivative_orders(sensors)
        self._shape = sensor_rows(sensors, dynamics.floors) @ dynamics.shapes[:, 0]
        self._ground = np.array([sensor.floor == 0 for sensor in sensors])
        # Driven above the first mode, the storey under a single load shears the other way.
        driven = setup.loads is not None and bool(setup.loads.floors)
        self._ceiling = np.array(
            [1.1 if driven and s.quantity == "drift" else 1.5 for s in sensors]
        )
        self._candidates = [
            np.argsort(-abs(self._shape), kind="stable")[: int((~self._ground).sum())].tolist(),
            np.flatnonzero(self._ground).tolist(),
        ]
        bands = 2 if self._ground.any() else 1
        self._tables = np.zeros((bands, len(sensors), WIDTH))
        self._tables[..., HELD] = np.nan
        self._verdicts = np.zeros((4, len(sensors)))
        self._verdicts[_SIGN] = 1
        self._tuning = np.array([dynamics.frequencies[0], 0, 0])  # and each band's turn
        self._derive()

    @property
    def reversed(self) -> Array:
        flipped: Array = self._verdicts[_SIGN] < 0
        return flipped

    @property
    def suspect(self) -> Array:
        """Channels that contradict each other with no majority to tell which is wrong."""
        tied: Array = self._verdicts[_TIED] >= _CERTAIN
        return tied

    @property
    def undecided(self) -> bool:
        """Whether there is good evidence of a reversal that has not been mended."""
        return bool((self._verdicts[_OUTVOTED:] >= _MOST_A_ROUND / 2).any())

    def correct(self, values: Array) -> None:
        """Turn the reversed channels round, in place, and take note of the samples."""
        if self._flips:
            values *= self._verdicts[_SIGN]
            values += self._verdicts[_SHIFT]
        for table, tangent, reference in self._bands:
            accumulate(values, table, self._orders, tangent, reference)

    def judge(self, rows: int, frequency: float, offsets: Array) -> tuple[bool, Array]:
        """End a round of so many rows. A channel is turned about its entry in `offsets`.

        Returns whether any was turned, and the std that the others imply for each channel.
        """
        weights = np.zeros((3, len(self._orders)))
        implied = np.zeros(len(self._orders))
        for band, (table, _, reference) in enumerate(self._bands):
            correlation, expected = self._compare(band, table, reference, rows)
            coherent = abs(correlation) > _COHERENT
            if coherent.sum() < 2:
                self._tuning[1 + band] += 1  # the reference may be at fault: try the next
                continue
            cycles = rows * self._tuning[0] * _BANDS[band] / self._rate
            weights += _vote(correlation, coherent, cycles)
            if band == 0:
                implied = expected
        self._tables[..., POWER:] = 0
        self._tuning[0] = frequency
        outvoted, tied, confirmed = weights
        verdicts = self._verdicts = self._verdicts.copy()
        verdicts[_OUTVOTED] = np.where(outvoted > confirmed, verdicts[_OUTVOTED] + outvoted, 0)
        verdicts[_TIED] = np.where(tied > 0, verdicts[_TIED] + tied, verdicts[_TIED] * self.suspect)
        verdicts[_TIED, (confirmed > 0) & (tied == 0)] = 0
        turned = verdicts[_OUTVOTED] >= _CERTAIN
        if turned.any():
            verdicts[_SHIFT, turned] += 2 * (verdicts[_SIGN] * offsets)[turned]
            verdicts[_SIGN, turned] *= -1
            verdicts[_OUTVOTED:] = 0
            self._tables[:, turned] = 0
            self._tables[:, turned, HELD] = np.nan
        self._derive()
        return bool(turned.any()), implied

    def save(self) -> State:
        return {"bands": self._tables.copy(), "verdicts": self._verdicts, "tuning": self._saved}

    def restore(self, state: Mapping[str, Array]) -> None:
        self._tables, self._verdicts = np.array(state["bands"]), state["verdicts"]
        self._tuning = np.array(state["tuning"])
        self._derive()

    def _derive(self) -> None:
        frequency = min(self._tuning[0], 0.4 * self._rate)
        self._saved = self._tuning.copy()
        self._flips = bool(self._verdicts[_SHIFT].any() or self.reversed.any())
        self._bands = [
            (
                table,
                float(np.tan(np.pi * share * frequency / self._rate)),
                pool[int(turn) % len(pool)],
            )
            for table, share, pool, turn in zip(
                self._tables, _BANDS, self._candidates, self._tuning[1:], strict=False
            )
        ]

    def _compare(self, band: int, table: Array, reference: int, rows: int) -> tuple[Array, Array]:
        """Each channel's agreement with the reference (0: no vote), and its expected std."""
        power = table[:, POWER]
        fit = table[:, MISSING] < 0.2 * rows
        in_band = table[:, UPPER] < self._ceiling**2 * table[:, LOWER]  # not a leak from above
        fit &= in_band if band == 0 else in_band[reference]
        with np.errstate(all="ignore"):
            if band == 0:
                model = self._shape * (2 * np.pi * self._tuning[0]) ** self._orders
                # Where the ground's own motion is a large part, the mode's shape does not hold.
                fit &= (self._orders < 2) | (power > 10 * power[self._ground].max(initial=0))
            else:
                model = (self._orders == 2).astype(float)
            model = model / model[reference]
            size = table[:, CROSS] / power[reference] / model
            fit &= (abs(size) < _SIZE_ERROR) & (abs(size) > 1 / _SIZE_ERROR)
            correlation = table[:, CROSS] / np.sqrt(power * power[reference]) * np.sign(model)
            expected = np.nan_to_num(abs(model) * np.sqrt(power[reference] / rows), posinf=0)
        return np.where(fit & fit[reference], correlation, 0), expected


def _vote(correlation: Array, coherent: Array, cycles: float) -> Array:
    """(3, channels): evidence of being outvoted, of being in a tie, and of being right."""
    side = np.where(coherent, np.sign(correlation), 0)
    unexplained = np.maximum(1 - correlation**2, 1e-12)
    # The reference agrees with itself, which is no evidence: it is as sure as its best witness.
    unexplained[unexplained.argmin()] = np.partition(unexplained, 1)[1]
    evidence = np.minimum(-max(0.7 * cycles - 0.5, 0.1) * np.log(unexplained), _MOST_A_ROUND)
    standing = side * np.sign(side.sum())
    votes: Array = evidence * np.array([standing < 0, coherent & (standing == 0), standing > 0])
    return votes
