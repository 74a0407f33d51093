"""Estimates and frames as they are stored: as tables, or as runs of a steady filter."""

from __future__ import annotations

import struct
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

import numpy as np

from estimators.arrays import Array
from estimators.results import TOTAL_FIELDS
from estimators.steady import SteadyFilter, SteadyRun
from service.packets.packet import narrowed
from service.pipeline.results import Block, Results
from service.store.codec import pack, unpack

# As JSON with every field, this many values stay under the 1 MiB that WebSocket clients take.
_MOST_VALUES = 16_000
_NEVER, _NOTHING = np.empty(0), np.empty((0, 0))
# The compact form begins with a version, where a block has its own, and the filter's name.
_COMPACT, _COMPACT_VERSION = struct.Struct("<I12s"), 3
_COMPACT_MARK = _COMPACT_VERSION.to_bytes(4, "little")

# Given a filter and a number of rows that it gave: its name in the store, if it is stored.
FilterNamer = Callable[[SteadyFilter, int], bytes | None]


@dataclass(frozen=True, eq=False)
class Samples:
    """Estimates, and the frames that came with them. Either may be empty."""

    time: Array
    values: Array  # (samples, table width)
    std_runs: Array  # (runs, table width): under a steady gain one row serves a whole block
    run_lengths: Array
    frame_time: Array
    frames: Array  # (frames, sensors and then environment channels)
    sensors: list[str]
    massing: str | None = None  # its name among the building's massings; none in format 1

    @classmethod
    def from_bytes(cls, data: bytes, steady: SteadyFilter | None = None) -> Samples:
        """The compact form needs the filter that `filter_name` names."""
        if filter_name(data):
            if steady is None:
                raise ValueError("these samples were read without their filter")
            return _expanded(data[_COMPACT.size :], steady)
        facts, arrays = unpack(data)
        named = facts if isinstance(facts, dict) else {"sensors": facts}
        return cls(**arrays, sensors=named["sensors"], massing=named.get("massing"))

    def to_bytes(self) -> bytes:
        arrays = dict(vars(self))
        return pack({name: arrays.pop(name) for name in ("sensors", "massing")}, arrays)

    @property
    def std(self) -> Array:
        return np.repeat(self.std_runs, self.run_lengths, axis=0)


def filter_name(data: bytes) -> bytes | None:
    return data[len(_COMPACT_MARK) : _COMPACT.size] if data.startswith(_COMPACT_MARK) else None


def totals_of(data: bytes) -> Samples | None:
    """Of the compact form, without running the filter: NaN but for the values of TOTAL_FIELDS."""
    if not filter_name(data):
        return None
    (_, massing, dtype, _, width), arrays = unpack(data[_COMPACT.size :])
    time, totals = arrays["time"], arrays["totals"]
    table = np.full((len(time) + 1, width), np.nan, dtype)
    table[1:, -totals.shape[1] :] = totals
    return Samples(time, table[1:], table[:1], np.array([len(time)]), _NEVER, _NOTHING, [], massing)


