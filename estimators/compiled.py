"""The one way a per-sample loop is compiled."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN keeps its meaning: a missing sample.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from ((?:estimators|service)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def compiled(function: Function) -> Function:
    """Compile on first call and cache on disk. The loop releases the interpreter lock."""
    # Numba's cache watches only the function's own file, yet the machine code holds the helpers and
    # constants that it imports. So they go into the name, or an upgrade could run the old ones.
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename))
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    return cast(Function, numba.njit(cache=True, **options)(function))


def inlined(function: Function) -> Function:
    """`compiled`, and merged into each compiled caller: a call would cost more than its work."""
    kernel = compiled(function)
    getattr(kernel, "targetoptions", {})["forceinline"] = True  # none if compiling is turned off
    return kernel


@cache
def _fingerprint(source: Path) -> str:
    """Of this file, and of all in the project that it imports, however indirectly."""
    sources, unread = set[Path](), {source}
    while unread:
        sources |= unread
        unread = {found for path in unread for found in _imported_by(path)} - sources
    return hashlib.sha256("".join(sorted(map(_text, sources))).encode()).hexdigest()[:12]


@cache
def _imported_by(source: Path) -> set[Path]:
    paths: list[Path] = []
    for module, names in _IMPORT.findall(_text(source)):
        place = _ROOT.joinpath(*module.split("."))
        if place.is_dir():
            paths += [place / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names))]
        else:
            paths.append(place.with_suffix(".py"))
    return set(filter(Path.is_file, paths))


@cache
def _text(source: Path) -> str:
    # A notebook's cell has no file.
    return source.read_text(encoding="utf-8", errors="replace") if source.is_file() else ""
