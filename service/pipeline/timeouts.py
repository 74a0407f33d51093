"""What falls due on the wall clock when a building's samples stop coming."""

from dataclasses import dataclass, field

from service.building import Building
from service.pipeline.align import Aligner
from service.pipeline.chain import Chain
from service.pipeline.schedule import Schedule, allowed_silence

# Seconds without new samples, after which a record has stopped. With the 30 s that may have passed
# since the shaking, and the wait for stragglers, an event is still reported within a minute.
STOPPED = 15.0
_PAUSED = 4.0  # the same for a closed event, whose report needs no more samples


@dataclass
class Timeouts:
    fed: float = 0.0  # when the last new samples arrived
    schedule: Schedule = field(default_factory=Schedule)

    def note_arrivals(self, aligner: Aligner) -> None:
        for source in aligner.sources:
            self.fed = max(self.fed, source.history.used)

    def period(self, building: Building) -> float | None:
        """Seconds from one record to the next, if they come on a schedule."""
        return building.stream.schedule or self.schedule.period

    def silence_due(self, building: Building) -> float | None:
        limit = building.alarms.silence
        return None if limit is None else self.fed + allowed_silence(limit, self.period(building))

    def report_due(self, chain: Chain) -> float | None:
        if chain.events.analysing:
            return self.fed + _PAUSED
        return self.fed + STOPPED if chain.holding else None

    def stopped(self, now: float) -> bool:
        return now >= self.fed + STOPPED
