"""The task that looks after one leased building: read, compute, commit, and recover."""

import asyncio
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from service.runtime.tasks import wait_for_event, wake_within
from service.store import Store, UnavailableError, entries, keys
from service.store.entries import Entry
from service.store.journal import Journal, LeaseLostError
from service.worker.background import Background
from service.worker.counters import Counters
from service.worker.executor import Executor
from service.worker.runner import Runner

log = logging.getLogger(__name__)

_FEWEST_READ, _MOST_READ = 4, 256
_CROWD = 30  # buildings with results in the last second
_LOADED_AT_ONCE = 8
_OUTAGE_PAUSE = 0.25
_LONGEST_PAUSE = 30.0
_TRIES = 2  # of one packet alone, before it is set aside
_MOST_SET_ASIDE = 3  # packets set aside in a row, before the filter's state is taken to be at fault


@dataclass(frozen=True)
class WorkerContext:
    """What all of a worker's buildings share."""

    name: str
    store: Store
    quick: Executor
    slow: Executor
    counters: Counters
    background: Background
    # A state is megabytes. All at once, a new worker's buildings would stall Redis.
    loading: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_LOADED_AT_ONCE))


class Consumer:
    def __init__(self, building_id: str, context: WorkerContext) -> None:
        self._id, self._context = building_id, context
        self.renewed = time.monotonic()
        self.deliveries, self.notices = asyncio.Event(), asyncio.Event()
        self._wake = asyncio.Event()
        self._stop = asyncio.Event()
        self._stop_by = 0.0
        self._most = _FEWEST_READ
        self._in_progress: Sequence[Entry] = ()
        self._failures = self._tries = self._set_aside = 0

    def wake(self) -> None:
        self._wake.set()

    def stop(self, drain_seconds: float = 0) -> None:
        """End after the turn in hand, or go on for so long while there is work."""
        self._stop_by = time.monotonic() + drain_seconds
        self._stop.set()
        self._wake.set()

    async def run(self) -> None:
        """Returns once stopped, or when the lease is lost."""
        failure: Exception | None = None
        while not self._stop.is_set():
            try:
                if failure is not None:
                    await self._report(await self._context.store.journal(self._id), failure)
                    failure = None
                    await wait_for_event(self._stop, self._pause())
                else:
                    await self._work()
            except LeaseLostError:
                return
            except UnavailableError:
                await wait_for_event(self._stop, _OUTAGE_PAUSE)
            except Exception as error:
                # Nothing of the failed turn was committed: loading again restores the last state.
                log.exception("a building's filter failed", extra={"building": self._id})
                if failure is not None:  # even its record cannot be read
                    await wait_for_event(self._stop, _LONGEST_PAUSE)
                failure = error

    async def _work(self) -> None:
        self._in_progress, context = (), self._context
        async with context.loading:
            if self._stop.is_set() and time.monotonic() >= self._stop_by:
                return
            journal = await context.store.journal(self._id)
            runner = await context.quick.run(partial(Runner, journal, context.background))
        if self._set_aside >= _MOST_SET_ASIDE:
            await self._context.quick.run(runner.restart_filter)
            log.warning("started a new filter", extra={"building": self._id})
            self._set_aside = 0
        waiting = await self._commit(journal)
        while True:
            if not waiting:
                await self._idle(runner.deadline)
            if self._stop.is_set() and time.monotonic() >= self._stop_by:
                break
            self._wake.clear()
            waiting = await self._step(journal, runner)
            if self._stop.is_set() and not waiting:
                break
        if runner.unsaved:  # so that the next worker has nothing to take again
            await self._context.quick.run(runner.save)
            await self._commit(journal)

    async def _idle(self, deadline: float | None) -> None:
        if deadline is None:
            await self._wake.wait()
        else:
            await wake_within(self._wake, max(deadline - time.time(), 0.005))

    async def _step(self, journal: Journal, runner: Runner) -> int:
        """One turn and its commit. Returns how much work then waits."""
        executor = self._context.slow if runner.slow else self._context.quick
        now = time.time()  # before the read: nothing that arrived by now can be missed
        try:
            self._in_progress = work = await journal.read(self._most)
            acknowledged = {
                entry.payload: await self._context.store.alarms.get(
                    self._id, entry.payload.decode()
                )
                for entry in work
                if entry.kind == entries.ACKNOWLEDGED
            }
        except UnavailableError:
            await wait_for_event(self._stop, _OUTAGE_PAUSE)
            return 0 if self._stop.is_set() else 1
        done, crowded = 0, self._context.store.pubsub.active > _CROWD
        if work:
            done = await executor.run(partial(runner.turn, work, acknowledged, crowded))
            self._most = min(max(2 * done, _FEWEST_READ), _MOST_READ)
        elif runner.deadline is not None and now >= runner.deadline:
            await executor.run(partial(runner.tick, now, crowded))
        else:
            return 0
        if runner.awaited and not done:
            await self._await_job(runner)
            return 1
        waiting = await self._commit(journal)
        self._in_progress = ()
        self._failures = self._tries = self._set_aside = 0
        self._context.counters.count_commit(work[:done])
        return waiting

    async def _await_job(self, runner: Runner) -> None:
        assert runner.awaited
        awaited, runner.awaited = runner.awaited, None
        ended = asyncio.wrap_future(awaited)
        while not (ended.done() or (self._stop.is_set() and time.monotonic() >= self._stop_by)):
            await asyncio.wait([ended], timeout=_OUTAGE_PAUSE)
            self._context.background.hurry(awaited)

    async def _commit(self, journal: Journal) -> int:
        deliveries, notices = journal.has_deliveries, journal.has_notices
        publish = partial(self._context.store.pubsub.publish, keys.RESULTS_CHANNEL, self._id)
        while True:
            began = time.monotonic()
            try:
                waiting = await journal.commit(self._context.name, publish)
                break
            except UnavailableError:
                if self._stop.is_set():
                    raise
                await asyncio.sleep(_OUTAGE_PAUSE)
        self.renewed = began
        if deliveries:
            self.deliveries.set()
        if notices:
            self.notices.set()
        return waiting

    async def _report(self, journal: Journal, error: Exception) -> None:
        """Record a failure. Then go one packet at a time, to find any that causes it."""
        self._tries = self._tries + 1 if len(self._in_progress) == 1 else 0
        culprit = self._in_progress[0] if self._tries >= _TRIES else None
        journal.record_failure(f"{type(error).__name__}: {error}", culprit)
        await self._commit(journal)
        self._context.counters.failures += 1
        self._failures += 1
        self._most = 1
        if culprit is not None:
            self._failures = self._tries = 0
            self._set_aside += 1

    def _pause(self) -> float:
        return float(min(0.05 * 2 ** min(self._failures, 16), _LONGEST_PAUSE))
