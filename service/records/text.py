"""Opening files however they were saved: gzip, byte-order marks, UTF-16, legacy code pages."""

import codecs
import gzip
import io
import logging
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from estimators.arrays import Array
from service.records.tracks import RecordError

log = logging.getLogger(__name__)

HEAD_BYTES = 1 << 20
_CHUNK_CHARACTERS = 1 << 19

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 850, 866, 874)),
    *("cp932", "gb18030", "cp949", "cp950", "mac-roman"),
)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


# A file can be plain ASCII for a long way before its first legacy byte.
codecs.register_error("swayline-western", _as_western)


@dataclass(frozen=True)
class Opened:
    """A file's content, unpacked if it is gzip."""

    content: BinaryIO
    stored: BinaryIO
    size: int

    @property
    def share(self) -> float:
        return self.stored.tell() / max(self.size, 1)


@contextmanager
def open_bytes(path: Path) -> Iterator[Opened]:
    try:
        with path.open("rb") as stored:
            if not stored.seekable():
                raise RecordError(path, "this is a pipe; save it to a file first")
            packed = stored.read(2) == b"\x1f\x8b"
            stored.seek(0)
            content = cast(BinaryIO, gzip.GzipFile(fileobj=stored)) if packed else stored
            yield Opened(content, stored, path.stat().st_size)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise RecordError(path, f"the gzip data is damaged or cut short ({error})") from None
    except UnicodeError as error:
        raise RecordError(path, f"the text is damaged ({error})") from None
    except OSError as error:
        raise RecordError(path, f"cannot be read: {error.strerror}") from None


def read_head(path: Path) -> bytes:
    with open_bytes(path) as opened:
        return opened.content.read(HEAD_BYTES)


def detect_encoding(path: Path, head: bytes, expected: Sequence[str] = ()) -> str:
    """Among legacy code pages, which no file declares, the one that spells the expected words."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:1024]
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise RecordError(path, "this is a workbook or a zip archive; save the table as CSV")
    if b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 4 or min(even, odd) > len(start) / 20:
            raise RecordError(path, "this is not a text file, nor a format that Swayline reads")
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < HEAD_BYTES)
    except UnicodeDecodeError:
        text = head.decode(errors="replace")
        if sum(not letter.isascii() for letter in text) > 3 * text.count("\ufffd"):
            return "utf-8"  # with a few stray bytes
        words = [word.casefold() for word in expected if not word.isascii()]

        def spelt(code_page: str) -> int:
            text = head[:65536].decode(code_page, "replace").casefold()
            return sum(word in text for word in words)

        return max(_CODE_PAGES, key=spelt)
    return "utf-8"


def read_text(path: Path) -> str:
    """A whole small file, such as a building, with line ends as newlines."""
    path = Path(path)
    encoding = detect_encoding(path, read_head(path))
    if encoding in _CODE_PAGES:
        log.warning(
            "%s is not Unicode, and is read as Western European; if names look wrong, save it "
            "as UTF-8",
            path,
        )
    return "".join("".join(chunk.lines) for chunk in read_lines(path, encoding))


@dataclass(frozen=True)
class Chunk:
    first: int  # the number of the first line, from 1
    lines: list[str]  # with their newlines
    shares: Array  # roughly how much of the file lies before each line's end

    def part(self, start: int, stop: int | None = None) -> "Chunk":
        return Chunk(self.first + start, self.lines[start:stop], self.shares[start:stop])


def read_lines(path: Path, encoding: str) -> Iterator[Chunk]:
    with open_bytes(path) as opened:
        stream = io.TextIOWrapper(opened.content, encoding, errors="swayline-western")
        first, share = 1, 0.0
        while lines := stream.readlines(_CHUNK_CHARACTERS):
            shares = np.linspace(share, opened.share, len(lines) + 1)[1:]
            yield Chunk(first, lines, shares)
            first, share = first + len(lines), shares[-1]
