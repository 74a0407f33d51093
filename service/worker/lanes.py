"""Threads for the filters, so that the event loop can always renew leases."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")

# Outcomes are handed back together when the queue is empty, so that their commits travel together,
# and otherwise this often.
_CHECK_SECONDS = 0.02


class Lane:
    """Runs jobs in order on one thread, since more would only fight for the interpreter.

    When a job overruns, a new thread takes over the queue, so a slow job holds up only itself.
    The threads are daemons: a job that never ends must not keep the process from ending.
    """

    def __init__(self, patience: float, most_threads: int) -> None:
        self._patience, self._most_threads = patience, most_threads
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]]] = SimpleQueue()
        self._outcomes: deque[tuple[asyncio.Future[Any], Any, Exception | None]] = deque()
        self._unsettled = 0
        self._watch: asyncio.TimerHandle | None = None
        self._lock = threading.Lock()
        self._threads = 0
        self._leader = 0  # the number of the thread that takes jobs
        self._busy_since: float | None = None
        self._add_thread()

    async def run(self, job: Callable[[], Result]) -> Result:
        done: asyncio.Future[Result] = self._loop.create_future()
        self._unsettled += 1
        self._jobs.put((job, done))
        self._watch = self._watch or self._loop.call_later(_CHECK_SECONDS, self._check)
        return await done

    def _check(self) -> None:
        self._settle()
        with self._lock:
            overrun = self._busy_since and time.monotonic() - self._busy_since > self._patience
            if overrun and not self._jobs.empty() and self._threads < self._most_threads:
                self._add_thread()
        self._watch = (
            self._loop.call_later(_CHECK_SECONDS, self._check) if self._unsettled else None
        )

    def _settle(self) -> None:
        while self._outcomes:
            done, result, failure = self._outcomes.popleft()
            self._unsettled -= 1
            if done.cancelled():
                continue
            if failure is None:
                done.set_result(result)
            else:
                done.set_exception(failure)

    def _add_thread(self) -> None:
        self._threads += 1
        self._leader += 1
        self._busy_since = None
        threading.Thread(target=self._serve, args=[self._leader], daemon=True).start()

    def _serve(self, number: int) -> None:
        while True:
            self._run_next()
            with self._lock:
                if number != self._leader:
                    self._threads -= 1
                    return
                self._busy_since = None

    def _run_next(self) -> None:
        job, done = self._jobs.get()
        self._busy_since = time.monotonic()
        try:
            self._outcomes.append((done, job(), None))
        except Exception as error:
            self._outcomes.append((done, None, error))
        if self._jobs.empty():
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._settle)
