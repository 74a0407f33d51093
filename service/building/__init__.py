"""A building's description as users write it, and its one validation."""

from service.building.channel import Channel
from service.building.description import ID_PATTERN, MAX_RESULT_VALUES, Building
from service.building.loading import explain, load_building
from service.building.policies import AlarmLimits, DriftRatio, Retention, StreamPolicy

__all__ = [
    "ID_PATTERN",
    "MAX_RESULT_VALUES",
    "AlarmLimits",
    "Building",
    "Channel",
    "DriftRatio",
    "Retention",
    "StreamPolicy",
    "explain",
    "load_building",
]
