"""What the streams hold: work for a building's worker, and the results that it gives."""

from __future__ import annotations

import hashlib
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import orjson

from estimators.derived import Massing
from estimators.steady import SteadyFilter
from service.pipeline.results import ParameterRow
from service.store.codec import pack, unpack
from service.store.samples import Samples as Samples
from service.store.samples import runs_of as runs_of
from service.store.samples import totals_of

# Kinds of work. BUILDING is also a kind of result: the change has taken effect.
PACKET = b"packet"
BUILDING = b"building"
RESET_BASELINE = b"reset-baseline"
ACKNOWLEDGED = b"acknowledged"
# Kinds of result.
SAMPLES = b"samples"
PARAMETERS = b"parameters"
MODES = b"modes"
ALARM = b"alarm"
EVENT = b"event"


class Cursor(NamedTuple):
    """A stream entry's id.

    In the results, `milliseconds` is the latest sample time so far, so that a time can be looked
    up, and `sequence` goes up by one an entry, so that a gap shows.
    """

    milliseconds: int
    sequence: int

    @classmethod
    def parse(cls, text: str | bytes) -> Cursor:
        text = text if isinstance(text, str) else text.decode()
        if not (match := re.fullmatch(r"([0-9]{1,18})-([0-9]{1,18})", text)):
            raise ValueError("a cursor looks like 1767225600490-17; copy it from a message")
        return cls(int(match[1]), int(match[2]))

    @classmethod
    def before(cls, time: float) -> Cursor:
        """A place before every entry that reaches this time."""
        return cls(int(min(max(time * 1000 - 1, 0), 1e17)), 0)

    def __str__(self) -> str:
        return f"{self.milliseconds}-{self.sequence}"


@dataclass(frozen=True, eq=False)
class Entry:
    cursor: Cursor
    kind: bytes
    payload: bytes
    filter: SteadyFilter | None = None  # that samples in compact form need; see `Filters.read`

    @classmethod
    def from_reply(cls, reply: tuple[bytes, dict[bytes, bytes]]) -> Entry:
        """Results that may hold samples are read through `Filters.read` instead."""
        ((kind, payload),) = reply[1].items()
        return cls(Cursor(*map(int, reply[0].split(b"-"))), kind, payload)

    @property
    def arrived(self) -> float:
        """Of work: when Redis stored it."""
        return self.cursor.milliseconds / 1000

    @cached_property
    def samples(self) -> Samples:
        return Samples.from_bytes(self.payload, self.filter)

    @cached_property
    def totals(self) -> Samples:
        """As `samples`, and often far cheaper, for one who reads only the totals' values."""
        return totals_of(self.payload) or self.samples

    def fields(self) -> dict[str, Any]:
        """Of a result other than samples."""
        if self.kind == PARAMETERS:
            return parameter_fields(self.payload)
        return dict(orjson.loads(self.payload))


def pack_massing(massing: Massing) -> tuple[str, bytes]:
    """A name that stands for this content and no other, and the content."""
    payload = pack(None, vars(massing))
    return hashlib.sha256(payload).hexdigest()[:16], payload


def pack_parameters(row: ParameterRow) -> bytes:
    """One flat array, since a year of rows is kept. A length of -1 marks a single number.

    A field with two axes has its shape in place of a length.
    """
    fields = row.parameters.fields()
    shapes = {name: np.shape(value) or (-1,) for name, value in fields.items()}
    lengths = {name: shape if len(shape) > 1 else shape[0] for name, shape in shapes.items()}
    facts = [row.time, bool(row.parameters.converged), lengths, row.parameters.settled]
    return pack(facts, {"values": np.hstack([np.ravel(value) for value in fields.values()])})


def parameter_fields(payload: bytes) -> dict[str, Any]:
    (time, converged, lengths, *later), arrays = unpack(payload)
    fields, at = {"time": time, "converged": converged}, 0
    for name, length in lengths.items():
        size = math.prod(length) if isinstance(length, list) else abs(length)
        values = arrays["values"][at : at + size]
        fields[name] = values[0] if length == -1 else values.reshape(length)
        at += size
    return fields | {"settled": later[0] if later else converged}  # 0.2.0 stored no such verdict
