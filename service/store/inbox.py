"""A building's inbox: the one copy in Redis of each packet, from its arrival to the archive.

Three marks in the building's record each name the last entry that has come so far: `consumed` by a
commit, `saved` in the filter's arrays, and `archived`. An entry leaves once all three have passed
it. So the stream never empties, and its ids keep rising even when a backup is restored under an
earlier clock.

`used` counts the consumed entries that are still there. `backlog` is the bytes of those not yet
consumed, and `unarchived` the bytes of those consumed and not yet archived.

`batch` is the last entry of the batch that is being archived. `changed` is the latest change of
description, and until that is archived, `archived_spec` is the description at the `archived` mark.
"""

from collections.abc import AsyncIterator, Sequence
from functools import partial
from typing import NamedTuple

from service.store import entries, keys, scripts
from service.store.database import Argument, Database
from service.store.entries import Cursor, Entry
from service.store.keys import keys_of
from service.store.pages import pages
from service.store.pubsub import PubSub
from service.store.scripts import Script


class OutdatedError(Exception):
    """The building was changed or removed after the packet was checked against it."""


class BacklogFullError(Exception):
    pass


class ArchiveBehindError(Exception):
    """Too many of the building's packets wait for the archive."""


class LeaseLostError(Exception):
    """Another worker has the building, or it was removed. Nothing was written."""


class Marks(NamedTuple):
    archived: Cursor
    consumed: Cursor
    batch: Cursor
    spec: bytes  # the description that holds just after `archived`
    first_spec: bytes | None  # only while this release has noted no change

    def spec_before(self, work: Sequence[Entry]) -> bytes:
        """Of entries that follow `archived`. Release 0.2.0 did not note what a change replaced."""
        if self.first_spec and any(entry.kind == entries.BUILDING for entry in work):
            return self.first_spec
        return self.spec


class Inbox:
    def __init__(self, database: Database, pubsub: PubSub) -> None:
        self._database, self._pubsub = database, pubsub
        self.archiving = False  # otherwise a commit lets its packets go

    async def append(
        self, building_id: str, revision: str, packet: bytes, limit: int, *later: bytes
    ) -> int:
        """Store a packet durably, and with it any later ones. Returns how many now wait.

        `limit` bounds the bytes that wait for the worker, and those that wait for the archive.
        """
        names = keys_of(building_id)
        arguments = revision, entries.PACKET, packet, limit, limit
        publish = partial(self._pubsub.publish, keys.FRAMES_CHANNEL, building_id)
        waiting = await self._database.run(
            scripts.APPEND, [names.record, names.inbox], *arguments, *later, then=publish
        )
        if waiting < 0:
            raise (OutdatedError, BacklogFullError, ArchiveBehindError)[-1 - waiting]
        return int(waiting)

    async def page(
        self, building_id: str, after: Cursor, most: int, until: Cursor | str = "+"
    ) -> list[Entry]:
        key = keys_of(building_id).inbox
        replies = await self._database.call("XRANGE", key, f"({after}", str(until), "COUNT", most)
        return [Entry.from_reply(reply) for reply in replies]

    async def between(
        self, building_id: str, after: Cursor, until: Cursor | str = "+"
    ) -> AsyncIterator[Entry]:
        if after != until:
            async for page in pages(partial(self.page, building_id, until=until), after):
                for entry in page:
                    yield entry

    async def marks(self, building_id: str) -> Marks | None:
        """None if there is no such building."""
        fields = "archived", "consumed", "batch", "changed", "spec", "archived_spec", "first_spec"
        found = await self._database.call("HMGET", keys_of(building_id).record, *fields)
        archived, consumed, batch, changed = (Cursor.parse(mark or "0-0") for mark in found[:4])
        spec, archived_spec, first_spec = found[4:]
        if spec is None:
            return None
        spec = archived_spec if changed > archived else spec
        return Marks(archived, consumed, batch, spec, None if found[3] else first_spec)

    async def unarchived(self, building_id: str) -> tuple[int, str | None]:
        """The bytes that wait for the archive, and the fault that a worker has noted."""
        record = keys_of(building_id).record
        size, fault = await self._database.call("HMGET", record, "unarchived", "archive_fault")
        return int(size or 0), fault.decode() if fault else None

    async def note_fault(self, building_id: str, fault: str | None) -> None:
        await self._database.run(scripts.NOTE_FAULT, [keys_of(building_id).record], fault or "")

    async def next_batch(self, building_id: str, marks: Marks, most_bytes: int) -> list[Entry]:
        """The batch that was begun; or else the oldest entries that are used and not archived."""
        if marks.batch > marks.archived:
            return [entry async for entry in self.between(building_id, marks.archived, marks.batch)]
        found: list[Entry] = []
        async for entry in self.between(building_id, marks.archived, marks.consumed):
            found.append(entry)
            if (most_bytes := most_bytes - len(entry.payload)) <= 0:
                break
        return found

    async def begin_batch(
        self, building_id: str, worker: str, marks: Marks, batch: Sequence[Entry]
    ) -> None:
        arguments = str(marks.archived), str(batch[-1].cursor)
        await self._leased(scripts.BEGIN_BATCH, building_id, worker, *arguments)

    async def mark_archived(self, building_id: str, worker: str, batch: Sequence[Entry]) -> None:
        """Let go of the batch that was begun."""
        size = sum(len(entry.payload) for entry in batch)
        specs = [entry.payload for entry in batch if entry.kind == entries.BUILDING]
        arguments: list[Argument] = [str(batch[-1].cursor), size, *specs[-1:]]
        await self._leased(scripts.MARK_ARCHIVED, building_id, worker, *arguments)

    async def _leased(self, script: Script, building_id: str, *arguments: Argument) -> None:
        names = keys_of(building_id)
        if (
            await self._database.run(script, [names.record, names.inbox, names.lease], *arguments)
            < 0
        ):
            raise LeaseLostError
