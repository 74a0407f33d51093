"""What every record format is read into."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from estimators.arrays import Array
from service.errors import UserError


class RecordError(UserError):
    """A record that cannot be read without guessing. The message names the file and the place."""

    def __init__(self, path: Path, problem: str, place: str | int | None = None) -> None:
        where = f", line {place}" if isinstance(place, int) else f", {place}" if place else ""
        super().__init__(f"{path}{where}: {problem}")


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a file."""

    values: Array  # (rows, sensors), raw; NaN is missing
    times: Array | None  # seconds, as the file states them
    places: Array  # the number of each row's line, or of its miniSEED record
    shares: Array  # how much of the file lies before each row's end

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: slice | Array) -> "Rows":
        times = None if self.times is None else self.times[which]
        return Rows(self.values[which], times, self.places[which], self.shares[which])

    def __add__(self, later: "Rows") -> "Rows":
        assert self.times is not None
        assert later.times is not None
        return Rows(
            np.concatenate([self.values, later.values]),
            np.concatenate([self.times, later.times]),
            np.concatenate([self.places, later.places]),
            np.concatenate([self.shares, later.shares]),
        )


@dataclass(frozen=True, eq=False)
class Track:
    """The channels of one file that share a clock. The file is open only while `read` runs."""

    path: Path
    sensors: tuple[str, ...]
    read: Callable[[], Iterator[Rows]]
    place_name: str = "line"
    # Times count from the device's switching on, so only their differences mean anything.
    device_clock: bool = False
    size: int | None = None  # its own bytes, if it is only a part of a file or of an archive

    @property
    def bytes(self) -> int:
        return self.path.stat().st_size if self.size is None else self.size

    def error(self, problem: str, place: int) -> RecordError:
        return RecordError(self.path, problem, f"{self.place_name} {place}")
