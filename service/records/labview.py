"""LabVIEW measurement files (.lvm): a file header, then segments that each describe channels."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from service.records.cells import CellReader
from service.records.columns import Recorded, check_unit, match_columns
from service.records.dates import Dates
from service.records.numbers import Numbers
from service.records.stamps import TimeColumn
from service.records.text import Chunk, read_lines
from service.records.tracks import RecordError, Rows, Track

SIGNATURE = "LabVIEW Measurement"
_TIME = "X_Value"


@dataclass(frozen=True)
class _Header:
    """The header lines in force, by their first cell, each with its line number."""

    path: Path
    separator: str
    tags: dict[str, tuple[int, list[str]]]

    def cell(self, tag: str, column: int) -> str:
        cells = self.tags.get(tag, (0, []))[1]
        return cells[column].strip() if column < len(cells) else ""

    @property
    def names(self) -> list[str]:
        return [name.strip() for name in self.tags[_TIME][1]]

    @property
    def numbers(self) -> Numbers:
        mark = self.cell("Decimal_Separator", 1)
        return Numbers(mark if mark in (".", ",") else None)

    def time_column(self, column: int) -> int | None:
        if self.cell("X_Columns", 1) == "No":
            return None
        return max(i for i in range(column) if self.names[i] == _TIME)

    def number(self, tag: str, column: int) -> float:
        numbers = self.numbers
        numbers.learn([self.cell(tag, column)])
        try:
            value = numbers.parse(self.cell(tag, column))
        except ValueError:
            value = np.nan
        if not abs(value) < 1e20:
            line = self.tags.get(tag, self.tags[_TIME])[0]
            raise RecordError(self.path, f"{self.names[column]!r} has no valid {tag}", line)
        return value

    def start(self, column: int) -> float:
        stamp = f"{self.cell('Date', column)} {self.cell('Time', column)}"
        try:
            return Dates().parse(stamp) if stamp.strip() else 0.0
        except ValueError as error:
            raise RecordError(self.path, str(error), self.tags[_TIME][0]) from None


def open_labview(path: Path, encoding: str, sensors: Sequence[Recorded]) -> list[Track]:
    header, _ = next(_segments(path, encoding), (None, None))
    if header is None:
        raise RecordError(path, f"found no data under a line of headings that begins {_TIME}")
    free = [i for i, name in enumerate(header.names) if name not in (_TIME, "Comment", "")]
    columns = match_columns(path, sensors, header.names, free)
    clocks: dict[object, dict[str, int]] = defaultdict(dict)
    for sensor in sensors:
        if (column := columns.get(sensor.name)) is None:
            continue
        line = header.tags.get("Y_Unit_Label", header.tags[_TIME])[0]
        check_unit(path, sensor, header.cell("Y_Unit_Label", column), line)
        if (axis := header.cell("X_Dimension", column)) not in ("", "Time"):
            raise RecordError(path, f"{header.names[column]!r} runs over {axis}, not time", line)
        timing = [header.cell(tag, column) for tag in ("Time", "X0", "Delta_X")]
        shared = header.time_column(column)
        clocks[tuple(timing) if shared is None else shared][sensor.name] = column
    return [
        Track(
            path, tuple(group), partial(_read, path, encoding, list(group.values()), header.names)
        )
        for group in clocks.values()
    ]


def _segments(path: Path, encoding: str) -> Iterator[tuple[_Header, Chunk]]:
    """Stretches of data lines. The header is a new object where a new segment begins."""
    header: _Header | None = None
    tags: dict[str, tuple[int, list[str]]] = {}
    separator, special = "\t", False
    for chunk in read_lines(path, encoding):
        if chunk.first == 1 and any(line.startswith("Separator,") for line in chunk.lines[:20]):
            separator = ","
        number = chunk.first
        for is_tag, group in groupby(chunk.lines, lambda line: line[0].isalpha() or line[0] == "*"):
            lines = list(group)
            if is_tag:
                for place, line in enumerate(lines, number):
                    cells = line.rstrip("\n").split(separator)
                    tags[cells[0]] = place, cells
                    special = cells[0] == "***Start_Special***" or (
                        special and cells[0] != "***End_Special***"
                    )
                    if cells[0] == _TIME:
                        header = _Header(path, separator, dict(tags))
            elif header and not special:
                yield header, chunk.part(number - chunk.first, number - chunk.first + len(lines))
            number += len(lines)


def _read(path: Path, encoding: str, columns: list[int], names: list[str]) -> Iterator[Rows]:
    current, reader, column = None, None, columns[0]
    origin, last, count = 0.0, np.inf, 0
    for header, chunk in _segments(path, encoding):
        if reader is None or header is not current:
            if header.names != names:
                line = header.tags[_TIME][0]
                raise RecordError(path, "the channels change here; split the file", line)
            axis = header.time_column(column)
            time = None if axis is None else TimeColumn((axis,))
            reader = CellReader(
                path, header.separator, names, columns, time, max(columns) + 1, header.numbers
            )
            current, count = header, 0
        rows = reader.read(_without_spacing(chunk, header.separator))
        if not len(rows):
            continue
        times = rows.times
        if times is None:
            steps = count + np.arange(len(rows))
            times = header.number("X0", column) + header.number("Delta_X", column) * steps
        # X either runs on through the segments, or starts again from each one's own date.
        if not count and times[0] <= last:
            origin = header.start(column)
        count, last = count + len(rows), times[-1]
        yield replace(rows, times=origin + times)


def _without_spacing(chunk: Chunk, separator: str) -> Chunk:
    stop = len(chunk.lines)
    while stop and not chunk.lines[stop - 1].strip(f"{separator} \n"):
        stop -= 1
    return chunk.part(0, stop)
