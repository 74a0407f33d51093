"""Serve the page and its assets. They hold no data, so they need no token."""

import gzip
import hashlib
from functools import cache
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response

from service.dashboard.assets import STATIC, plotly_script

_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self'; "
    # The hash is that of nothing: plotly adds an empty style element and fills it by script.
    "style-src 'self' 'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)

router = APIRouter(include_in_schema=False)


@router.get("/")
def page(request: Request) -> Response:
    return _respond(request, STATIC / "index.html")


@router.get("/assets/{name:path}")
def asset(request: Request, name: str) -> Response:
    if name not in _assets():
        raise HTTPException(404, "the dashboard has no such file")
    return _respond(request, _assets()[name])


@cache
def _assets() -> dict[str, Path]:
    own = (path for path in STATIC.rglob("*") if path.suffix in _MEDIA_TYPES)
    named = {path.relative_to(STATIC).as_posix(): path for path in own}
    return named | {"plotly.min.js": plotly_script()}


@cache
def _packed(path: Path) -> tuple[bytes, str]:
    content = path.read_bytes()
    return gzip.compress(content, 6), f'W/"{hashlib.sha256(content).hexdigest()[:20]}"'


def _respond(request: Request, path: Path) -> Response:
    packed, tag = _packed(path)
    headers = {
        "Cache-Control": "no-cache",  # asked about each time, so an upgrade shows at once
        "Content-Security-Policy": _POLICY,
        "ETag": tag,
        "Referrer-Policy": "no-referrer",
        "Vary": "Accept-Encoding",
        "X-Content-Type-Options": "nosniff",
    }
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    media_type = _MEDIA_TYPES[path.suffix]
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(packed, 200, headers | {"Content-Encoding": "gzip"}, media_type)
    return Response(gzip.decompress(packed), 200, headers, media_type)
