"""Liveness, readiness and metrics."""

from typing import Annotated

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse

from service.api.access import Grant
from service.api.context import READER, Shared
from service.api.problems import Problem, reply

router = APIRouter(tags=["Operations"])


@router.get("/healthz")
async def check_health() -> Response:
    """The process runs."""
    return reply({"status": "ok"})


@router.get("/readyz")
async def check_readiness(context: Shared) -> Response:
    """It can reach Redis, so it can take packets. `workers` counts those that are alive."""
    return reply({"status": "ready", "workers": len(await context.store.fleet.workers())})


@router.get("/metrics", response_class=PlainTextResponse)
async def read_metrics(context: Shared, grant: Annotated[Grant, READER]) -> Response:
    """In Prometheus's text format."""
    if grant.building is not None:
        raise Problem("forbidden", "metrics need a token for all buildings", "token")
    text = await context.metrics.render(context.store)
    return Response(text, media_type="text/plain; version=0.0.4")
