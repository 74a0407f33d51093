"""Access tokens. Only their hashes are stored."""

import hashlib
import secrets
import time
from dataclasses import dataclass
from typing import Literal

import orjson

from service.store import keys
from service.store.codec import to_json
from service.store.database import Database

_PREFIX = "swl_"  # lets secret scanners recognise one


@dataclass(frozen=True)
class Token:
    id: str
    role: Literal["ingest", "read"]
    building: str | None  # None: all of them
    name: str | None
    created: float


class Tokens:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def issue(
        self, role: Literal["ingest", "read"], building: str | None, name: str | None
    ) -> tuple[str, Token]:
        """The secret, which cannot be had again, and what it allows."""
        secret = _PREFIX + secrets.token_urlsafe(32)
        token = Token(secrets.token_hex(8), role, building, name, time.time())
        await self._database.call("HSET", keys.TOKENS, digest(secret), to_json(token))
        return secret, token

    async def find(self, hashed: str) -> Token | None:
        stored = await self._database.call("HGET", keys.TOKENS, hashed)
        return Token(**orjson.loads(stored)) if stored else None

    async def all(self) -> dict[str, Token]:
        """By hash."""
        stored = await self._database.call("HGETALL", keys.TOKENS)
        return {hashed.decode(): Token(**orjson.loads(token)) for hashed, token in stored.items()}

    async def revoke(self, token_id: str) -> bool:
        return await self._forget([h for h, t in (await self.all()).items() if t.id == token_id])

    async def revoke_for(self, building_id: str) -> None:
        await self._forget([h for h, t in (await self.all()).items() if t.building == building_id])

    async def _forget(self, hashes: list[str]) -> bool:
        return bool(hashes and await self._database.call("HDEL", keys.TOKENS, *hashes))


def digest(secret: str) -> str:
    """A quick hash is enough: an issued secret has 256 random bits."""
    return hashlib.sha256(secret.encode(errors="surrogateescape")).hexdigest()
