"""History, a bounded page at a time."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimators.arrays import Array
from estimators.derived import Massing
from service.api.views import Rows, View
from service.pipeline.results import MEASURES
from service.store import entries
from service.store.entries import Entry, Samples
from service.store.history import Row

PAGE_VALUES = 4_000_000


@dataclass
class EstimatesPage:
    rows: Rows | None = None
    sensors: list[str] = field(default_factory=list)
    frame_time: Array = field(default_factory=lambda: np.empty(0))
    frames: Array = field(default_factory=lambda: np.empty((0, 0)))
    next: float | None = None


async def estimates_page(
    stored: AsyncIterator[Entry],
    view: View,
    start: float,
    end: float,
    limit: int,
    values: int,
    massing_of: Callable[[Samples], Awaitable[Massing | None]] | None = None,
) -> EstimatesPage:
    """At most `limit` rows, and about `values` numbers."""
    page, parts, count = EstimatesPage(), list[Rows](), 0
    frames: list[Samples] = []
    held: Rows | None = None
    async for entry in stored:
        if entry.kind != entries.SAMPLES:
            continue
        samples = entry.samples
        inside = (samples.time >= start) & (samples.time <= end)
        framed = view.frames and len(samples.frame_time) and samples.frame_time[-1] >= start
        if inside.any() and parts and samples.values.shape[1] != parts[0].layout.width:
            page.next = float(samples.time[inside][0])
            break
        if framed and frames and samples.sensors != frames[0].sensors:
            page.next = float(samples.frame_time[0]) if samples.frame_time[0] <= end else None
            break
        if framed:
            frames.append(samples)
        if inside.any():
            massing = await massing_of(samples) if massing_of else None
            rows, held = view.thin(held, view.rows(samples, massing).take(inside))
            parts.append(rows)
            count += len(rows.time)
            width = rows.values.shape[1] + rows.std.shape[1] + view.frames * len(samples.sensors)
            limit = min(limit, max(values // (width + 1), 2))
        if count > limit + 1 or (len(samples.time) and samples.time[-1] >= end):
            break
    if parts:
        page.rows = Rows.join([*parts, held] if held else parts)
        _cut(page, page.rows, view, limit)
    if frames:
        time = np.concatenate([samples.frame_time for samples in frames])
        inside = (time >= start) & (time <= end if page.next is None else time < page.next)
        page.sensors, page.frame_time = frames[0].sensors, time[inside]
        page.frames = np.concatenate([samples.frames for samples in frames])[inside]
    return page


def _cut(page: EstimatesPage, rows: Rows, view: View, limit: int) -> None:
    if len(rows.time) <= limit:
        return
    if view.rate is not None and np.ptp(view.spans(rows.time[limit - 1 : limit + 1])) == 0:
        limit += -1 if limit > 1 else 1  # a span's two rows stay together
    if limit < len(rows.time):
        page.rows, page.next = rows.take(slice(limit)), float(rows.time[limit])


async def rows_page(
    stored: AsyncIterator[Row], limit: int, step: float | None, merge: Callable[[Row, Row], Row]
) -> tuple[list[Row], float | None]:
    """Rows of one shape, merged within each span of `step`, and where the next page starts."""
    rows: list[Row] = []
    shape: dict[str, Any] = {}
    span: float | None = None
    async for row in stored:
        previous, span = span, step and row["time"] // step
        if not rows:
            shape = _shape(row)
            limit = min(limit, max(PAGE_VALUES // sum(map(np.size, row.values())), 1))
        elif _shape(row) != shape:
            return rows, max(row["time"], math.nextafter(rows[0]["time"], math.inf))
        elif row["time"] == rows[-1]["time"] or (step and span == previous):
            rows[-1] = merge(rows[-1], row)
            continue
        elif len(rows) == limit:
            return rows, row["time"]
        rows.append(row)
    return rows, None


def _shape(row: Row) -> dict[str, Any]:
    return {name: getattr(value, "shape", ()) for name, value in row.items()}


def later_row(_: Row, later: Row) -> Row:
    return later


def merged_statistics(earlier: Row, later: Row) -> Row:
    samples = earlier["samples"] + later["samples"]
    share = later["samples"] / samples
    a, b = (dict(zip(MEASURES, r["table"].astype(float), strict=True)) for r in (earlier, later))

    def weighted(first: Array, second: Array) -> Array:
        return first + share * (second - first)  # type: ignore[no-any-return]

    between = share * (1 - share) * (a["mean"] - b["mean"]) ** 2
    merged = {
        "mean": weighted(a["mean"], b["mean"]),
        "rms": np.sqrt(weighted(a["rms"] ** 2, b["rms"] ** 2)),
        "std": np.sqrt(weighted(a["std"] ** 2, b["std"] ** 2) + between),
        "min": np.minimum(a["min"], b["min"]),
        "max": np.maximum(a["max"], b["max"]),
        "peak": np.maximum(a["peak"], b["peak"]),
    }
    table = np.array([merged[measure] for measure in MEASURES])
    return {"time": earlier["time"], "end": later["end"], "samples": samples, "table": table}
