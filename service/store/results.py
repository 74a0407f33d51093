"""Writing a building's stream of results, and cutting it to the full-rate window."""

import math
import time
from collections import deque

from service.runtime.settings import Settings
from service.store import retention
from service.store.entries import Cursor
from service.store.writes import Writes


class ResultStream:
    def __init__(self, head: Cursor, writes: Writes, settings: Settings) -> None:
        self.head = head
        self._writes, self._settings = writes, settings
        self._fresh: deque[tuple[float, Cursor, int]] = deque()  # written at, entry, bytes
        self._fresh_bytes = 0

    def publish(self, kind: bytes, payload: bytes, latest: float = 0) -> None:
        milliseconds = max(self.head.milliseconds, math.ceil(latest * 1000))
        self.head = Cursor(milliseconds, self.head.sequence + 1)
        self._writes.add("XADD", self._writes.keys.results, str(self.head), kind, payload)
        self._fresh.append((time.monotonic(), self.head, len(payload)))
        self._fresh_bytes += len(payload)

    def first_past(self, moment: float) -> Cursor:
        """The first recent entry that is listed after this time, or else the newest."""
        past = (cursor for _, cursor, _ in self._fresh if cursor.milliseconds > moment * 1000)
        return next(past, self.head)

    def end_grace(self) -> None:
        self._fresh.clear()
        self._fresh_bytes = 0

    def trim(self, moment: float) -> None:
        """Drop what lies before this time, unless it is fresh."""
        expired = time.monotonic() - retention.GRACE_SECONDS
        while self._fresh and (
            self._fresh[0][0] < expired or self._fresh_bytes > self._settings.history_bytes
        ):
            self._fresh_bytes -= self._fresh.popleft()[2]
        oldest = Cursor.before(moment)
        if self._fresh:
            oldest = min(oldest, self._fresh[0][1])
        self._writes.add("XTRIM", self._writes.keys.results, "MINID", str(oldest))
