"""Joining consecutive samples into packets."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import orjson
from numpy.typing import ArrayLike

from estimators.arrays import Array
from service.gateway.connection import GatewayError
from service.packets import MAX_VALUE

_MOST_VALUES = 100_000  # in a packet: about 2 MB of JSON


def as_table(channels: Mapping[str, ArrayLike]) -> Array:
    """(channels, samples)"""
    try:
        table = np.array([np.atleast_1d(np.asarray(v, float)) for v in channels.values()])
    except (ValueError, TypeError, OverflowError):
        table = np.empty(0)
    if table.ndim != 2:
        raise GatewayError("give each channel a number, or each a list of as many numbers")
    if (abs(table) > MAX_VALUE).any():
        raise GatewayError("a sample is infinite or too large; give None for a missing sample")
    return table


def encode(start: float, names: tuple[str, ...], table: Array, rate: float) -> Iterator[bytes]:
    rows = max(_MOST_VALUES // len(names), 1)
    for first in range(0, table.shape[1], rows):
        part = np.ascontiguousarray(table[:, first : first + rows])
        packet = {"start": start + first / rate, "channels": dict(zip(names, part, strict=True))}
        yield orjson.dumps(packet, option=orjson.OPT_SERIALIZE_NUMPY)


def halves(body: bytes, rate: float) -> list[bytes]:
    """Empty for a packet of one sample."""
    packet = orjson.loads(body)
    names, table = tuple(packet["channels"]), as_table(packet["channels"])
    cut = table.shape[1] // 2
    parts = [(packet["start"], table[:, :cut]), (packet["start"] + cut / rate, table[:, cut:])]
    return [half for start, part in parts if cut for half in encode(start, names, part, rate)]


@dataclass
class _Batch:
    start: float
    opened: float = field(default_factory=time.monotonic)
    tables: list[Array] = field(default_factory=list)
    samples: int = 0


class Batches:
    """An open batch for each set of channels. Methods give the packets that they complete."""

    def __init__(self, rate: float, seconds: float) -> None:
        self._rate, self._seconds = rate, seconds
        self._open: dict[tuple[str, ...], _Batch] = {}

    def add(self, start: float, names: tuple[str, ...], table: Array) -> list[bytes]:
        packets = []
        batch = self._open.get(names)
        if batch and abs((start - batch.start) * self._rate - batch.samples) >= 0.5:
            packets += self._close(names)
        batch = self._open.setdefault(names, _Batch(start))
        batch.tables.append(table)
        batch.samples += table.shape[1]
        if batch.samples >= round(self._seconds * self._rate):
            packets += self._close(names)
        return packets

    @property
    def due(self) -> float:
        """When, on the monotonic clock, the oldest batch should go although it is not full."""
        return min((b.opened + 2 * self._seconds for b in self._open.values()), default=math.inf)

    def close_all(self) -> list[bytes]:
        return [packet for names in list(self._open) for packet in self._close(names)]

    def _close(self, names: tuple[str, ...]) -> list[bytes]:
        batch = self._open.pop(names)
        return list(encode(batch.start, names, np.hstack(batch.tables), self._rate))
