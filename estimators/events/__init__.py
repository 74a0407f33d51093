"""Earthquakes: detecting them in a stream, and reprocessing each. See docs/events.md."""

from estimators.events.analysis import analyse
from estimators.events.detector import EventDetector
from estimators.events.results import Event, Shaking
from estimators.events.settings import STATES, DriftLimits, EventSettings

__all__ = ["STATES", "DriftLimits", "Event", "EventDetector", "EventSettings", "Shaking", "analyse"]
