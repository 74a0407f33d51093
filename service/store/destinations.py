"""Where a building's notices go, and how far along the notices each destination is."""

from dataclasses import dataclass, field
from typing import Any

import orjson

from service.notify.messages import Notice
from service.store import scripts
from service.store.codec import to_json
from service.store.database import Database
from service.store.entries import Entry
from service.store.keys import keys_of

MOST_DESTINATIONS = 20  # of one building
NOTICE = b"notice"


class TooManyError(Exception):
    pass


@dataclass(frozen=True)
class Destination:
    name: str
    url: str = field(repr=False)
    service: str
    kinds: list[str] | None  # None: all of them
    cleared: bool  # whether it is told when an alarm clears

    def wants(self, notice: Notice) -> bool:
        wanted = self.kinds is None or notice.kind in self.kinds
        return wanted and (self.cleared or not notice.cleared)


@dataclass
class Progress:
    after: str  # the last entry that is done with
    last_sent: float | None = None
    failure: dict[str, Any] | None = None  # `time` and `reason`, until a message goes through
    dropped: int = 0


class Destinations:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def put(self, building_id: str, destination: Destination) -> bool | None:
        """Whether it is new; None if there is no such building. One replaced keeps its place."""
        arguments = destination.name, to_json(destination), MOST_DESTINATIONS
        outcome = await self._database.run(scripts.PUT_DESTINATION, _keys(building_id), *arguments)
        if outcome == -2:
            raise TooManyError
        return None if outcome == -1 else bool(outcome)

    async def remove(self, building_id: str, name: str) -> bool:
        return bool(await self._database.run(scripts.REMOVE_DESTINATION, _keys(building_id), name))

    async def names(self, building_id: str) -> list[str]:
        stored = await self._database.call("HKEYS", keys_of(building_id).destinations)
        return sorted(name.decode() for name in stored)

    async def get(self, building_id: str, name: str) -> tuple[Destination, Progress] | None:
        names = keys_of(building_id)
        stored = await self._database.call("HGET", names.destinations, name)
        progress = await self._database.call("HGET", names.progress, name)
        if not (stored and progress):
            return None
        return Destination(**orjson.loads(stored)), Progress(**orjson.loads(progress))

    async def set_progress(self, building_id: str, name: str, progress: Progress) -> None:
        await self._database.run(scripts.SET_PROGRESS, _keys(building_id), name, to_json(progress))

    async def notices(
        self, building_id: str, after: str, most: int
    ) -> list[tuple[Entry, Notice | None]]:
        """None stands for the mark at which a destination began."""
        key = keys_of(building_id).notices
        replies = await self._database.call("XRANGE", key, f"({after}", "+", "COUNT", most)
        return [
            (entry, Notice(**entry.fields()) if entry.kind == NOTICE else None)
            for entry in map(Entry.from_reply, replies)
        ]


def _keys(building_id: str) -> list[str]:
    names = keys_of(building_id)
    return [names.record, names.destinations, names.progress, names.notices]
