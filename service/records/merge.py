"""Runs from several files, interleaved by time and cut into packets."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from estimators.arrays import Array
from service.packets import Packet
from service.records.clock import Run

_TOGETHER = 0.01  # of a step: samples nearer each other than this are simultaneous
_SLIP = 1.0  # samples by which a packet's end may miss the nominal rate


@dataclass
class Feed:
    """The runs of one set of channels."""

    sensors: tuple[str, ...]
    runs: Iterator[Run]


def merge(feeds: Sequence[Feed], rate: float, rows: int, lead: float) -> Iterator[Packet]:
    """Simultaneous channels share a packet. Others never lead each other by over `lead` seconds."""
    waiting = [(feed, run) for feed in feeds if (run := next(feed.runs, None))]
    while waiting:
        first = min((run for _, run in waiting), key=lambda run: run.start)
        count = min(rows, _steady_length(first.step, rate))
        joins = [_simultaneous(first, run, count) for _, run in waiting]
        for (_, run), joined in zip(waiting, joins, strict=True):
            if joined:
                count = min(count, len(run.rows))
                continue
            # End where the other run begins, so that they can go on together.
            ahead = (run.start - first.start) / first.step
            together = round(ahead) > 0 and abs(ahead - round(ahead)) < _TOGETHER
            count = min(count, round(ahead) if together else math.ceil(ahead + lead * rate) or 1)
        channels: dict[str, Array] = {}
        following = []
        for (feed, run), joined in zip(waiting, joins, strict=True):
            rest: Run | None = run
            if joined:
                channels.update(zip(feed.sensors, run.rows.values[:count].T.copy(), strict=True))
                rest = run.after(count) if count < len(run.rows) else next(feed.runs, None)
            if rest:
                following.append((feed, rest))
        waiting = following
        yield Packet(first.start, channels)


def _steady_length(step: float, rate: float) -> int:
    """A packet has no rate of its own, so one whose clock is off is kept short."""
    return max(int(_SLIP / max(abs(step * rate - 1), 1e-9)), 1)


def _simultaneous(first: Run, other: Run, count: int) -> bool:
    apart = abs(other.start - first.start) + count * abs(other.step - first.step)
    return apart < _TOGETHER * first.step
