"""Keeps comfort alarms quiet in an earthquake, which the floors can feel before it is detected."""

import math
from dataclasses import dataclass, field
from typing import Any

from service.pipeline.results import Alarm

# Seconds. P waves may sway the floors yet stay below the trigger. The stronger S waves trail them
# by about 1 s for each 8 km, so this serves for earthquakes within 120 km.
ONSET = 15.0


def due_time(alarm: Alarm) -> float:
    """When it is reported, as raised or as cleared."""
    time = alarm.time if alarm.cleared is None else alarm.cleared
    return time + ONSET * (alarm.kind == "comfort")


@dataclass
class ComfortDelay:
    """An alarm that shaking raised is never reported, however long the building then rings."""

    held: list[Alarm] = field(default_factory=list)
    shaking: tuple[float, float | None] | None = None  # the latest start and end
    muted: str | None = None  # an alarm's id

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "ComfortDelay":
        held = [Alarm(**fields) for fields in saved.get("held", [])]
        return cls(held, saved.get("shaking"), saved.get("muted"))

    def pass_on(self, alarms: list[Alarm], now: float = math.inf) -> list[Alarm]:
        """Those of other kinds, and the comfort alarms that have waited until `now`."""
        if not alarms and not self.held:
            return alarms
        self.held += [alarm for alarm in alarms if alarm.kind == "comfort"]
        passed = [alarm for alarm in alarms if alarm.kind != "comfort"]
        while self.held and due_time(self.held[0]) <= now:
            alarm = self.held.pop(0)
            if alarm.raised and self._in_shaking(alarm.time):
                self.muted = alarm.id
            if alarm.id != self.muted:
                passed.append(alarm)
        return passed

    def hides(self, alarm: Alarm) -> bool:
        return alarm.id == self.muted or alarm in self.held

    def _in_shaking(self, time: float) -> bool:
        if self.shaking is None:
            return False
        start, end = self.shaking
        return start - ONSET <= time and (end is None or time <= end)
