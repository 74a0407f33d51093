"""Finding earthquakes in a stream of samples, and keeping the samples of each."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.chunks import Chunker
from estimators.events import trigger as kernel
from estimators.events.results import Shaking
from estimators.events.settings import DEFAULT_TRIGGER
from estimators.spec import Setup
from estimators.state import State, StateError, branch, nest

FORMAT = 1
LEAD_IN = 60.0  # s kept before the shaking
_CHUNK = 2.0  # s of samples that are sealed together
_MOST_VALUES = 8_000_000  # in one event; at high rates all three spans shrink to keep within it


class EventDetector:
    """Samples are (rows, sensors) in SI units, and may hold NaN, offsets and spikes."""

    def __init__(self, setup: Setup, trigger: float = DEFAULT_TRIGGER) -> None:
        self._rate, self.level, self._width = setup.sample_rate, float(trigger), len(setup.sensors)
        rows = min(self._rate, _MOST_VALUES / self._width / (LEAD_IN + kernel.LONGEST))
        self._trigger = kernel.Trigger(setup, trigger, rows)
        self._lead, self._chunk = (max(round(seconds * rows), 16) for seconds in (LEAD_IN, _CHUNK))
        self._count = 0  # samples fed or skipped
        self._sealed: State = {}  # full chunks, oldest first, named for their first sample
        self._chunker = Chunker(self._chunk, self._width)

    @property
    def count(self) -> int:
        """The index of the next sample."""
        return self._count

    @property
    def shaking(self) -> bool:
        """From the trigger until the event is handed over."""
        return self._trigger.open

    @property
    def start(self) -> int | None:
        """The index of the open event's first sample of shaking."""
        return self._count - int(self._trigger.counts[kernel.SINCE_START]) if self.shaking else None

    def advance(self, samples: Array) -> list[Shaking]:
        """The events that these samples close."""
        samples = np.ascontiguousarray(samples, dtype=np.float64)
        if samples.shape[1:] != (self._width,):
            raise ValueError(f"samples must have a column for each of {self._width} sensors")
        closed = []
        while len(samples):
            used, shaking = self.step(samples)
            samples = samples[used:]
            closed += [shaking] if shaking else []
        return closed

    def step(self, samples: Array) -> tuple[int, Shaking | None]:
        """Advance until an event opens or closes. Returns the samples used, and the closed one."""
        was_open, closed = self.shaking, None
        self._trigger.level = self.level
        used = self._trigger.advance(samples)
        self._keep(samples[:used])
        if was_open and not self.shaking:
            ended = self._trigger.counts[kernel.SINCE_ACTIVE] >= self._trigger.quiet
            closed = self._event("quiet" if ended else "duration")
            self._trigger.counts[kernel.SINCE_START] = 0
        self._drop_old()
        return used, closed

    def so_far(self) -> Shaking | None:
        """The open event, as a gap would close it now. Changes nothing."""
        # A triggered record ends in a gap too, once its shaking is over.
        cut_short = self._trigger.counts[kernel.SINCE_ACTIVE] < self._rate
        return self._event("gap" if cut_short else "finish") if self.shaking else None

    def skip(self, count: int) -> list[Shaking]:
        """Pass over a gap of `count` samples. It closes an open event."""
        if count <= 0:
            return []
        closed = self.so_far()
        self.start_at(self._count + count)
        return [closed] if closed else []

    def start_at(self, index: int) -> None:
        """Begin afresh, with `index` as that of the next sample. An open event is dropped."""
        self._count = index
        self._forget()

    def finish(self) -> list[Shaking]:
        """At the end of a record: close an open event."""
        closed = [self._event("finish")] if self.shaking else []
        self._forget()
        return closed

    def save(self) -> State:
        state: State = {"format": np.array(FORMAT), "count": np.array(self._count)}
        state |= nest("trigger", self._trigger.save())
        return state | self._sealed | {"recent": self._chunker.open}

    def restore(self, state: Mapping[str, Array]) -> None:
        try:
            if state["format"] != FORMAT:
                raise StateError(f"the event detector's state has format {state['format']}")
            self._trigger.restore(branch("trigger", state))
            count, recent = int(state["count"]), state["recent"]
        except KeyError as error:
            raise StateError(f"the event detector's state lacks {error}") from None
        if recent.shape[1] != self._width:
            raise StateError("the event detector's state is of other sensors")
        if len(recent) >= self._chunk:
            raise StateError("the event detector's state is of another sample rate")
        self._count = count
        self._chunker.restore(recent)
        names = [f"chunk/{first}" for first in sorted(branch("chunk", state), key=int)]
        self._sealed = {name: state[name] for name in names}

    def _forget(self) -> None:
        self._trigger.reset()
        self._chunker.clear()
        self._sealed = {}

    def _keep(self, samples: Array) -> None:
        first, self._count = self._count - self._chunker.filled, self._count + len(samples)
        for number, chunk in enumerate(self._chunker.add(samples)):
            self._sealed[f"chunk/{first + number * self._chunk}"] = chunk

    def _drop_old(self) -> None:
        since = int(self._trigger.counts[kernel.SINCE_START])
        needed = self._lead + (since if self.shaking else min(since, self._trigger.quiet))
        while (len(self._sealed) - 1) * self._chunk + self._chunker.filled >= needed:
            del self._sealed[next(iter(self._sealed))]

    def _event(self, closed_by: str) -> Shaking:
        since = int(self._trigger.counts[kernel.SINCE_START])
        samples = np.vstack([*self._sealed.values(), self._chunker.open])
        samples = samples[-(since + self._lead) :]
        end = self._count - int(self._trigger.counts[kernel.SINCE_ACTIVE])
        return Shaking(samples, self._count - len(samples), self._count - since, end, closed_by)
