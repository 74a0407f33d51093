"""Single miniSEED records, through the optional pymseed: finding, naming and decoding them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from estimators.arrays import Array
from service.packets import EARLIEST, MAX_VALUE

SIGNATURE = re.compile(rb"MS\x03|[\d \0]{6}[DRQM][ \0][\w \0-]{12}.{0,10}[\0-\x08]", re.DOTALL)
_WINDOW = 1 << 20  # bytes; no record is longer
_LATEST = 4.2e9  # the year 2103


class DamagedRecordError(Exception):
    pass


@dataclass(frozen=True)
class Header:
    source: str
    start: float
    rate: float
    in_counts: bool
    length: int  # bytes


def codes(source: str) -> list[str]:
    """Network, station, location and channel."""
    parts = source.removeprefix("FDSN:").upper().split("_")
    return [*parts[:3], "".join(parts[3:])]


def spellings(source: str) -> set[str]:
    parts = codes(source)
    endings = {".".join(parts[skip:]) for skip in range(len(parts))}
    return {source.upper(), *endings, ".".join([*parts[1:2], parts[-1]])}


def read_header(pymseed: Any, content: bytes | memoryview) -> Header:
    """Of the record that `content` begins with. One that holds no samples has a rate of 0."""
    try:
        record = pymseed.MS3Record.parse(content)
        rate = record.samprate if record.samplecnt and record.encoding else 0.0
        floats = record.encoding in (pymseed.DataEncoding.FLOAT32, pymseed.DataEncoding.FLOAT64)
        header = Header(record.sourceid, record.starttime / 1e9, rate, not floats, record.reclen)
    except (pymseed.PymseedError, ValueError):
        raise DamagedRecordError("it is not a whole record, or fails its checksum") from None
    if not (EARLIEST < header.start < _LATEST and (not rate or 1e-9 < rate < 1e9)):
        raise DamagedRecordError("its time or rate is impossible")
    return header


def decode(pymseed: Any, content: bytes) -> Array:
    try:
        record = pymseed.MS3Record.parse(content, unpack_data=True)
    except (pymseed.PymseedError, ValueError):
        raise DamagedRecordError("its samples cannot be decoded") from None
    # libmseed only warns where Steim differences do not add up to the stated last sample.
    if any("integrity" in message for message in pymseed.get_error_messages()):
        raise DamagedRecordError("it fails its integrity check")
    if record.sampletype not in ("i", "f", "d"):
        raise DamagedRecordError("it holds no numbers")
    with np.errstate(invalid="ignore"):
        values = np.array(record.np_datasamples, dtype=np.float64)
    if (abs(values) > MAX_VALUE).any():
        raise DamagedRecordError("a sample is infinite or too large")
    return values


def scan(pymseed: Any, content: IO[bytes]) -> Iterator[tuple[int, Header | DamagedRecordError]]:
    """The offset of each record, and of each stretch of bytes that is none."""
    window, base, at, lost = b"", 0, 0, False
    while True:
        if len(window) - at < _WINDOW and (more := content.read(2 * _WINDOW)):
            window, base, at = window[at:] + more, base + at, 0
        if at >= len(window):
            return
        try:
            header = read_header(pymseed, memoryview(window)[at:])
            # A record that was cut short, or whose length is wrong, must not hide the next.
            if _next_record(pymseed, window, at + 1, at + header.length) < at + header.length:
                raise DamagedRecordError("it is cut short")
        except DamagedRecordError as error:
            stop = _next_record(pymseed, window, at + 1, min(at + _WINDOW // 2, len(window)))
            if not lost and window[at:stop].strip(b"\0 \r\n"):  # not mere padding
                yield base + at, error
                lost = True
            at = stop
        else:
            yield base + at, header
            at, lost = at + header.length, False


def _next_record(pymseed: Any, window: bytes, at: int, stop: int) -> int:
    """Where one begins, or else `stop`."""
    while (found := SIGNATURE.search(window, at, stop + 32)) and found.start() < stop:
        try:
            read_header(pymseed, memoryview(window)[found.start() :])
        except DamagedRecordError:
            at = found.start() + 1
        else:
            return found.start()
    return stop
