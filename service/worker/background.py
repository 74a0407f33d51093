"""Computes the buildings' jobs in child processes, earliest deadline first.

A thread would compete with the packets for the interpreter. One child has a low priority. A worker
with many buildings has a second, which runs only while a processor is otherwise idle, and the first
then takes only the jobs that have used up half their time.

Whatever goes wrong here, the job is only left undone: its building then computes it when it is due,
and so meets any error itself.
"""

import heapq
import logging
import threading
import time
import weakref
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from estimators.jobs import Job
from service.worker.job_child import CONNECTIONS, JobChild

log = logging.getLogger(__name__)


@dataclass(order=True, frozen=True)
class _Queued:
    due: float
    job: weakref.ref[Job[Any]] = field(compare=False)
    ended: Future[None] = field(compare=False)
    # Until then only the idle child takes it. Zero if that child never does.
    urgent_from: float = field(compare=False)


class Background:
    """Any thread may submit."""

    def __init__(self) -> None:
        self._queue: list[_Queued] = []
        self._changed = threading.Condition()
        self._low, self._idle = JobChild("low"), JobChild("idle")
        self._with_idle: dict[Future[None], _Queued] = {}
        self._closed = False
        for child in self._low, self._idle:
            for number in range(CONNECTIONS):
                threading.Thread(target=self._serve, args=[child, number], daemon=True).start()

    @property
    def ready(self) -> bool:
        """Whether a job would be begun without waiting for a child to load its code."""
        return self._low.ready

    @property
    def pid(self) -> int | None:
        return self._low.pid

    def submit(self, job: Job[Any], seconds: float, crowded: bool = False) -> Future[None]:
        """The job is due in so many seconds. The future is done once nothing more will be tried.

        A job that its building has dropped is passed over.
        """
        ended, now = Future[None](), time.monotonic()
        ended.set_running_or_notify_cancel()
        urgent_from = now + seconds / 2 if crowded and self.ready else 0.0
        self._add(_Queued(now + seconds, weakref.ref(job), ended, urgent_from))
        return ended

    def hurry(self, ended: Future[None]) -> None:
        """If the idle child has this job, give it to the other too: no processor may be idle."""
        if queued := self._with_idle.pop(ended, None):
            self._add(replace(queued, due=0.0, urgent_from=0.0))

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._low.close()
        self._idle.close()

    def _add(self, queued: _Queued) -> None:
        with self._changed:
            heapq.heappush(self._queue, queued)
            self._changed.notify_all()

    def _serve(self, child: JobChild, connection: int) -> None:
        while queued := self._take(child):
            self._compute(queued, child, connection)

    def _compute(self, queued: _Queued, child: JobChild, connection: int) -> None:
        try:
            if job := queued.job():
                child.compute(job, connection)
        except Exception:
            log.exception("a job could not be computed in the background")
        self._with_idle.pop(queued.ended, None)
        with suppress(InvalidStateError):  # it was hurried, and the other child came first
            queued.ended.set_result(None)

    def _take(self, child: JobChild) -> _Queued | None:
        """Wait until the first job is one for this child. None once closed."""
        with self._changed:
            while not self._closed:
                pause = self._pause_before_first(child)
                if pause is None or pause > 0:
                    self._changed.wait(pause)
                    continue
                first = heapq.heappop(self._queue)
                if child is self._idle:
                    self._with_idle[first.ended] = first
                if self._queue:
                    self._changed.notify_all()
                return first
        return None

    def _pause_before_first(self, child: JobChild) -> float | None:
        """Seconds until the child may take the first job. None if it may not, or there is none."""
        if not self._queue:
            return None
        urgent_from = self._queue[0].urgent_from
        if child is self._idle:
            return 0.0 if urgent_from else None
        return urgent_from - time.monotonic()
