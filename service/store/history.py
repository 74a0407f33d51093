"""Reading results back: entries by cursor, and the long-term rows by time."""

import math
from collections.abc import AsyncIterator
from typing import Any

from service.store import entries
from service.store.codec import unpack
from service.store.database import Database
from service.store.entries import Cursor, Entry, Samples
from service.store.keys import keys_of

Row = dict[str, Any]

_PAGE_BYTES = 1 << 20
_FIRST_PAGE, _LONGEST_PAGE = 8, 128


class History:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def page(
        self, building_id: str, after: Cursor, most: int = _FIRST_PAGE, *, captured: bool = False
    ) -> list[Entry]:
        names = keys_of(building_id)
        key = names.captures if captured else names.results
        replies = await self._database.call("XRANGE", key, f"({after}", "+", "COUNT", most)
        return [Entry.from_reply(reply) for reply in replies]

    async def entries(
        self, building_id: str, after: Cursor, *, captured: bool = False
    ) -> AsyncIterator[Entry]:
        """Up to the newest, a bounded page at a time."""
        most = _FIRST_PAGE
        while True:
            page = await self.page(building_id, after, most, captured=captured)
            for entry in page:
                yield entry
            if len(page) < most:
                return
            after, most = page[-1].cursor, next_page_length(page)

    async def latest_samples(self, building_id: str, until: Cursor | str) -> Samples | None:
        """The last entry with estimates, at or before a cursor."""
        key, end, most = keys_of(building_id).results, str(until), 1
        while replies := await self._database.call("XREVRANGE", key, end, "-", "COUNT", most):
            for entry in map(Entry.from_reply, replies):
                if entry.kind == entries.SAMPLES and len(entry.samples.time):
                    return entry.samples
            end, most = f"({entry.cursor}", _FIRST_PAGE
        return None

    async def parameters(self, building_id: str, start: float, end: float) -> AsyncIterator[Row]:
        """Every recent row, and before the first of those, the trend."""
        names = keys_of(building_id)
        for first in await self._database.call("ZRANGE", names.parameters, 0, 0):
            recent = entries.parameter_fields(first)["time"]
            until = min(end, math.nextafter(recent, -math.inf))
            for key, last in ((names.trend, until), (names.parameters, end)):
                async for payload in self._between(key, start, last):
                    yield entries.parameter_fields(payload)

    async def statistics(self, building_id: str, start: float, end: float) -> AsyncIterator[Row]:
        async for payload in self._between(keys_of(building_id).statistics, start, end):
            (time, until, samples), arrays = unpack(payload)
            yield {"time": time, "end": until, "samples": samples, **arrays}

    async def _between(self, key: str, start: float, end: float) -> AsyncIterator[bytes]:
        first, rest = repr(start), (repr(end), "WITHSCORES", "LIMIT", 0, _LONGEST_PAGE)
        while reply := await self._database.call("ZRANGEBYSCORE", key, first, *rest):
            for payload in reply[::2]:
                yield payload
            first = f"({reply[-1].decode()}"


def next_page_length(page: list[Entry]) -> int:
    largest = max(len(entry.payload) for entry in page)
    return min(max(_PAGE_BYTES // largest, _FIRST_PAGE), _LONGEST_PAGE)
