"""The members of a zip archive, read in memory and never written to disk."""

import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from service.records.tracks import RecordError

# Five minutes of 100 channels at 200 Hz, in all three volumes, are about half of this.
MAX_UNPACKED_BYTES = 512 << 20
MAX_MEMBERS = 10_000
MAX_DEPTH = 3  # the data centres send an archive of each station's archives
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)


def is_zip(head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04")


class Archive:
    """A member's path is the archive's, followed by its name inside."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.names: list[str] = []  # of all the members met so far
        self._unpacked = 0

    def members(self, wanted: Callable[[Path], bool]) -> Iterator[tuple[Path, bytes]]:
        try:
            yield from self._members(self.path, self.path, wanted, 1)
        except _DAMAGE as error:
            problem = f"this workbook or zip is damaged or cut short ({error})"
            raise RecordError(self.path, problem) from None
        except RuntimeError as error:  # a password, or an unknown compression
            raise RecordError(self.path, f"cannot be unpacked ({error}); unzip it first") from None

    def _members(
        self, path: Path, source: Path | IO[bytes], wanted: Callable[[Path], bool], depth: int
    ) -> Iterator[tuple[Path, bytes]]:
        if depth > MAX_DEPTH:
            raise self._too_much(f"holds zips more than {MAX_DEPTH} deep")
        with zipfile.ZipFile(source) as archive:
            for entry in archive.infolist():
                name = PurePosixPath(entry.filename.replace("\\", "/").lstrip("/"))
                self.names.append(name.name)
                if len(self.names) > MAX_MEMBERS:
                    raise self._too_much(f"holds more than {MAX_MEMBERS:,} files")
                member, nested = path / name, name.suffix.lower() == ".zip"
                # macOS adds a ._ file of attributes for each real one.
                if entry.is_dir() or name.name.startswith("._") or not (nested or wanted(member)):
                    continue
                content = self._unpack(archive, entry)
                if nested:
                    yield from self._members(member, io.BytesIO(content), wanted, depth + 1)
                else:
                    yield member, content

    def _unpack(self, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
        # Only these two are unpacked piece by piece, so that a false size cannot fill the memory.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise RuntimeError(f"{entry.filename} is not compressed with deflate")
        self._unpacked += entry.file_size
        if self._unpacked > MAX_UNPACKED_BYTES:
            raise self._too_much(f"unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB")
        with archive.open(entry) as stream:
            return stream.read(entry.file_size + 1)

    def _too_much(self, problem: str) -> RecordError:
        return RecordError(self.path, f"this zip {problem}; unzip it, and give the files needed")
