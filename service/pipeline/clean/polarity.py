"""Finds sensors that point the wrong way, by a vote of those that move together.

Near the first mode, every floor moves as that mode's shape says. Well below it, every floor's
acceleration follows the ground's, which tests a ground sensor too. The same comparison shows a
sensor that hardly moves with the rest, or does so at quite another size.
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
_WRONG_SIZE = 6.0  # a factor that no error of the model explains, and less than g against m/s²
_WRONG_DRIFT = 20.0  # a storey's drift grows with its damage
_ROUNDS = 3  # in a row, that begin or end a finding about a channel's size
# Rows of the verdicts. The last two count rounds: see `_count`.
_SIGN, _SHIFT, _OUTVOTED, _TIED, _FAINT, _MISSCALED = range(6)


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
        # Where the mode is near a node, or one load drives it, the shape says little of the size.
        drift = np.array([sensor.quantity == "drift" for sensor in sensors])
        share = abs(self._shape) / abs(dynamics.shapes[:, 0]).max()
        self._plain = np.where(drift, (share > 0.1 / dynamics.floors) & (not driven), share > 0.02)
        self._smallest = 1 / np.where(drift, _WRONG_DRIFT, _WRONG_SIZE)
        # Over a failed storey, a low floor can move as much as the roof.
        largest = np.maximum(_WRONG_SIZE, 1.2 / np.maximum(share, 0.02))
        self._largest = np.where(drift, _WRONG_DRIFT, largest)
        self._candidates = [
            np.argsort(-abs(self._shape), kind="stable")[: int((~self._ground).sum())].tolist(),
            np.flatnonzero(self._ground).tolist(),
        ]
        bands = 2 if self._ground.any() else 1
        self._tables = np.zeros((bands, len(sensors), WIDTH))
        self._tables[..., HELD] = np.nan
        self._verdicts = np.zeros((6, len(sensors)))
        self._verdicts[_SIGN] = 1
        self._tuning = np.array([dynamics.frequencies[0], 0, 0])  # and each band's turn
        self._derive()

    @property
    def reversed(self) -> Array:
        flipped: Array = self._verdicts[_SIGN] < 0
        return flipped

    @property
    def undecided(self) -> bool:
        """Whether there is good evidence of a fault that has not been mended."""
        reversal = self._verdicts[_OUTVOTED : _TIED + 1] >= _MOST_A_ROUND / 2
        return bool(reversal.any() or (self._verdicts[_FAINT:] > 0).any())

    def correct(self, values: Array) -> None:
        """In place, turn reversed channels round, take note, and mask those left out."""
        if self._flips:
            values *= self._verdicts[_SIGN]
            values += self._verdicts[_SHIFT]
        for table, tangent, reference in self._bands:
            accumulate(values, table, self._orders, tangent, reference)
        if self._masked:
            values[:, self._masked] = np.nan

    def judge(
        self, rows: int, frequency: float, offsets: Array, least: Array
    ) -> tuple[bool, Array]:
        """End a round of so many rows. A channel is turned about its entry in `offsets`.

        `least` is the smallest motion that each channel could show.
        Returns whether any was turned or masked, and the std that the others imply for each.
        """
        weights = np.zeros((3, len(self._orders)))
        implied, masked = np.zeros(len(self._orders)), set(self._masked)
        verdicts = self._verdicts = self._verdicts.copy()
        compared = False
        for band, (table, _, reference) in enumerate(self._bands):
            correlation, size, expected = self._compare(band, table, reference, rows)
            sized = (size < _SIZE_ERROR) & (size > 1 / _SIZE_ERROR)
            together = abs(correlation) > _COHERENT
            coherent = together & sized
            judged = self._plain & (expected > least) & (band == 0)
            misscaled = judged & together & ((size < self._smallest) | (size > self._largest))
            if coherent.sum() <= max(int(misscaled.sum()), 1):
                self._tuning[1 + band] += 1  # the reference may be at fault: try the next
                continue
            cycles = rows * self._tuning[0] * _BANDS[band] / self._rate
            weights += _vote(correlation * sized, coherent, cycles)
            if band == 0:
                implied, compared = expected, True
                faint = judged & ~together & _is_faint(table, rows, expected, self._ground)
                _count(verdicts[_FAINT], faint, together)
                _count(verdicts[_MISSCALED], misscaled, together & ~misscaled)
        if not compared:
            np.minimum(verdicts[_FAINT:], 0, out=verdicts[_FAINT:])
        self._tables[..., POWER:] = 0
        self._tuning[0] = frequency
        outvoted, tied, confirmed = weights
        suspect = verdicts[_TIED] >= _CERTAIN
        verdicts[_OUTVOTED] = np.where(outvoted > confirmed, verdicts[_OUTVOTED] + outvoted, 0)
        verdicts[_TIED] = np.where(tied > 0, verdicts[_TIED] + tied, verdicts[_TIED] * suspect)
        verdicts[_TIED, (confirmed > 0) & (tied == 0)] = 0
        turned = verdicts[_OUTVOTED] >= _CERTAIN
        if turned.any():
            verdicts[_SHIFT, turned] += 2 * (verdicts[_SIGN] * offsets)[turned]
            verdicts[_SIGN, turned] *= -1
            verdicts[_OUTVOTED : _TIED + 1] = 0
            self._tables[:, turned] = 0
            self._tables[:, turned, HELD] = np.nan
        self._derive()
        return bool(turned.any()) or not masked.issuperset(self._masked), implied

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
        self._masked = np.flatnonzero((self._verdicts[_FAINT:] < 0).any(axis=0)).tolist()
        # By column. Suspects contradict each other with no majority to tell which is wrong.
        self.findings = {
            column: name
            for name, flags in (
                ("misscaled", self._verdicts[_MISSCALED] < 0),
                ("suspect", self._verdicts[_TIED] >= _CERTAIN),
                ("reversed", self.reversed),
                ("unresponsive", self._verdicts[_FAINT] < 0),
            )
            for column in flags.nonzero()[0].tolist()
        }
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

    def _compare(self, band: int, table: Array, reference: int, rows: int) -> tuple[Array, ...]:
        """Each channel's agreement with the reference (0: no vote), size and expected std."""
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
            correlation = table[:, CROSS] / np.sqrt(power * power[reference]) * np.sign(model)
            expected = abs(model) * np.sqrt(power[reference] / rows)
        fit &= fit[reference] & np.isfinite(correlation)
        return (
            np.where(fit, correlation, 0),
            abs(size),
            np.where(np.isfinite(expected), expected, 0),
        )


def _is_faint(table: Array, rows: int, expected: Array, ground: Array) -> Array:
    # The ground's own motion can cancel a floor's.
    floor = max(table[ground, POWER].tolist(), default=0)
    faint: Array = _WRONG_SIZE**2 * np.maximum(table[:, POWER], floor) < rows * expected**2
    return faint & (table[:, MISSING] < 0.2 * rows)


def _count(counts: Array, wrong: Array, right: Array) -> None:
    """Count wrong rounds in a row upward. At a finding, jump below zero; right ones lead back."""
    if wrong.any() or counts.any():
        found = counts < 0
        counts[:] = np.where(np.where(found, right, wrong), counts + 1, -_ROUNDS * found)
        counts[counts >= _ROUNDS] = -_ROUNDS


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