def pack_samples(
    results: Results, sensors: list[str], dtype: type, massing: str | None, name_of: FilterNamer
) -> Iterator[tuple[bytes, float]]:
    """The estimates and frames in pieces of bounded size, each with its latest time."""
    # Both are cut alike: an entry is listed under one time, which must be near all that it holds.
    width = results.blocks[0].estimates.values.shape[1] if results.blocks else 0
    rows = max(_MOST_VALUES // max(width, len(sensors)), 1)
    blocks = [(block.time, block.estimates.values, block.estimates.std) for block in results.blocks]
    frames = _pieces([(block.time, block.table()) for block in results.frames], rows)
    sources = _sources(results.blocks)
    for piece, frame_piece in zip_longest(_pieces(blocks, rows), frames):
        time, values, std = piece or (_NEVER, _NOTHING, _NOTHING)
        frame_time, measured = frame_piece or (_NEVER, _NOTHING)
        latest = max(time[-1:].tolist() + frame_time[-1:].tolist())
        runs = _take(sources, len(time))
        if runs and (name := name_of(runs[0].filter, len(time))):
            counts = [len(run.samples) for run in runs]
            arrays = _compact_arrays(runs, time, frame_time, measured, dtype)
            # An overview of many buildings asks for these alone.
            arrays["totals"] = values[:, -len(TOTAL_FIELDS) * results.blocks[0].estimates.axes :]
            block = pack([sensors, massing, np.dtype(dtype).char, counts, width], arrays)
            yield _COMPACT.pack(_COMPACT_VERSION, name) + block, latest
        else:
            std, lengths = runs_of(std)
            values, std, measured = (np.asarray(table, dtype) for table in (values, std, measured))
            samples = Samples(time, values, std, lengths, frame_time, measured, sensors, massing)
            yield samples.to_bytes(), latest


def samples_of(results: Results, sensors: list[str], dtype: type) -> Iterator[Samples]:
    """The same pieces, as tables."""
    pieces = pack_samples(results, sensors, dtype, None, lambda *_: None)
    return (Samples.from_bytes(payload) for payload, _ in pieces)


def _sources(blocks: Sequence[Block]) -> deque[SteadyRun | int]:
    """What gave the rows: runs, and counts of the rows that have none."""
    sources = deque[SteadyRun | int]()
    for block in blocks:
        whole = sum([len(run.samples) for run in block.runs]) == len(block.time)
        sources += block.runs if whole else [len(block.time)]
    return sources


def _take(sources: deque[SteadyRun | int], rows: int) -> list[SteadyRun]:
    """The runs of the next rows, or none unless one filter gave them all."""
    runs, whole = list[SteadyRun](), True
    while rows:
        source = sources.popleft()
        if isinstance(source, int):
            if source > rows:
                sources.appendleft(source - rows)
            rows, whole = max(rows - source, 0), False
            continue
        if len(source.samples) > rows:
            source, rest = source.split(rows)
            sources.appendleft(rest)
        runs.append(source)
        rows, whole = rows - len(source.samples), whole and source.filter.same_as(runs[0].filter)
    return runs if whole else []


def _compact_arrays(
    runs: Sequence[SteadyRun], time: Array, frame_time: Array, frames: Array, dtype: type
) -> dict[str, Array]:
    """Unless cleaning changed them, the frames are the filter's samples, and are stored once."""
    samples = runs[0].samples if len(runs) == 1 else np.concatenate([run.samples for run in runs])
    starts = np.array([run.start for run in runs])
    arrays = {"time": time, "starts": starts, "samples": narrowed(samples)}
    if frame_time.tobytes() != time.tobytes():
        arrays["frame_time"] = frame_time
    if frames.shape != samples.shape or frames.tobytes() != samples.tobytes():
        arrays["frames"] = np.asarray(frames, dtype)
    return arrays


def _expanded(block: bytes, steady: SteadyFilter) -> Samples:
    (sensors, massing, dtype, counts, _), arrays = unpack(block)
    time, samples = arrays["time"], arrays["samples"].astype(np.float64, copy=False)
    parts, first = [], 0
    for start, count in zip(arrays["starts"], counts, strict=True):
        parts.append(SteadyRun(steady, start, samples[first : first + count]).expand())
        first += count
    values, std = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    lengths = np.ones(len(std), np.int64)  # finding repeats would cost half as much as expanding
    frame_time, frames = arrays.get("frame_time", time), arrays.get("frames", samples)
    values, std, frames = (table.astype(dtype, copy=False) for table in (values, std, frames))
    return Samples(time, values, std, lengths, frame_time, frames, sensors, massing)


def runs_of(rows: Array) -> tuple[Array, Array]:
    """The rows without their repeats, and how often each stands."""
    if not len(rows):
        return rows, np.empty(0, dtype=np.int64)
    (changes,) = (rows[1:] != rows[:-1]).any(axis=1).nonzero()
    starts = [0, *(row + 1 for row in changes.tolist())]
    lengths = [end - start for start, end in pairwise([*starts, len(rows)])]
    return rows.take(starts, axis=0), np.array(lengths, dtype=np.int64)


def _pieces(blocks: Sequence[tuple[Array, ...]], rows: int) -> Iterator[list[Array]]:
    """Join consecutive blocks of like arrays, and cut the result to size."""
    if not blocks:
        return
    columns = [np.concatenate(c) if len(c) > 1 else c[0] for c in zip(*blocks, strict=True)]
    if len(columns[0]) <= rows:
        yield columns
        return
    for first in range(0, len(columns[0]), rows):
        yield [column[first : first + rows] for column in columns]
