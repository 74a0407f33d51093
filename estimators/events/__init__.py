"""Earthquakes: detecting them in a stream, and reprocessing each. See docs/events.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from estimators.events.results import Event, Shaking
from estimators.events.settings import STATES, DriftLimits, EventSettings

if TYPE_CHECKING:
    from estimators.events.analysis import analyse
    from estimators.events.detector import EventDetector

__all__ = ["STATES", "DriftLimits", "Event", "EventDetector", "EventSettings", "Shaking", "analyse"]

# Imported on first use: a program that only reads events should not pay for the compiler.
_LAZY = {"analyse": "analysis", "EventDetector": "detector"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
