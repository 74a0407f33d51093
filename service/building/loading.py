"""Reading a description from a file, and saying what is wrong with one."""

import json
import tomllib
from pathlib import Path
from typing import Any

from pydantic import (
    ValidationError,
)

from service.building.description import Building
from service.building.station_files import read_station_files
from service.files.text import read_text
from service.runtime.errors import UserError


def load_building(path: str | Path) -> Building:
    """Read a JSON or TOML file, in any usual text encoding."""
    path = Path(path)
    text = read_text(path)
    suffix = path.suffix.lower()
    is_json = suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{"))
    try:
        data = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    read_station_files(data, path.parent)
    try:
        return Building.model_validate(data)
    except ValidationError as error:
        lines = [f"  {field}: {message}" for field, message in explain(error)]
        raise UserError("\n".join([f"{path} is not a valid building:", *lines])) from None


def explain(error: ValidationError, most: int = 10) -> list[tuple[str, str]]:
    """The field and the cause of each fault, without the offending input."""
    faults = []
    for fault in error.errors(include_url=False, include_input=False)[:most]:
        # After these keys pydantic names the kind that was chosen, which is no part of the path.
        path = fault["loc"]
        steps = (
            f"[{step}]" if isinstance(step, int) else f".{step}"
            for before, step in zip(("", *path), path, strict=False)
            if before not in ("structure", "damping", "estimator")
        )
        message = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            message = "this key is not known; check its spelling, or remove it"
        elif fault["type"] == "union_tag_not_found":
            message = 'the key "type" is missing'
        faults.append(("".join(steps).lstrip(".") or "building", message))
    return faults


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r} is given twice; keep one")
        found[key] = value
    return found
