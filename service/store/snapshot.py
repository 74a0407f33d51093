"""A building's keys as they were at one commit, read without holding up the server.

One script reads what a commit rewrites: the record, the filter's state, and the short lists. What
grows with age is only added to at one end, so the script notes that end, and the rest is read
afterwards in pages. The inbox also shrinks, and must agree with the state to the entry. It is
therefore read first, and the script adds what has come since and says what has left.
"""

import math
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any, NamedTuple

import orjson

from service.store import scripts
from service.store.codec import to_json
from service.store.database import Database
from service.store.entries import Cursor, Entry
from service.store.events import INDEX, listings
from service.store.keys import BuildingKeys, keys_of
from service.store.ledger import Ledger
from service.store.pages import pages
from service.store.scores import scored_pages

Row = tuple[bytes, ...]

HASH, SORTED_SET, STREAM = b"hash", b"zset", b"stream"
TRIM = b"trim"  # its one row names the first entry that a stream keeps

_BY_TIME = ("parameters", "trend", "modes", "mode_trend", "statistics")
_SCORED = (*_BY_TIME, "alarm_order")
_STREAMS = ("inbox", "results", "captures", "set_aside")
_HASHES = ("alarms", "acknowledgements", "events", "event_samples", "filters", "moved")
_AT_ONCE = [n for n in BuildingKeys._fields if n not in ("lease", *_SCORED, *_STREAMS, *_HASHES)]
_PART_BYTES = 1 << 20


class Part(NamedTuple):
    """Some of a key's content, as the arguments that would write it."""

    name: str
    kind: bytes
    rows: Sequence[Row]


class Snapshot:
    def __init__(self, database: Database, building_id: str) -> None:
        self._database, self._keys = database, keys_of(building_id)._asdict()
        self.record: dict[bytes, bytes] = {}  # empty until it is taken, or if the building is gone

    async def parts(self) -> AsyncIterator[Part]:
        """All but the record. What moves to the archive meanwhile may be left out."""
        copied = b"0-0"
        async for part in self._stream("inbox", "+"):
            copied = part.rows[-1][0]
            yield part
        names = [self._keys[name] for name in (*_AT_ONCE, *_SCORED, "inbox")]
        contents, highest, first, arrived = await self._database.run(
            scripts.SNAPSHOT, names, len(_AT_ONCE), copied
        )
        whole = dict(zip(_AT_ONCE, contents, strict=True))
        self.record = dict(_rows(*whole.pop("record")))
        if not self.record:
            return
        yield Part("inbox", TRIM, [(first or _after(copied),)])
        for name, (kind, content) in (whole | {"inbox": (STREAM, arrived)}).items():
            for part in _in_parts(name, kind, _rows(kind, content)):
                yield part
        filters = [name for name, _ in _rows(*whole["filter_spans"])]
        async for part in self._history(dict(zip(_SCORED, highest, strict=True)), filters):
            yield part

    async def _history(
        self, highest: dict[str, bytes | None], filters: list[bytes]
    ) -> AsyncIterator[Part]:
        ledger = Ledger(**orjson.loads(self.record.get(b"ledger", b"{}")))
        # Before the entries that need them: a filter leaves only after those have.
        sources = [self._each("filters", filters + [n.encode() for n in (ledger.filter or [])[:1]])]
        ends = {"results": self.record[b"head"].decode(), "captures": ledger.captured}
        sources += [self._stream(name, last) for name, last in (*ends.items(), ("set_aside", "+"))]
        sources += [self._scored(name, highest[name]) for name in _BY_TIME]
        events = [listed.id.encode() for listed in listings(self.record.get(INDEX.encode()))]
        sources += [self._each(name, events) for name in ("events", "event_samples")]
        sources.append(self._alarms(highest["alarm_order"]))
        for source in sources:
            async for part in source:
                if part.rows:
                    yield part
        # Last, so that its notes cover whatever has left the other keys.
        for part in await whole_hash(self._database, "moved", self._keys["moved"]):
            yield part

    async def _stream(self, name: str, last: str) -> AsyncIterator[Part]:
        async def read(after: Cursor, most: int) -> list[Entry]:
            span = f"({after}", last, "COUNT", most
            return list(map(Entry.from_reply, await self._database.call("XRANGE", key, *span)))

        key = self._keys[name]
        async for page in pages(read, Cursor(0, 0)):
            if rows := [(str(entry.cursor).encode(), entry.kind, entry.payload) for entry in page]:
                yield Part(name, STREAM, rows)

    async def _scored(self, name: str, highest: bytes | None) -> AsyncIterator[Part]:
        if highest is not None:
            pages = scored_pages(self._database, self._keys[name], -math.inf, float(highest))
            async for page in pages:
                yield Part(name, SORTED_SET, [(repr(s).encode(), row) for s, row in page.rows])

    async def _alarms(self, highest: bytes | None) -> AsyncIterator[Part]:
        """Only an open alarm changes, and the record has those as they were."""
        async for part in self._scored("alarm_order", highest):
            yield part
            if ids := [alarm_id for _, alarm_id in part.rows]:
                yield await self._fields("alarms", ids)
                yield await self._fields("acknowledgements", ids)
        still_open = orjson.loads(self.record.get(b"open", b"{}"))
        yield Part("alarms", HASH, [(name.encode(), to_json(a)) for name, a in still_open.items()])

    async def _each(self, name: str, fields: list[bytes]) -> AsyncIterator[Part]:
        for field in fields:
            yield await self._fields(name, [field])

    async def _fields(self, name: str, fields: list[bytes]) -> Part:
        values = await self._database.call("HMGET", self._keys[name], *fields)
        return Part(name, HASH, [row for row in zip(fields, values, strict=True) if row[1]])


async def whole_hash(database: Database, name: str, key: str) -> Iterator[Part]:
    return _in_parts(name, HASH, [*(await database.call("HGETALL", key)).items()])


def _in_parts(name: str, kind: bytes, rows: Sequence[Row]) -> Iterator[Part]:
    first = size = 0
    for number, row in enumerate(rows, 1):
        size += sum(map(len, row))
        if size >= _PART_BYTES or number == len(rows):
            yield Part(name, kind, rows[first:number])
            first, size = number, 0


def _rows(kind: bytes, content: list[Any]) -> list[Any]:
    """Of a hash or a stream, as a script gives it."""
    if kind == STREAM:
        return [(entry_id, *fields) for entry_id, fields in content]
    return list(zip(content[::2], content[1::2], strict=True))


def _after(entry_id: bytes) -> bytes:
    milliseconds, sequence = entry_id.split(b"-")
    return b"%s-%d" % (milliseconds, int(sequence) + 1)
