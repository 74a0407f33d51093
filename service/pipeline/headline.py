"""An event's report in brief: for the status, and for sorting."""

from typing import Any

Report = dict[str, Any]  # ready for JSON

_COPIED = ("id", "start", "end", "peak_ground_acceleration", "damage_state", "severity")
_UNKNOWN_RANK = 1.0  # the threshold of slight damage: not knowing is a reason to look


def headline(report: Report) -> Report:
    drifts = [drift for drift in report["peak_corner_drift_ratio"] if drift is not None]
    largest = {"largest_drift_ratio": max(drifts, default=None)}
    return {name: report[name] for name in (*_COPIED, "inspect_first")} | largest


def rank(event: Report) -> float:
    """Of a report or its headline: the higher, the sooner it needs an engineer."""
    return _UNKNOWN_RANK if event["severity"] is None else float(event["severity"])
