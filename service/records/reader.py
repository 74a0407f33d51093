"""A building's records, whatever their formats, as one stream of packets."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from service.building import Building
from service.errors import UserError
from service.packets import Packet
from service.records import labview
from service.records.accelerograms import is_strong_motion
from service.records.archives import is_zip
from service.records.clock import Clock, Run
from service.records.columns import Recorded, may_be_in, wanted_name
from service.records.merge import Feed, merge
from service.records.miniseed import is_miniseed, open_miniseed
from service.records.readings import readings_alone, with_readings
from service.records.strong_motion import open_strong_motion, open_zip
from service.records.table import open_table
from service.records.text import HEAD_BYTES, detect_encoding, read_head, read_lines
from service.records.tracks import RecordError, Track

log = logging.getLogger(__name__)

_HEAD_LINES = 1000

# For each sensor, the time that each of its files has covered so far.
_Spans = dict[str, dict[Track, tuple[float, float]]]


def read_packets(
    building: Building,
    paths: Sequence[Path | str],
    *,
    rows: int = 4096,
    progress: Callable[[float], object] | None = None,
    partial: bool = False,
) -> Iterator[Packet]:
    """Raw values by sensor name, in time order, at most `rows` samples a packet.

    Headers are checked at once, and the rest as it is read. `progress` is given the share read
    so far. With `partial`, the records need not hold every sensor.
    """
    unique = {Path(path).resolve(): Path(path) for path in paths}
    found = [_Found.of(track) for path in unique.values() for track in _open(path, building)]
    weather = _environment_only(building, found, partial)
    _check_together(building, found, partial)
    found = [item for item in found if item.track not in weather]
    if weather and not found:
        return readings_alone(weather)
    origin = min((item.start or 0.0 for item in found), default=0.0)
    chains: dict[tuple[str, ...], list[Track]] = defaultdict(list)
    for item in sorted(found, key=lambda item: item.start or 0.0):
        chains[item.track.sensors].append(item.track)
    spans: _Spans = defaultdict(dict)
    feeds = [
        Feed(names, _runs(building, tracks, origin, spans), building)
        for names, tracks in chains.items()
    ]
    total = sum(item.track.bytes for item in found)

    def packets() -> Iterator[Packet]:
        merged = merge(feeds, building, min(rows, building.max_samples))
        for packet in with_readings(merged, weather, building) if weather else merged:
            if progress:
                progress(min(sum(feed.bytes_read for feed in feeds) / total, 1.0))
            yield packet
        if progress:
            progress(1.0)

    return packets()


def _open(path: Path, building: Building) -> list[Track]:
    head = read_head(path)
    if is_zip(head):
        return open_zip(path, building.sensors, building.sample_rate)
    channels: list[Recorded] = [*building.sensors, *building.environment]
    sensors = [channel for channel in channels if may_be_in(channel, path)]
    if not sensors:
        patterns = ", ".join(dict.fromkeys(repr(s.file) for s in building.sensors[:30]))
        raise RecordError(path, f"its name fits no sensor's `file` ({patterns}); leave it out")
    if is_miniseed(head):
        return open_miniseed(path, sensors)
    encoding = detect_encoding(path, head, [wanted_name(sensor) for sensor in sensors])
    if len(head) == HEAD_BYTES and b"\n" not in head and b"\r" not in head:
        raise RecordError(path, "the first line has no end; a record has one row a sample")
    lines = [line for chunk in islice(read_lines(path, encoding), 1) for line in chunk.lines]
    if is_strong_motion(lines):
        lines = [line.rstrip() for chunk in read_lines(path, encoding) for line in chunk.lines]
        motion = [sensor for sensor in building.sensors if sensor in sensors]
        return open_strong_motion(path, lines, motion, building.sample_rate)
    if lines and lines[0].startswith(labview.SIGNATURE):
        return labview.open_labview(path, encoding, sensors)
    return open_table(path, encoding, lines[:_HEAD_LINES], sensors, 1 / building.sample_rate)


@dataclass(frozen=True)
class _Found:
    track: Track
    start: float | None  # None without a time column

    @classmethod
    def of(cls, track: Track) -> "_Found":
        rows = next(filter(len, track.read()), None)
        if rows is None:
            raise RecordError(
                track.path, "found no rows of numbers; check that the export has data"
            )
        return cls(track, None if rows.times is None else float(rows.times[0]))

    @property
    def clock(self) -> str:
        if self.track.device_clock:
            return "a device's own clock"
        return "calendar time" if abs(self.start or 0) > 1e8 else "time from the record's start"


def _environment_only(building: Building, found: list[_Found], partial: bool) -> list[Track]:
    """The tracks that have no sensor, and so need not keep to the sample rate."""
    alone = [item for item in found if building.columns.keys().isdisjoint(item.track.sensors)]
    beside = {name: i.track.path for i in found if i not in alone for name in i.track.sensors}
    for item in alone:
        if item.start is None or item.track.device_clock:
            problem = "a file of environment channels alone needs a column of dates or seconds"
            raise RecordError(item.track.path, problem)
        if name := next((name for name in item.track.sensors if name in beside), None):
            problem = f"channel {name!r} is also in {beside[name]}; set its `file`"
            raise RecordError(item.track.path, problem)
    held = {name for item in found for name in item.track.sensors}
    for channel in building.environment:
        if channel.name not in held and not partial:
            log.warning(
                "no record has the column %r, so environment channel %r has no readings",
                wanted_name(channel),
                channel.name,
            )
    return [item.track for item in alone]


def _check_together(building: Building, found: list[_Found], partial: bool) -> None:
    holders: dict[str, _Found] = {}
    for item in found:
        if item.clock != found[0].clock:
            raise RecordError(
                item.track.path,
                f"this file has {item.clock} and {found[0].track.path} has {found[0].clock}, so "
                "they cannot be lined up; give them one kind of time column",
            )
        for name in item.track.sensors:
            other = holders.setdefault(name, item)
            if other is not item and None in (item.start, other.start):
                raise RecordError(
                    item.track.path,
                    f"sensor {name!r} is also in {other.track.path}, and without time columns "
                    "their order is not known; set the sensor's `file`, or join the files",
                )
    absent = [sensor for sensor in building.sensors if sensor.name not in holders]
    if absent and not (partial and holders):
        sensor = absent[0]
        where = f"no record named {sensor.file!r}" if sensor.file else "no record"
        more = f" (nor for {len(absent) - 1} more)" if absent[1:] else ""
        raise UserError(
            f"{where} has the column {wanted_name(sensor)!r} for sensor {sensor.name!r}{more}; "
            "add its file, correct its `column` or `file`, or remove the sensor from the building"
        )


def _runs(building: Building, tracks: list[Track], origin: float, spans: _Spans) -> Iterator[Run]:
    """One set of channels, through its files. The rows' shares become bytes of all of them."""
    clock, before = Clock(building.sample_rate, building.stream.jitter, origin), 0
    for track in tracks:
        size = track.bytes
        for run in clock.runs(track):
            _check_overlap(track, run, spans)
            yield replace(run, rows=replace(run.rows, shares=before + size * run.rows.shares))
        before += size


def _check_overlap(track: Track, run: Run, spans: _Spans) -> None:
    margin = run.step / 2
    for name in track.sensors:
        for other, (start, end) in spans[name].items():
            if other is not track and run.start + margin < end and start + margin < run.end:
                raise track.error(
                    f"sensor {name!r} has samples for this time in {other.path} too; set the "
                    "sensor's `file`, or leave one of the files out",
                    run.rows.places[0],
                )
        spans[name][track] = spans[name].get(track, (run.start,))[0], run.end
