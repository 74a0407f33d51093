"""Request bodies: bounded before they are held, and decoded only once the caller is let in."""

import json
from typing import Any, TypeVar

import orjson
from fastapi import Request
from pydantic import BaseModel, ValidationError

from service.api.problems import Problem
from service.building import explain

Model = TypeVar("Model", bound=BaseModel)

SMALL_BODY_BYTES = 16384
# Decoded, an empty list takes thirty times its text. The largest building has about 1,400.
MOST_CONTAINERS = 10_000
MOST_STRINGS = 50_000
_HARMLESS_BYTES = 1 << 16


async def read_body(request: Request, limit: int) -> bytes:
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > limit:
        raise too_large(limit)
    if request.headers.get("content-encoding", "identity") != "identity":
        raise Problem("malformed", "the body is compressed; send plain JSON", "body")
    parts, size = [], 0
    async for part in request.stream():
        size += len(part)
        if size > limit:
            raise too_large(limit)
        parts.append(part)
    return b"".join(parts)


def too_large(limit: int) -> Problem:
    return Problem("too_large", f"the body is over {limit} bytes; send less at a time", "body")


def decode(body: bytes) -> Any:
    if len(body) > _HARMLESS_BYTES and (
        body.count(b"[") + body.count(b"{") > MOST_CONTAINERS or body.count(b'"') > 2 * MOST_STRINGS
    ):
        detail = (
            f"the body has more than {MOST_CONTAINERS} lists and objects, or {MOST_STRINGS} "
            "strings; give each channel one flat list of numbers"
        )
        raise Problem("invalid", detail, "body")
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError:
        pass
    try:
        # Slower, but it takes what gateways also send: NaN, and a byte-order mark.
        return json.loads(body)
    except RecursionError:
        raise Problem("malformed", "the body is nested too deeply", "body") from None
    except ValueError as error:
        raise Problem("malformed", f"the body is not valid JSON: {error}", "body") from None


def validate(model: type[Model], data: Any) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        faults = explain(error) if isinstance(data, dict) else [("body", "give a JSON object")]
        detail = "; ".join(f"{field}: {cause}" for field, cause in faults)
        raise Problem("invalid", detail, faults[0][0]) from None


async def read_model(request: Request, model: type[Model]) -> Model:
    """A small body. None at all counts as `{}`."""
    return validate(model, decode(await read_body(request, SMALL_BODY_BYTES) or b"{}"))
