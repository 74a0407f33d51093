"""Threads for the filters, so that the event loop can always renew leases."""

import asyncio
import ctypes
import platform
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")

_Job = tuple[Callable[[], Any], asyncio.Future[Any]]

_CHECK_SECONDS = 0.03
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's mallopt
_KEPT_BYTES = 32 << 20  # the most that it allows


def share_one_heap() -> None:
    """glibc gives each new thread a heap of its own, and each keeps the most that it ever held.

    It also hands large blocks back to the system, so that each saved state pays for new pages.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * _KEPT_BYTES)


class Executor:
    """Runs jobs in order on one thread, since more would only fight for the interpreter.

    For the same reason the event loop stands still while the jobs run, for a moment at most. Their
    outcomes then come back together, and so their commits travel together.

    When a job overruns, a new thread takes over the queue, so a slow job holds up only itself.
    The threads are daemons: a job that never ends must not keep the process from ending.
    """

    def __init__(self, patience: float, most_threads: int) -> None:
        self._patience, self._most_threads = patience, most_threads
        self._loop = asyncio.get_running_loop()
        self._batch: list[_Job] = []
        self._jobs: SimpleQueue[_Job] = SimpleQueue()
        self._outcomes: deque[tuple[asyncio.Future[Any], Any, Exception | None]] = deque()
        self._outstanding = 0
        self._timer: asyncio.Handle | None = None
        self._lock, self._idle = threading.Lock(), threading.Event()
        self._threads = 0
        self._current_thread = 0  # the number of the thread that takes jobs
        self._busy_since: float | None = None
        self._add_thread()

    async def run(self, job: Callable[[], Result]) -> Result:
        done: asyncio.Future[Result] = self._loop.create_future()
        self._outstanding += 1
        if not self._batch:
            self._loop.call_soon(self._start)
        self._batch.append((job, done))
        return await done

    def _start(self) -> None:
        keeping_up = self._outstanding == len(self._batch)
        self._idle.clear()
        for job in self._batch:
            self._jobs.put(job)
        self._batch.clear()
        if keeping_up:
            self._idle.wait(_CHECK_SECONDS)
        self._check()

    def _check(self) -> None:
        self._deliver_outcomes()
        with self._lock:
            overrun = self._busy_since and time.monotonic() - self._busy_since > self._patience
            if overrun and not self._jobs.empty() and self._threads < self._most_threads:
                self._add_thread()
        if self._timer:
            self._timer.cancel()
        self._timer = (
            self._loop.call_later(_CHECK_SECONDS, self._check) if self._outstanding else None
        )

    def _deliver_outcomes(self) -> None:
        while self._outcomes:
            done, result, failure = self._outcomes.popleft()
            self._outstanding -= 1
            if done.cancelled():
                continue
            if failure is None:
                done.set_result(result)
            else:
                done.set_exception(failure)

    def _add_thread(self) -> None:
        self._threads += 1
        self._current_thread += 1
        self._busy_since = None
        threading.Thread(target=self._serve, args=[self._current_thread], daemon=True).start()

    def _serve(self, number: int) -> None:
        while True:
            self._run_next()
            with self._lock:
                if number != self._current_thread:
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
            self._idle.set()
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._deliver_outcomes)
