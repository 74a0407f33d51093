"""Runs from several files, interleaved by time and cut into packets."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from estimators.arrays import Array
from service.building import Building
from service.packets import Packet
from service.records.clock import Run
from service.records.tracks import Rows

_TOGETHER = 0.01  # of a step: samples nearer each other than this are simultaneous
# Samples by which a packet may miss the nominal rate. Under half, it cannot look like a lost one.
_SLIP = 0.4


class Feed:
    """One set of channels. Short gaps are filled with missing samples."""

    def __init__(self, sensors: tuple[str, ...], runs: Iterator[Run], building: Building) -> None:
        self.sensors = sensors
        self.bytes_read = 0.0
        longest = min(building.stream.max_gap * building.sample_rate, building.max_samples)
        self._runs = _bridged(runs, longest)
        self._ahead: list[Run] = []
        self._taken = 0  # from the first run ahead

    def peek(self, wanted: int) -> tuple[float, float, int] | None:
        """The next sample's time, the step, and how many of `wanted` samples follow evenly."""
        ahead = self._ahead
        even, count = 0, -self._taken
        while count < wanted:
            if even == len(ahead):
                if (run := next(self._runs, None)) is None:
                    break
                ahead.append(run)
            first, run = ahead[0], ahead[even]
            due = first.start + (count + self._taken) * first.step
            if even and not _simultaneous(due, first.step, run.start, run.step, len(run.rows)):
                break
            even, count = even + 1, count + len(run.rows)
        if not ahead:
            return None
        return ahead[0].start + self._taken * ahead[0].step, ahead[0].step, min(count, wanted)

    def take(self, count: int) -> dict[str, Array]:
        parts = []
        while count:
            rows = self._ahead[0].rows
            stop = min(self._taken + count, len(rows))
            parts.append(rows.values[self._taken : stop])
            self.bytes_read = float(rows.shares[stop - 1])
            count, self._taken = count - len(parts[-1]), stop % len(rows)
            if not self._taken:
                del self._ahead[0]
        return dict(zip(self.sensors, np.concatenate(parts).T.copy(), strict=True))


def merge(feeds: Sequence[Feed], building: Building, rows: int) -> Iterator[Packet]:
    """Simultaneous channels share a packet. Others keep near enough for the pipeline to wait."""
    rate = building.sample_rate
    lead = building.stream.wait * rate / 4
    while heads := {feed: head for feed in feeds if (head := feed.peek(1))}:
        start, step, _ = min(heads.values())
        # A packet has no rate of its own, so one whose clock is off is kept short.
        count = min(rows, int(_SLIP / max(abs(step * rate - 1), 1e-9)) or 1)
        joined = []
        for feed, (other_start, other_step, _) in heads.items():
            ahead = (other_start - start) / step
            if _simultaneous(start, step, other_start, other_step, count):
                joined.append(feed)
            elif round(ahead) > 0 and abs(ahead - round(ahead)) < _TOGETHER:
                count = min(count, round(ahead))  # so that the two can go on together
            else:
                count = min(count, math.ceil(ahead + lead) or 1)
        count = min(head[2] for feed in joined if (head := feed.peek(count)))
        yield Packet(start, {k: v for feed in joined for k, v in feed.take(count).items()})


def _simultaneous(start: float, step: float, other: float, other_step: float, count: int) -> bool:
    return abs(other - start) + count * abs(other_step - step) < _TOGETHER * step


def _bridged(runs: Iterator[Run], longest: float) -> Iterator[Run]:
    last: Run | None = None
    for run in runs:
        if last and 0 < (lost := round((run.start - last.end) / last.step)) <= longest:
            beside = last.rows[np.full(lost, -1)]
            blank = Rows(beside.values * np.nan, None, beside.places, beside.shares)
            yield Run(last.end, last.step, blank)
        yield run
        last = run
