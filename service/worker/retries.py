"""When a failed delivery is tried again, and when it is given up."""

import time

_LONGEST_PAUSE = 300
_GIVE_UP_SECONDS = 86400
_MOST_REFUSALS = 5


class Retries:
    def __init__(self) -> None:
        self._failures = self._refusals = 0

    def pause_after(self, status: object, queued: float) -> float | None:
        """Seconds to wait, or None to give up. `status` is the answer's, if there was one."""
        self._failures += 1
        self._refusals += status in range(300, 500) and status not in (408, 429)
        if self._refusals >= _MOST_REFUSALS or time.time() - queued > _GIVE_UP_SECONDS:
            return None
        return float(min(2 ** (self._failures - 1), _LONGEST_PAUSE))
