"""What a client chooses to see of the estimates: fields, floors, and a lower rate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import orjson

from estimators import Estimates
from estimators.arrays import Array
from estimators.results import ESTIMATE_FIELDS, FLOOR_FIELDS, TOTAL_FIELDS
from service.api.problems import Problem
from service.store.codec import to_json
from service.store.entries import Samples, runs_of

DEFAULT_FIELDS = (*FLOOR_FIELDS, *TOTAL_FIELDS, "load_std", "displacement_std", "base_shear_std")
_SHORTEST_RUN = 5  # rows, on average, for which repeating a text is the quicker way


class Layout(NamedTuple):
    """Where the chosen fields lie, for one number of floors."""

    values: Array  # the columns to take from the full table
    std: Array
    places: dict[str, slice | int]  # each field's columns among those taken
    floors: tuple[int, ...]
    width: int  # of the full table


class Rows(NamedTuple):
    layout: Layout
    time: Array
    values: Array
    std: Array

    @classmethod
    def join(cls, parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        arrays = zip(*(part[1:] for part in parts), strict=True)
        return cls(parts[0].layout, *map(np.concatenate, arrays))

    def take(self, rows: slice | Array) -> Rows:
        return Rows(self.layout, self.time[rows], self.values[rows], self.std[rows])

    def fields(self) -> dict[str, Array]:
        return {"time": self.time} | {
            name: (self.std if name.endswith("_std") else self.values)[:, place]
            for name, place in self.layout.places.items()
        }

    def json_fields(self) -> dict[str, Any]:
        """A standard deviation that repeats is turned into text only once."""
        std, lengths = runs_of(self.std)
        counts, fields = lengths.tolist(), dict[str, Any](time=self.time)
        for name, place in self.layout.places.items():
            if not name.endswith("_std"):
                fields[name] = self.values[:, place].copy()
            elif _SHORTEST_RUN * len(counts) > len(self.time):
                fields[name] = self.std[:, place].copy()
            else:
                runs = [(to_json(std[i, place]) + b",") * count for i, count in enumerate(counts)]
                fields[name] = orjson.Fragment(b"[%s]" % b"".join(runs)[:-1])
        return fields


@dataclass(frozen=True)
class View:
    fields: tuple[str, ...] = DEFAULT_FIELDS
    floors: tuple[int, ...] | None = None
    rate: float | None = None
    frames: bool = False

    @classmethod
    def parse(cls, fields: str | None, floors: str | None, rate: float | None = None) -> View:
        names = _words(fields) or list(DEFAULT_FIELDS)
        known = (*ESTIMATE_FIELDS, "all", "frames", "time")
        if unknown := next((name for name in names if name not in known), None):
            detail = f"there is no field {unknown[:80]!r}; choose from {', '.join(known)}"
            raise Problem("invalid", detail, "fields")
        if not all(f.isascii() and f.isdecimal() and len(f) < 6 for f in _words(floors)):
            raise Problem("invalid", "give floors as numbers, such as floors=1,5,10", "floors")
        # In one order, so that subscribers who ask for the same share an encoding.
        chosen = tuple(name for name in ESTIMATE_FIELDS if name in names or "all" in names)
        numbers = tuple(dict.fromkeys(map(int, _words(floors))))
        return cls(chosen, numbers or None, rate, "frames" in names)

    def layout(self, width: int) -> Layout:
        return _layout(self.fields, self.floors, width)

    def rows(self, samples: Samples) -> Rows:
        layout = self.layout(samples.values.shape[1])
        std = samples.std_runs.take(layout.std, axis=1).repeat(samples.run_lengths, axis=0)
        return Rows(layout, samples.time, samples.values.take(layout.values, axis=1), std)

    def last_row(self, samples: Samples) -> dict[str, Any]:
        return {name: column[-1] for name, column in self.rows(samples).fields().items()}

    def spans(self, time: Array) -> Array:
        """Number the spans that each give two rows. They are fixed in time, not by the packets."""
        return np.floor(time * ((self.rate or 0) / 2))

    def thin(self, held: Rows | None, rows: Rows) -> tuple[Rows, Rows | None]:
        """The rows of the spans that are complete, and those held for the one that is not."""
        if self.rate is None:
            return rows, None
        if held is not None and held.layout.width == rows.layout.width:
            rows = Rows.join([held, rows])
        spans = self.spans(rows.time)
        starts = np.flatnonzero(np.diff(spans, prepend=-np.inf))
        thinned = _extremes(rows, starts)
        complete = len(thinned.time) - min(len(spans) - starts[-1], 2)
        return thinned.take(slice(complete)), thinned.take(slice(complete, None))


def _extremes(rows: Rows, starts: Array) -> Rows:
    """For each span, every column's lowest and highest value, in the order they came."""
    count = len(rows.time)
    lengths = np.diff(starts, append=count)
    order = np.arange(count)[:, None]

    def first_reached(extreme: Array) -> Array:
        reached = rows.values == np.repeat(extreme, lengths, axis=0)
        return np.minimum.reduceat(np.where(reached, order, count), starts)

    low, high = np.minimum.reduceat(rows.values, starts), np.maximum.reduceat(rows.values, starts)
    rising = first_reached(low) <= first_reached(high)
    pairs = np.stack([np.where(rising, low, high), np.where(rising, high, low)], axis=1)
    times = np.stack([rows.time[starts], rows.time[starts + lengths - 1]], axis=1)
    kept = np.stack([lengths > 0, lengths > 1], axis=1)  # a lone sample gives one row
    std = np.repeat(np.maximum.reduceat(rows.std, starts), kept.sum(axis=1), axis=0)
    return Rows(rows.layout, times[kept], pairs[kept], std)


@lru_cache(maxsize=256)
def _layout(fields: tuple[str, ...], floors: tuple[int, ...] | None, width: int) -> Layout:
    numbers = np.arange(width)[None]
    columns = Estimates(0, numbers, numbers)
    floors = floors or tuple(range(1, columns.floors + 1))
    if min(floors) < 1 or max(floors) > columns.floors:
        raise Problem("invalid", f"this building's floors are 1 to {columns.floors}", "floors")
    values: list[int] = []
    std: list[int] = []
    places: dict[str, slice | int] = {}
    for name in fields:
        taken, found = std if name.endswith("_std") else values, columns[name][0]
        if found.ndim:
            places[name] = slice(len(taken), len(taken) + len(floors))
            taken.extend(found[floor - 1] for floor in floors)
        else:
            places[name] = len(taken)
            taken.append(int(found))
    return Layout(np.array(values, dtype=int), np.array(std, dtype=int), places, floors, width)


def _words(text: str | None) -> list[str]:
    return (text or "").replace(",", " ").split()
