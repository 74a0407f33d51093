"""The modes that are tracked from the samples: the latest, their history, and the evidence."""

from typing import Any

import numpy as np
from fastapi import APIRouter, Response

from service.api import schemas
from service.api.context import BUILDING, READER, BuildingId, Shared
from service.api.export import Sheet, csv_response, number_sheet
from service.api.pages import later_row, rows_page
from service.api.problems import Problem, reply
from service.api.routes.history import Range, Step
from service.api.status import survey_of
from service.pipeline.results import MODE_FIELDS, MODE_ROW_FIELDS
from service.store.history import Row

router = APIRouter(tags=["Modes"], dependencies=[READER])

_MOST_ROWS, _CSV_ROWS = 2000, 200  # a row is many small objects
_NONE_YET = "there are no modes yet; they come once enough frames have been sent"


@router.get(BUILDING + "/modes", response_model=schemas.ModeRow)
async def read_modes(building_id: BuildingId, context: Shared) -> Response:
    """The latest modes and harmonics, which need no model."""
    if (modes := await context.store.buildings.modes(building_id)) is None:
        await survey_of(context.store, building_id)
        raise Problem("not_found", _NONE_YET)
    return reply(modes)


@router.get(BUILDING + "/modes/stabilisation", response_model=schemas.Stabilisation)
async def read_stabilisation(building_id: BuildingId, context: Shared) -> Response:
    """The poles that the latest modes were chosen from, and the singular-value spectrum."""
    if (diagram := await context.store.buildings.stabilisation(building_id)) is None:
        await survey_of(context.store, building_id)
        raise Problem("not_found", _NONE_YET)
    return reply(diagram)


@router.get(
    BUILDING + "/modes/history", response_model=schemas.ModeBlock, responses=schemas.ALSO_CSV
)
async def read_mode_history(
    building_id: BuildingId, context: Shared, wanted: Range, step: Step = None
) -> Response:
    """Every row of the last six hours, and one for each ten minutes of the year before."""
    await survey_of(context.store, building_id)

    async def read(start: float, limit: int) -> tuple[list[Row], float | None]:
        stored = context.store.history.modes(building_id, start, wanted.end)
        return await rows_page(stored, min(limit, _MOST_ROWS), step, later_row)

    async def sheet(start: float) -> tuple[Sheet, float | None]:
        rows, following = await read(start, _CSV_ROWS)
        return _sheet(rows), following

    if wanted.csv:
        return await csv_response(f"{building_id}-modes", wanted.start, sheet)
    rows, following = await read(wanted.start, wanted.limit)
    block = {name: [row[name] for row in rows] for name in MODE_ROW_FIELDS}
    return reply({**block, "next": following})


def _sheet(rows: list[Row]) -> Sheet:
    """A line for each mode at each time, because modes come and go."""
    modes: list[dict[str, Any]] = [{**row, **mode} for row in rows for mode in row["modes"]]
    columns = {name: [mode[name] for mode in modes] for name in ("time", *MODE_FIELDS)}
    for sensor in dict.fromkeys(name for mode in modes for name in mode["shape"]):
        columns[f"shape.{sensor}"] = [mode["shape"].get(sensor, np.nan) for mode in modes]
    return number_sheet({name: np.array(values, dtype=float) for name, values in columns.items()})
