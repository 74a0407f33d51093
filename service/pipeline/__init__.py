"""The one pipeline that the worker and `replay` share: align, clean, estimate, alarm, sum up."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from service.pipeline.results import (
    Alarm,
    Block,
    EventRow,
    Frames,
    ModeRow,
    ParameterRow,
    Results,
    Statistics,
)

if TYPE_CHECKING:
    from service.pipeline.chain import EstimationError
    from service.pipeline.pipeline import Pipeline

__all__ = [
    "Alarm",
    "Block",
    "EstimationError",
    "EventRow",
    "Frames",
    "ModeRow",
    "ParameterRow",
    "Pipeline",
    "Results",
    "Statistics",
]

# Imported on first use: the API needs the result types, and should not pay for the compiler.
_LAZY = {"Pipeline": "pipeline", "EstimationError": "chain"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
