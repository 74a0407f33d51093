"""Everything that is stored, as records that any supported server or cluster can load.

Redis's own DUMP would tie a backup to the make and version of the server that wrote it.
"""

import asyncio
import struct
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Any

from service.errors import UserError
from service.store import Store, keys, scripts
from service.store.database import Database
from service.store.keys import BuildingKeys, keys_of

_FORMAT = str(keys.FORMAT_VERSION).encode()
_LENGTH = struct.Struct("<I")
_RECORD_BYTES = 1 << 20
_KEPT = [name for name in BuildingKeys._fields if name != "lease"]
_KEPT.sort(key=lambda name: name == "record")  # last: a building exists only once it is whole
_WRITERS = {b"hash": "HSET", b"zset": "ZADD", b"stream": "XADD"}


async def dump(store: Store) -> AsyncIterator[bytes]:
    """Each building is read at one instant, so the service can keep running."""
    for building_id in await store.buildings.ids():
        names = [getattr(keys_of(building_id), name) for name in _KEPT]
        snapshot = await store.database.run(scripts.SNAPSHOT, names)
        for name, (kind, content) in zip(_KEPT, snapshot, strict=True):
            for record in _records(building_id, name, kind, content):
                yield record
    ((kind, content),) = await store.database.run(scripts.SNAPSHOT, [keys.TOKENS])
    for record in _records("", "tokens", kind, content):
        yield record


async def load(store: Store, records: Iterable[bytes]) -> list[str]:
    """Fill an empty store. Returns the buildings' ids. After a failure it is empty again."""
    if await store.buildings.ids() or await store.tokens.all():
        raise UserError("the store already holds buildings or tokens; restore into an empty one")
    started: dict[str, None] = {}
    try:
        for record in records:
            version, owner, name, kind, *items = _split(record)
            if version != _FORMAT:
                raise UserError(
                    f"the backup has format {version.decode()} and this release reads "
                    f"{keys.FORMAT_VERSION}; upgrade Swayline"
                )
            building_id, key = owner.decode(), keys.TOKENS
            if building_id:
                key = keys_of(building_id)._asdict()[name.decode()]
                if building_id not in started:  # a restore that was killed may have left a part
                    started[building_id] = None
                    await store.buildings.remove(building_id)
            await _write(store.database, key, kind, items)
    except Exception:
        await asyncio.gather(*map(store.buildings.remove, started), return_exceptions=True)
        await store.database.call("DEL", keys.TOKENS)
        raise
    if started:
        await store.database.call("SADD", keys.BUILDINGS, *started)
    return list(started)


def _records(owner: str, name: str, kind: bytes, content: list[Any]) -> Iterator[bytes]:
    """Each holds some rows of one key, as the arguments that would write them."""
    if kind == b"stream":
        rows = [(entry_id, *fields) for entry_id, fields in content]
    else:
        first, second = content[::2], content[1::2]
        rows = list(zip(*((second, first) if kind == b"zset" else (first, second)), strict=True))
    parts: list[bytes] = []
    size = 0
    for number, row in enumerate(rows, 1):
        parts += row
        size += sum(map(len, row))
        if size >= _RECORD_BYTES or number == len(rows):
            parts = [_FORMAT, owner.encode(), name.encode(), kind, *parts]
            yield b"".join(_LENGTH.pack(len(part)) + part for part in parts)
            parts, size = [], 0


def _split(record: bytes) -> Iterator[bytes]:
    at = 0
    while at < len(record):
        (length,) = _LENGTH.unpack_from(record, at)
        at += _LENGTH.size + length
        yield record[at - length : at]


async def _write(database: Database, key: str, kind: bytes, items: list[bytes]) -> None:
    command = _WRITERS[kind]
    if kind != b"stream":
        await database.call(command, key, *items)
        return
    # Calls on one key are sent in the order they are made.
    await asyncio.gather(
        *(database.call(command, key, *items[at : at + 3]) for at in range(0, len(items), 3))
    )
