"""Strong-motion files, loose or zipped, matched to the building's sensors."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from service.building import Channel
from service.records.accelerograms import Accelerogram, is_strong_motion, parse
from service.records.archives import Archive
from service.records.columns import check_unit, fold, is_meant_for, may_be_in, wanted_name
from service.records.text import HEAD_BYTES, detect_encoding
from service.records.timing import RATE_TOLERANCE
from service.records.tracks import RecordError, Rows, Track

_CHANNEL_NUMBER = re.compile(r"(?:ch|chan|channel)?[ -]*0*(\d+)")


def open_strong_motion(
    path: Path, lines: list[str], sensors: Sequence[Channel], rate: float
) -> list[Track]:
    channels = parse(path, lines)
    if not channels:
        raise RecordError(path, "it holds no acceleration; give the accelerogram (`_a`) instead")
    tracks = _tracks(path, channels, sensors, rate, path.stat().st_size)
    if not tracks:
        raise RecordError(
            path,
            f"no sensor asks for its channels ({_listed(channels)}); give one as a sensor's "
            "`column`, or for a file of one channel give the file's name as a sensor's `file`",
        )
    return tracks


def open_zip(path: Path, sensors: Sequence[Channel], rate: float) -> list[Track]:
    """Members that no sensor asks for are passed over, since an agency's zip holds much else."""
    archive, tracks = Archive(path), []

    def readers(member: Path) -> list[Channel]:
        return [s for s in sensors if may_be_in(s, member) or may_be_in(s, path)]

    for member, content in archive.members(lambda member: bool(readers(member))):
        try:
            text = content.decode(detect_encoding(member, content[:HEAD_BYTES]), "replace")
        except RecordError:
            continue  # not text
        if is_strong_motion(lines := re.split(r"\r*\n|\r", text)):
            tracks += _tracks(member, parse(member, lines), readers(member), rate, len(content))
    if not tracks:
        raise RecordError(
            path,
            f"this workbook or zip ({', '.join(archive.names[:12])}) holds no SMC, V1 or V2 "
            "channel that a sensor's `file` or `column` asks for; correct those, or save the "
            "table as CSV",
        )
    return tracks


def _tracks(
    path: Path, channels: list[Accelerogram], sensors: Sequence[Channel], rate: float, size: int
) -> list[Track]:
    named = [s for s in sensors if may_be_in(s, path) and is_meant_for(s, path)]
    chosen: list[tuple[Accelerogram, Channel]] = []
    for sensor in sensors:
        if len(channels) == 1 and sensor in named and sensor.column is None:
            hits = channels
        else:
            hits = [found for found in channels if _answers(found, wanted_name(sensor))]
        chosen += [(found, sensor) for found in hits]
    readers: dict[Accelerogram, str] = {}
    for found, sensor in chosen:
        if readers.setdefault(found, sensor.name) != sensor.name:
            raise RecordError(
                path,
                f"sensors {readers[found]!r} and {sensor.name!r} would both read channel "
                f"{_listed([found])}; give each its own `column` or `file`",
            )
        check_unit(path, sensor, found.unit, found.line)
        if abs(found.rate / rate - 1) > RATE_TOLERANCE:
            raise RecordError(
                path,
                f"sensor {sensor.name!r} is sampled at {found.rate:.4g} Hz, but the building's "
                f"sample_rate is {rate:g}; correct the building",
            )
    return [
        Track(path, (sensor.name,), partial(_read, found, rate), size=size // len(channels))
        for found, sensor in chosen
    ]


def _answers(found: Accelerogram, wanted: str) -> bool:
    """`3`, `ch3` and `Chan 03` are channel 3. An SMC code is given in full."""
    number = _CHANNEL_NUMBER.fullmatch(fold(wanted))
    return fold(found.channel) == (number[1] if number else fold(wanted))


def _listed(channels: Sequence[Accelerogram]) -> str:
    return ", ".join(found.channel or "unnamed" for found in channels[:40])


def _read(found: Accelerogram, rate: float) -> Iterator[Rows]:
    values, times = found.values, np.arange(len(found.values)) / found.rate
    if found.times is not None:
        times = np.arange(np.ceil(found.times[0] * rate), np.floor(found.times[-1] * rate) + 1)
        times /= rate
        values = np.interp(times, found.times, values)
    index = np.arange(len(values))
    lines = found.line + index // found.per_line
    yield Rows(values[:, None], found.start + times, lines, (index + 1) / len(index))
