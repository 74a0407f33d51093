"""Captures, in Redis at first and then in the archive. They move as long_term.py describes.

A file is named by the cursors of its first and last entry.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial

from service.archive.files import MissingFileError
from service.archive.layout import BuildingFiles, day_of
from service.store import retention
from service.store.entries import SAMPLES, Cursor, Entry, Samples
from service.store.filters import Filters
from service.store.keys import keys_of
from service.store.moved import Moved
from service.store.pages import pages

TABLE = "captures"

_QUIET_SECONDS = 2 * retention.CAPTURE_SECONDS  # a new alarm reaches back half as far
_FILE_VALUES = 500_000  # a minute of ten floors at 100 Hz, and 4 MB in memory


class Captured:
    def __init__(self, filters: Filters, moved: Moved) -> None:
        self._filters, self._moved = filters, moved

    async def entries(self, building_id: str, after: Cursor) -> AsyncIterator[Entry]:
        """Those with samples, up to the newest."""
        async for page in pages(partial(self._page, building_id), after):
            # The oldest leave first, so the archive is needed only up to what Redis still has.
            async for entry in self._archived(building_id, after, page[0].cursor if page else None):
                yield entry
            for entry in page:
                if entry.kind == SAMPLES:
                    yield entry
                after = entry.cursor

    async def move(self, files: BuildingFiles, latest: float) -> bool:
        """Returns whether there were any."""
        key, found = keys_of(files.building_id).captures, False
        while batch := await self._next_batch(files.building_id, latest):
            await asyncio.to_thread(_write, files, batch)
            await self._moved.entries(files, TABLE, key, batch[-1].cursor)
            found = True
        return found

    async def _next_batch(self, building_id: str, latest: float) -> list[Entry]:
        """The oldest entries, as far as they are of one capture and one day.

        None while more may join them, so that a worker that stalled writes the same file.
        """
        batch, values, after = list[Entry](), 0, Cursor(0, 0)
        async for page in pages(partial(self._page, building_id), after):
            for entry in page:
                follows = entry.cursor.sequence == after.sequence + 1
                if batch and not (follows and _day(entry.cursor) == _day(after)):
                    return batch
                batch.append(entry)
                after = entry.cursor
                if entry.kind == SAMPLES:
                    values += entry.samples.values.size + entry.samples.frames.size
                if values >= _FILE_VALUES:
                    return batch
        return batch if after.milliseconds / 1000 < latest - _QUIET_SECONDS else []

    async def _page(self, building_id: str, after: Cursor, most: int) -> list[Entry]:
        key = keys_of(building_id).captures
        return await self._filters.read(building_id, "XRANGE", key, f"({after}", "+", "COUNT", most)

    async def _archived(
        self, building_id: str, after: Cursor, before: Cursor | None
    ) -> AsyncIterator[Entry]:
        files = await self._moved.files_from(building_id, TABLE, after.milliseconds / 1000)
        if files is None:
            return
        for day in await asyncio.to_thread(files.days, TABLE):
            if day < _day(after):
                continue
            for first, last, path in await asyncio.to_thread(_spans, files, day):
                if before and first >= before:
                    return
                if last > after:
                    for cursor, samples in await asyncio.to_thread(_read, files, path):
                        if cursor > after and not (before and cursor >= before):
                            yield Entry(after := cursor, SAMPLES, samples.to_bytes())


def _day(cursor: Cursor) -> int:
    return day_of(cursor.milliseconds / 1000)


def _spans(files: BuildingFiles, day: int) -> list[tuple[Cursor, Cursor, str]]:
    named = [(*name.split("_"), file.path) for name, file in files.listing(TABLE, day).items()]
    return sorted((Cursor.parse(first), Cursor.parse(last), path) for first, last, path in named)


def _read(files: BuildingFiles, path: str) -> list[tuple[Cursor, Samples]]:
    from service.store.capture_table import read_capture

    with suppress(MissingFileError):  # its time was up
        return read_capture(files.files.read(path))
    return []


def _write(files: BuildingFiles, batch: list[Entry]) -> None:
    """An earlier attempt may have written the first of the entries, or all."""
    from service.store.capture_table import write_capture

    day = _day(batch[0].cursor)
    written = _spans(files, day)
    new = [
        (entry.cursor, entry.samples)
        for entry in batch
        if entry.kind == SAMPLES and not any(a <= entry.cursor <= b for a, b, _ in written)
    ]
    if new:
        files.put(TABLE, day, f"{new[0][0]}_{new[-1][0]}", write_capture(new))
