"""The file in which a SeedLink follower keeps its place through a restart."""

import os
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from service.gateway.connection import GatewayError

# A record's sequence number, and its start time as text, by which a server checks the number.
Place = tuple[int, str | None]


class Bookmark(BaseModel):
    version: Literal[1] = 1
    building: str
    stations: dict[str, Place] = {}  # the last record up to which all has been stored
    sent: dict[str, list[tuple[float, float]]] = {}  # spans of time, by sensor

    @classmethod
    def load(cls, path: Path, building: str) -> "Bookmark":
        try:
            found = cls.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            return cls(building=building)
        except ValidationError:
            problem = "is not a SeedLink state of this release"
        else:
            if found.building == building:
                return found
            problem = f"belongs to the building {found.building!r}"
        raise GatewayError(f"{path} {problem}; remove it, or give another --state")

    def save(self, path: Path) -> None:
        """A power cut leaves the old file or the new one."""
        draft = path.with_name(f"{path.name}.new")
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(self.model_dump_json())
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        except OSError as error:
            raise GatewayError(f"cannot write {path} ({error.strerror}); give a --state") from None
