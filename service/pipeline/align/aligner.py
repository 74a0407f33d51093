"""Merges the sources into frames, waiting a bounded time for those that trail."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import Array
from service.building import Building
from service.packets import Packet
from service.pipeline.align.buffer import RowBuffer
from service.pipeline.align.grid import Counters, Grid
from service.pipeline.align.source import Context, Fragment, Source

_MOST_PENDING = 2048  # packets behind a hole


@dataclass(eq=False)
class Segment:
    """Consecutive frames of raw values. NaN is a missing sample."""

    first: int
    values: Array  # (rows, sensors)
    broken: bool = False  # the motion does not continue from the rows before
    relearn: bool = False  # the rows before were mistimed


def joined(segments: list[Segment]) -> list[Segment]:
    """Each that simply continues the one before is made part of it."""
    runs: list[list[Segment]] = []
    end = None
    for segment in segments:
        if segment.first != end or segment.broken or segment.relearn:
            runs.append([])
        runs[-1].append(segment)
        end = segment.first + len(segment.values)
    return [
        replace(run[0], values=np.concatenate([part.values for part in run])) if run[1:] else run[0]
        for run in runs
    ]


class Aligner:
    """All waits are measured on the times at which packets arrived, never on a clock of its own."""

    def __init__(self, building: Building) -> None:
        width = len(building.sensors)
        self.context = Context(Grid(building.sample_rate), Counters(), building.stream, width)
        self.sources = [Source(self.context, list(range(width)), RowBuffer.blank(width))]
        self.marks: list[list[float]] = []  # [time, row]: earlier rows have waited since then
        self._names = tuple(building.columns)
        self._columns = building.columns
        self._capacity = building.max_samples

    @property
    def grid(self) -> Grid:
        return self.context.grid

    @property
    def deadline(self) -> float | None:
        """When the first wait ends."""
        due = self.marks[0][0] + self.context.policy.wait if self.marks else None
        for source in self.sources:
            if source.pending and (time := source.deadline) is not None:
                due = time if due is None else min(due, time)
        return due

    @property
    def resolution(self) -> Array | None:
        """Each resampled channel's smallest raw change, and inf for the others. None: no such."""
        if all(source.clock is None or source.clock.on_grid for source in self.sources):
            return None
        found = np.empty(self.context.channels)
        for source in self.sources:
            found[source.columns] = source.buffer.resolution
        return found

    def takes_whole(self, packet: Packet) -> bool:
        """Whether all channels have come together so far, and do so in this packet."""
        return len(self.sources) == 1 and packet.names == self._names

    def push(self, packet: Packet, arrived: float) -> list[Segment]:
        segments = self.release(arrived)
        channels = packet.channels
        if self.takes_whole(packet):
            parts = [(self.sources[0], packet.table().T)]
        else:
            parts = [
                (source, np.array([channels[self._names[c]] for c in source.columns], float).T)
                for source in self._sources_of(packet)
            ]
        self.context.counters.packets += 1
        for source, values in parts:
            self.context.counters.samples += values.size
            if len(values):
                source.offer(Fragment(float(packet.start), arrived, values))
        if self.grid.origin is None and all(source.pending for source in self.sources):
            self._begin()
        segments += self._merge(arrived)
        while (due := self.deadline) is not None and (due <= arrived or self._overfull()):
            segments += self._expire(due, arrived)
        return segments

    def release(self, now: float) -> list[Segment]:
        """End every wait that is over by `now`, each as if at its own time."""
        segments = []
        while (due := self.deadline) is not None and due <= now:
            segments += self._expire(due, due)
        return segments

    def finish(self) -> list[Segment]:
        segments = self.release(np.inf)
        for source in self.sources:
            source.flush()
        return segments + self._merge(0.0, max(s.buffer.frontier for s in self.sources))

    def _sources_of(self, packet: Packet) -> list[Source]:
        """Split and join the sources until the packet covers some of them, each in full."""
        sent = {self._columns[name] for name in packet.channels if name in self._columns}
        covered, others = [], []
        for source in self.sources:
            inside = [column for column in source.columns if column in sent]
            if len(inside) == len(source.columns):
                covered.append(source)
            elif inside:
                covered.append(source.select(inside))
                others.append(source.select([c for c in source.columns if c not in sent]))
            else:
                others.append(source)
        if len(covered) > 1:
            leader = max(covered, key=lambda source: source.buffer.frontier)
            covered = [s for s in covered if s is leader or not leader.absorb(s)]
        self.sources = sorted(covered + others, key=lambda source: source.columns[0])
        return covered

    def _begin(self) -> None:
        grid = self.grid
        grid.origin = min(source.pending[0].start for source in self.sources if source.pending)
        if grid.not_before is not None:
            grid.cursor = max(int(np.ceil(grid.position(grid.not_before) - 0.01)), 0)
        for source in self.sources:
            source.drain()

    def _expire(self, due: float, now: float) -> list[Segment]:
        if self.grid.origin is None:
            self._begin()
            for source in self.sources:
                source.history.present = source.clock is not None
            return self._merge(now)
        for source in self.sources:
            if source.deadline == due:
                source.skip_hole()
                return self._merge(now)
        since, row = self.marks.pop(0)
        for source in self.sources:
            while source.pending and self.grid.position(source.pending[0].start) < row:
                source.skip_hole()
            if source.buffer.frontier < row:
                source.flush()
            if source.buffer.frontier < row - 1 and source.history.heard <= since:
                source.history.present = False
        return self._merge(now, int(row))

    def _merge(self, now: float, at_least: int | None = None) -> list[Segment]:
        """Pass on the rows that every present source has reached, and mark the rest as waiting."""
        grid, sources = self.grid, self.sources
        held = sources[0].buffer.held
        if len(sources) == 1 and len(held) == 1 and held[0][0] == grid.cursor and not grid.breaks:
            first, values = held.pop()
            grid.cursor += len(values)
            self.marks.clear()
            return [Segment(first, values)]
        if grid.origin is None:
            return []
        for source in sources:
            self.context.counters.late_samples += sum(
                values.size for _, values in source.buffer.take(grid.cursor)
            )
        stop = min((s.buffer.frontier for s in sources if s.history.present), default=grid.cursor)
        stop = stop if at_least is None else max(stop, at_least)
        parts = [
            (first, values, source.columns)
            for source in sources
            for first, values in source.buffer.take(stop)
        ]
        segments = self._assemble(sorted(parts, key=lambda part: part[0]))
        self._mark(now, stop)
        return self._split_at_breaks(segments) if grid.breaks else segments

    def _assemble(self, parts: list[tuple[int, Array, list[int]]]) -> list[Segment]:
        grid, counters = self.grid, self.context.counters
        longest = min(self.context.policy.max_gap * grid.rate, self._capacity)
        segments = []
        spans: list[list[int]] = []
        for first, values, _ in parts:
            gap = first - grid.cursor
            if gap > 0:
                counters.gaps += 1
                counters.gap_seconds += gap / grid.rate
            if gap > longest or not spans:
                spans.append([first if gap > longest else grid.cursor, 0])
            grid.cursor = spans[-1][1] = max(grid.cursor, first + len(values))
        for start, stop in spans:
            table = np.full((stop - start, self.context.channels), np.nan)
            for first, values, columns in parts:
                if start <= first < stop:
                    table[first - start : first - start + len(values), columns] = values
            segments.append(Segment(start, table))
        return segments

    def _split_at_breaks(self, segments: list[Segment]) -> list[Segment]:
        breaks, parts = self.grid.breaks, []
        breaks.sort()
        for rest in segments:
            while breaks and breaks[0][0] < rest.first + len(rest.values):
                row, relearn = breaks.pop(0)
                if (cut := row - rest.first) > 0:
                    parts.append(Segment(rest.first, rest.values[:cut], rest.broken, rest.relearn))
                    rest = Segment(row, rest.values[cut:])
                rest.broken, rest.relearn = True, rest.relearn or bool(relearn)
            parts.append(rest)
        return parts

    def _mark(self, now: float, passed: int) -> None:
        self.marks = [mark for mark in self.marks if mark[1] > passed]
        newest = max((s.buffer.frontier for s in self.sources if s.buffer.held), default=None)
        if newest is None:
            self.marks.clear()
        elif self.marks and now - self.marks[-1][0] <= self.context.policy.wait / 100:
            self.marks[-1][1] = max(self.marks[-1][1], newest)  # keeps the list short
        elif not self.marks or newest > self.marks[-1][1]:
            self.marks.append([now, newest])

    def _overfull(self) -> bool:
        """Whether so much waits that passing it on at once would take too much memory."""
        rate, longest = self.grid.rate, self.context.policy.max_gap
        for source in self.sources:
            rows, end = 0.0, None
            runs = [(self.grid.time(first), len(values)) for first, values in source.buffer.held]
            for start, length in runs + [(p.start, len(p.values)) for p in source.pending]:
                rows += length + (0 if end is None else min(max(start - end, 0), longest) * rate)
                end = start + length / rate
            if rows > self._capacity or len(source.pending) > _MOST_PENDING:
                return True
        return False
