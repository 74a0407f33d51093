"""Threads for the filters, so that the event loop can always renew leases."""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")


class Lane:
    """Runs jobs in order on one thread, since more would only fight for the interpreter.

    When a job overruns, a new thread takes over the queue, so a slow job holds up only itself.
    The threads are daemons: a job that never ends must not keep the process from ending.
    """

    def __init__(self, patience: float, most_threads: int) -> None:
        self._patience, self._most_threads = patience, most_threads
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]]] = SimpleQueue()
        self._lock = threading.Lock()
        self._threads = 0
        self._leader = 0  # the number of the thread that takes jobs
        self._busy_since: float | None = None
        self._watch: asyncio.TimerHandle | None = None
        self._add_thread()

    async def run(self, job: Callable[[], Result]) -> Result:
        done: asyncio.Future[Result] = self._loop.create_future()
        self._jobs.put((job, done))
        self._watch = self._watch or self._loop.call_later(self._patience, self._check)
        return await done

    def _check(self) -> None:
        self._watch = None
        if self._jobs.empty():
            return
        with self._lock:
            overrun = self._busy_since and time.monotonic() - self._busy_since > self._patience
            if overrun and self._threads < self._most_threads:
                self._add_thread()
        self._watch = self._loop.call_later(self._patience / 2, self._check)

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
        result = failure = None
        try:
            result = job()
        except Exception as error:
            failure = error
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(_settle, done, result, failure)


def _settle(done: asyncio.Future[Any], result: Any, failure: Exception | None) -> None:
    if done.cancelled():
        return
    if failure is None:
        done.set_result(result)
    else:
        done.set_exception(failure)
