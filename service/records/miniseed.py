"""miniSEED 2 and 3, through the optional pymseed."""

import logging
import re
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from service.packets import MAX_VALUE
from service.records.columns import Recorded, is_meant_for, wanted_name
from service.records.text import open_bytes
from service.records.tracks import RecordError, Rows, Track

log = logging.getLogger(__name__)

_FLOAT_ENCODINGS = (4, 5)
_SIGNATURE = re.compile(rb"MS\x03|[\d \0]{6}[DRQM][ \0][\w \0-]{12}.{0,10}[\0-\x08]", re.DOTALL)


def is_miniseed(head: bytes) -> bool:
    return bool(_SIGNATURE.match(head))


def open_miniseed(path: Path, sensors: Sequence[Recorded]) -> list[Track]:
    encodings = {r.sourceid: r.encoding for r, _ in _records(path) if r.samprate > 0}
    sources = sorted(encodings)
    meant = [sensor for sensor in sensors if is_meant_for(sensor, path)]
    chosen: dict[str, str] = {}
    for sensor in sensors:
        hits = [source for source in sources if wanted_name(sensor).upper() in _spellings(source)]
        if not hits and len(sources) == 1 and meant == [sensor] and sensor.column is None:
            hits = sources
        if len(hits) > 1:
            raise RecordError(
                path,
                f"{_listed(hits)} all answer to {wanted_name(sensor)!r}; give one of them in full "
                "as the sensor's `column`",
            )
        if hits and chosen.setdefault(hits[0], sensor.name) != sensor.name:
            raise RecordError(
                path,
                f"sensors {chosen[hits[0]]!r} and {sensor.name!r} would both read {_listed(hits)}; "
                "give each its own `column` or `file`",
            )
        in_counts = hits and encodings[hits[0]] not in _FLOAT_ENCODINGS
        if in_counts and sensor.scale == 1 and sensor.unit is None:
            log.warning(
                "%s: sensor %r is recorded in counts and has no `scale`, so a count is read as "
                "one SI unit; give it the `scale` that turns counts into its unit",
                path,
                sensor.name,
            )
    if not chosen:
        raise RecordError(
            path, f"no sensor asks for its channels ({_listed(sources)}); give one as a `column`"
        )
    return [
        Track(path, (name,), partial(_read, path, source), place_name="record")
        for source, name in chosen.items()
    ]


def _codes(source: str) -> list[str]:
    """Network, station, location and channel."""
    parts = source.removeprefix("FDSN:").upper().split("_")
    return [*parts[:3], "".join(parts[3:])]


def _spellings(source: str) -> set[str]:
    codes = _codes(source)
    endings = {".".join(codes[skip:]) for skip in range(len(codes))}
    return {source.upper(), *endings, ".".join([*codes[1:2], codes[-1]])}


def _listed(sources: Sequence[str]) -> str:
    return ", ".join(".".join(_codes(source)) for source in sources[:30])


def _records(path: Path, source: str | None = None) -> Iterator[tuple[Any, tuple[int, float]]]:
    """Each record, valid until the next, with its number and the share of the file read.

    With `source`, only that channel's records, with their samples unpacked.
    """
    try:
        import pymseed
    except ImportError:
        raise RecordError(path, "reading miniSEED needs Swayline's `mseed` extra") from None
    number = 0
    with open_bytes(path) as opened:
        try:
            for number, record in enumerate(pymseed.MS3Record.from_filelike(opened.content), 1):
                if record.sourceid == source:
                    record.unpack_data()
                if source in (None, record.sourceid):
                    yield record, (number, opened.share)
        except (pymseed.PymseedError, ValueError) as error:
            problem = f"the miniSEED data is damaged or cut short ({error})"
            raise RecordError(path, problem, f"near record {number + 1}") from None


def _read(path: Path, source: str) -> Iterator[Rows]:
    recent: deque[tuple[int, int]] = deque(maxlen=256)  # a retransmitted record counts once
    for record, (number, share) in _records(path, source):
        if record.samprate <= 0 or record.sampletype not in ("i", "f", "d"):
            continue
        values = np.array(record.np_datasamples, dtype=np.float64)
        if (abs(values) > MAX_VALUE).any():
            raise RecordError(path, "a sample is infinite or too large", f"record {number}")
        if (key := (record.starttime, hash(values.tobytes()))) not in recent:
            recent.append(key)
            times = record.starttime / 1e9 + np.arange(len(values)) / record.samprate
            each = np.ones(len(values), dtype=int)
            yield Rows(values[:, None], times, each * number, each * share)
