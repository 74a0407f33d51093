"""Put the data, the dashboard's modules and plotly into one file."""

import base64
import html
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import orjson

from service.dashboard.assets import STATIC, plotly_script

_OWN = Path(__file__).parent / "static"
_IMPORT = re.compile(r'^(import .* from )"(.+)";$', re.MULTILINE)


def render_event(building: Mapping[str, Any], event: Mapping[str, Any]) -> bytes:
    """The one-page report of an earthquake. `building` is the description, as in JSON."""
    title = f"{building['name'] or building['id']} · Earthquake"
    return render(title, {"building": building, "event": event}, "event.js")


def render(title: str, data: Mapping[str, Any], script: str = "report.js") -> bytes:
    modules: dict[Path, str] = {}
    entry = _embed(_OWN / script, modules)
    styles = [STATIC / "styles" / "base.css", STATIC / "styles" / "event.css", _OWN / "report.css"]
    parts = {
        b"title": html.escape(title).encode(),
        b"style": b"".join(path.read_bytes() for path in styles),
        # Escaped, "<" cannot end the script element, whatever a user named something.
        b"data": orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY).replace(b"<", rb"\u003c"),
        b"imports": orjson.dumps({"imports": {_name(path): url for path, url in modules.items()}}),
        b"entry": entry.encode(),
        b"plotly": plotly_script().read_bytes(),
    }
    template = (_OWN / "report.html").read_bytes()
    return re.sub(rb"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], template)


def _embed(path: Path, modules: dict[Path, str]) -> str:
    """Add a module and those it imports, as data addresses. Returns its name in the import map."""

    def rename(statement: re.Match[str]) -> str:
        return f'{statement[1]}"{_embed(path.parent / statement[2], modules)}";'

    path = path.resolve()
    if path not in modules:
        source = _IMPORT.sub(rename, path.read_text(encoding="utf-8"))
        modules[path] = "data:text/javascript;base64," + base64.b64encode(source.encode()).decode()
    return _name(path)


def _name(path: Path) -> str:
    return f"{path.parent.name}/{path.name}"
