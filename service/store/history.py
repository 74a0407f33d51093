"""Reading results back: entries by cursor, and the long-term rows by time."""

import math
from collections.abc import AsyncIterator
from functools import partial

from estimators.derived import Massing
from service.store import entries
from service.store.codec import unpack
from service.store.database import Database
from service.store.entries import Cursor, Entry, Samples
from service.store.filters import Filters
from service.store.keys import keys_of
from service.store.long_term import MODES, PARAMETERS, STATISTICS, LongTerm, Series
from service.store.long_term import Row as Row
from service.store.pages import SHORTEST_PAGE, pages
from service.store.scores import scored_pages

_KEPT_MASSINGS = 256


class History:
    def __init__(self, database: Database, filters: Filters, long_term: LongTerm) -> None:
        self._database, self._filters, self._long_term = database, filters, long_term
        self._massings: dict[str, Massing] = {}  # a name's content never changes

    async def page(self, building_id: str, after: Cursor, most: int = SHORTEST_PAGE) -> list[Entry]:
        key = keys_of(building_id).results
        return await self._filters.read(building_id, "XRANGE", key, f"({after}", "+", "COUNT", most)

    async def entries(self, building_id: str, after: Cursor) -> AsyncIterator[Entry]:
        """Up to the newest, a bounded page at a time."""
        async for page in pages(partial(self.page, building_id), after):
            for entry in page:
                yield entry

    async def latest_samples(self, building_id: str, until: Cursor | str) -> Samples | None:
        """The last entry with estimates, at or before a cursor."""
        key, end, most = keys_of(building_id).results, str(until), 1
        read = partial(self._filters.read, building_id, "XREVRANGE", key)
        while page := await read(end, "-", "COUNT", most):
            for entry in page:
                if entry.kind == entries.SAMPLES and len(entry.samples.time):
                    return entry.samples
            end, most = f"({entry.cursor}", SHORTEST_PAGE
        return None

    async def massing(self, building_id: str, samples: Samples) -> Massing | None:
        """The masses and sizes that these samples were estimated with, where they are stored."""
        if (name := samples.massing) is None:
            return None
        if name not in self._massings:
            stored = await self._database.call("HGET", keys_of(building_id).massings, name)
            if stored is None:
                return None
            if len(self._massings) >= _KEPT_MASSINGS:
                del self._massings[next(iter(self._massings))]
            self._massings[name] = Massing(**unpack(stored)[1])
        return self._massings[name]

    def parameters(self, building_id: str, start: float, end: float) -> AsyncIterator[Row]:
        return self._rows(building_id, keys_of(building_id).parameters, PARAMETERS, start, end)

    def modes(self, building_id: str, start: float, end: float) -> AsyncIterator[Row]:
        return self._rows(building_id, keys_of(building_id).modes, MODES, start, end)

    def statistics(self, building_id: str, start: float, end: float) -> AsyncIterator[Row]:
        return self._long_term.between(building_id, STATISTICS, start, end)

    async def _rows(
        self, building_id: str, recent: str, trend: Series, start: float, end: float
    ) -> AsyncIterator[Row]:
        """Every recent row, and before the first of those, the trend."""
        first = await self._database.call("ZRANGE", recent, 0, 0)
        until = math.nextafter(trend.fields(first[0])["time"], -math.inf) if first else end
        async for row in self._long_term.between(building_id, trend, start, min(until, end)):
            yield row
        async for page in scored_pages(self._database, recent, start, end):
            for _, payload in page.rows:
                yield trend.fields(payload)
