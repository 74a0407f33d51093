"""Stored alarms: list, read, acknowledge, and see what happened around one."""

import time
from dataclasses import fields as dataclass_fields
from dataclasses import replace
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Path, Query, Request, Response

from service.api import schemas
from service.api.bodies import read_model
from service.api.context import ADMIN, BUILDING, READER, BuildingId, Fields, Floors, Rate, Shared
from service.api.export import Sheet, csv_response, text_rows
from service.api.problems import Problem, reply
from service.api.routes.history import Range, send_estimates
from service.api.status import survey_of
from service.api.views import View
from service.pipeline.results import Alarm
from service.store import Store
from service.store.retention import CAPTURE_SECONDS

router = APIRouter(prefix=BUILDING + "/alarms", tags=["Alarms"])

AlarmId = Annotated[str, Path(alias="alarm", max_length=400)]
_COLUMNS = [field.name for field in dataclass_fields(Alarm)]
_NOTED = ("time", "by", "note")
_MOST_LISTED = 1000


@router.get("", dependencies=[READER], response_model=schemas.AlarmList, responses=schemas.ALSO_CSV)
async def list_alarms(
    building_id: BuildingId,
    context: Shared,
    open: Annotated[bool, Query(description="Only those that have not cleared")] = False,
    limit: Annotated[int, Query(ge=1, le=_MOST_LISTED)] = 100,
    before: Annotated[str | None, Query(description="The last page's `next`")] = None,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """Newest first."""
    alarms = context.store.alarms
    still_open = (await survey_of(context.store, building_id)).open_alarms

    async def read(after_this: str, most: int) -> tuple[list[dict[str, Any]], str | None]:
        if open:
            ids = [alarm["id"] for alarm in still_open]
            first = ids.index(after_this) + 1 if after_this in ids else 0
            found = await alarms.with_acknowledgements(building_id, still_open[first:][: most + 1])
        else:
            found = await alarms.page(building_id, after_this or None, most + 1)
        return found[:most], found[most - 1]["id"] if len(found) > most else None

    async def sheet(after_this: str) -> tuple[Sheet, str | None]:
        found, following = await read(after_this, _MOST_LISTED)
        rows = (
            [*map(alarm.get, _COLUMNS), *map((alarm["acknowledged"] or {}).get, _NOTED)]
            for alarm in found
        )
        header = _COLUMNS + [f"acknowledged_{name}" for name in _NOTED]
        return Sheet(header, text_rows(rows)), following

    if format == "csv":
        return await csv_response(f"{building_id}-alarms", before or "", sheet)
    found, following = await read(before or "", limit)
    return reply({"alarms": found, "next": following})


@router.get("/{alarm}", dependencies=[READER], response_model=schemas.Alarm)
async def read_alarm(building_id: BuildingId, alarm_id: AlarmId, context: Shared) -> Response:
    return reply(await _find(context.store, building_id, alarm_id))


@router.post(
    "/{alarm}/acknowledge",
    dependencies=[ADMIN],
    response_model=schemas.Alarm,
    openapi_extra=schemas.body("Acknowledgement", {"note": "Inspected"}, required=False),
)
async def acknowledge_alarm(
    building_id: BuildingId, alarm_id: AlarmId, request: Request, context: Shared
) -> Response:
    """Record that someone has seen the alarm. The first acknowledgement stands."""
    note = {"time": time.time(), **dict(await read_model(request, schemas.Acknowledgement))}
    await _find(context.store, building_id, alarm_id)
    await context.store.alarms.acknowledge(building_id, alarm_id, note)
    return reply(await _find(context.store, building_id, alarm_id))


@router.get(
    "/{alarm}/capture",
    dependencies=[READER],
    response_model=schemas.EstimateBlock,
    responses=schemas.ALSO_CSV,
)
async def read_capture(
    building_id: BuildingId,
    alarm_id: AlarmId,
    context: Shared,
    wanted: Range,
    fields: Fields = None,
    floors: Floors = None,
    rate: Rate = None,
) -> Response:
    """The frames and estimates from 30 s before the alarm to 30 s after."""
    view = View.parse(fields, floors, rate)
    view = replace(view, frames=view.frames or not (fields or rate))
    moment = (await _find(context.store, building_id, alarm_id))["time"]
    start = max(wanted.start, moment - CAPTURE_SECONDS)
    wanted = replace(wanted, start=start, end=min(wanted.end, moment + CAPTURE_SECONDS))
    return await send_estimates(context.store, building_id, view, wanted, captured=True)


async def _find(store: Store, building_id: str, alarm_id: str) -> dict[str, Any]:
    if (alarm := await store.alarms.get(building_id, alarm_id)) is None:
        await survey_of(store, building_id)
        raise Problem("not_found", "the building has no such alarm; list its alarms", "alarm")
    return alarm
