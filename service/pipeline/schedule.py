"""Records that come at regular times, as battery sensors send them. Times are the samples' own."""

from dataclasses import dataclass, field
from statistics import median_low

_SHORTEST_PAUSE = 60.0  # seconds; a shorter gap is lost packets
_LONGEST_PERIOD = 25 * 3600.0  # that is learned: daily, across a change of the clocks
_REMEMBERED = 7  # intervals
SLACK = 0.1  # of the period, by which a record may be off its time


@dataclass
class Schedule:
    began: float | None = None  # the latest record
    end: float = 0.0
    pauses: int = 0  # gaps between records, as against gaps in one
    intervals: list[float] = field(default_factory=list)  # from each record's start to the next's

    def note(self, start: float, end: float) -> None:
        """Take the span of the next samples."""
        if self.began is None:
            self.began = start
        elif (gap := start - self.end) > _SHORTEST_PAUSE:
            # A stream that mostly runs has outages, however regular, and they must still alarm.
            if gap > (self.end - self.began) / 2:
                self.pauses += 1
                self.intervals = [*self.intervals[1 - _REMEMBERED :], start - self.began]
            else:
                self.intervals = []
            self.began = start
        self.end = end

    @property
    def period(self) -> float | None:
        """What most intervals agree on. A missed record only makes one of them long."""
        if self.began is None or len(self.intervals) < 2:
            return None
        usual = median_low(self.intervals)
        agreeing = sum(abs(interval - usual) <= SLACK * usual for interval in self.intervals)
        regular = 2 * agreeing > len(self.intervals) and usual <= _LONGEST_PERIOD
        # A record that runs on through the next one's time has become a stream.
        return usual if regular and self.end - self.began < usual else None


def allowed_silence(limit: float, period: float | None) -> float:
    """Counted from the last arrival. A record may be sent whole at its end, a period later."""
    return limit + (1 + SLACK) * (period or 0)
