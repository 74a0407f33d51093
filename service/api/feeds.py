"""Live results. Each is read once for a building, and encoded once for a view.

Subscribers pull at their own pace. One that falls behind the few results kept here reads from
the store instead, so it costs no memory and delays nobody. Feeds that are woken together issue
their reads together, so those share a round trip.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from estimators.derived import Massing
from service.api.metrics import Metrics
from service.api.problems import Problem
from service.api.status import current_state
from service.api.views import Rows, View
from service.runtime.tasks import spawn
from service.store import Store, UnavailableError, entries
from service.store.codec import to_json
from service.store.entries import Cursor, Entry
from service.store.pages import SHORTEST_PAGE, next_page_length

_KEPT_BYTES = 1 << 20
_KEPT_VIEWS = 32
_SWEEP_SECONDS = 1.0  # a feed that is idle for a whole sweep reads, in case a message was lost


class Result:
    def __init__(self, entry: Entry) -> None:
        self.entry = entry
        # With a lower rate a message depends on rows held from earlier results. Those are the same
        # for every subscriber with that view, so the rows held after it can be shared too.
        self.encoded: dict[View, tuple[str | None, Rows | None]] = {}


class Feed:
    """Follows one building's results for as long as it has subscribers."""

    def __init__(self, building_id: str, head: Cursor, store: Store) -> None:
        self._id, self._store = building_id, store
        self.head = head
        self.recent: dict[int, Result] = {}
        self.subscriptions: set[Subscription] = set()
        self.ended: Problem | None = None
        self.notified, self.advanced = asyncio.Event(), asyncio.Event()
        self.idle = False  # since the last sweep
        self.task = spawn(self._follow())

    async def _follow(self) -> None:
        most = SHORTEST_PAGE
        try:
            while not self.ended:
                self.notified.clear()
                self.idle = False
                with suppress(UnavailableError):
                    if page := await self._store.history.page(self._id, self.head, most):
                        self._add(page)
                        more, most = len(page) == most, next_page_length(page)
                        if more:
                            continue
                    else:
                        await self._check_continuity()
                await self.notified.wait()
        except Problem as problem:
            self.ended = problem
        finally:
            self.ended = self.ended or Problem("unavailable", "reconnect with your cursor")
            self.advanced.set()

    def _add(self, page: list[Entry]) -> None:
        read = min((s.cursor.sequence for s in self.subscriptions), default=self.head.sequence)
        size = sum(len(result.entry.payload) for result in self.recent.values())
        for sequence in list(self.recent):
            if sequence > read and size <= _KEPT_BYTES:
                break
            size -= len(self.recent.pop(sequence).entry.payload)
        self.recent |= {entry.cursor.sequence: Result(entry) for entry in page}
        self.head = page[-1].cursor
        self.advanced.set()
        self.advanced.clear()

    async def _check_continuity(self) -> None:
        stored = await self._store.buildings.head(self._id)
        if stored is None:
            raise Problem.no_building(self._id)
        if stored < self.head:  # registered anew, or a replica took over with less
            raise Problem("unavailable", "the results began again; reconnect with your cursor")


class Subscription:
    def __init__(self, building_id: str, view: View, store: Store, metrics: Metrics) -> None:
        self._id, self._view, self._store, self._metrics = building_id, view, store, metrics
        self.cursor = Cursor(0, 0)
        self._held: Rows | None = None

    async def begin(self, cursor: Cursor | None, head: Cursor) -> list[str]:
        """The opening messages."""
        if cursor is None:
            return [await self._start_from_now()]
        if cursor == head or (cursor < head and cursor.sequence < head.sequence):
            await self._move_to(cursor)
            return []
        return await self._skip_gap()

    async def messages(self, feed: Feed) -> AsyncIterator[str]:
        """Never ends, but by raising Problem."""
        most = SHORTEST_PAGE
        while True:
            if feed.ended:
                raise feed.ended
            if self.cursor.sequence >= feed.head.sequence:
                await feed.advanced.wait()
                continue
            if result := feed.recent.get(self.cursor.sequence + 1):
                results = [result]
            else:
                page = await self._store.history.page(self._id, self.cursor, most)
                if not page or page[0].cursor.sequence != self.cursor.sequence + 1:
                    for message in await self._skip_gap():
                        yield message
                    continue
                most = next_page_length(page)
                results = [feed.recent.get(e.cursor.sequence) or Result(e) for e in page]
            while results:
                result = results.pop(0)
                massing = await self._massing(result.entry) if self._view.derived else None
                if text := self._encode(result, massing):
                    # Let all who were woken together encode before any sends: a send wakes its
                    # receiver, which can take this core and leave the caches cold.
                    await asyncio.sleep(0)
                    self._metrics.sent.inc()
                    yield text

    async def _massing(self, entry: Entry) -> Massing | None:
        if entry.kind != entries.SAMPLES:
            return None
        return await self._view.massing(self._store.history, self._id, entry.samples)

    def _encode(self, result: Result, massing: Massing | None) -> str | None:
        self.cursor = result.entry.cursor
        if (encoded := result.encoded.get(self._view)) is None:
            fields, held = self._fields(result.entry, massing)
            text = fields and to_json({**fields, "cursor": str(self.cursor)}).decode()
            encoded = (text or None, held)
            self._metrics.encoded.inc(bool(text))
            if len(result.encoded) < _KEPT_VIEWS:
                result.encoded[self._view] = encoded
        text, self._held = encoded
        return text

    def _fields(
        self, entry: Entry, massing: Massing | None
    ) -> tuple[dict[str, Any] | None, Rows | None]:
        if entry.kind != entries.SAMPLES:
            return {"type": entry.kind.decode(), **entry.fields()}, self._held
        samples = entry.totals if self._view.only_totals else entry.samples
        if not len(samples.time):
            return None, self._held
        rows, held = self._view.thin(self._held, self._view.rows(samples, massing))
        return {"type": "estimates", **rows.json_fields()} if len(rows.time) else None, held

    async def _skip_gap(self) -> list[str]:
        state = await self._start_from_now()
        detail = "the results after your cursor are no longer stored; the current state follows"
        self._metrics.gaps.inc()
        gap = to_json({"type": "gap", "detail": detail, "cursor": str(self.cursor)})
        return [gap.decode(), state]

    async def _start_from_now(self) -> str:
        head, state = await current_state(self._store, self._id, self._view)
        await self._move_to(head)
        return to_json({"type": "state", **state, "cursor": str(head)}).decode()

    async def _move_to(self, cursor: Cursor) -> None:
        """Hold the same rows as a subscriber that had read everything up to here."""
        self.cursor, self._held = cursor, None
        history, view = self._store.history, self._view
        if view.rate is None or not (latest := await history.latest_samples(self._id, cursor)):
            return
        span_began = Cursor.before(latest.time[-1] - 2 / view.rate)
        async for entry in history.entries(self._id, span_began):
            if entry.cursor > cursor:
                break
            if entry.kind == entries.SAMPLES and len(entry.samples.time):
                rows = view.rows(entry.samples, await self._massing(entry))
                self._held = view.thin(self._held, rows)[1]


class Feeds:
    def __init__(self, store: Store, metrics: Metrics, most_subscribers: int) -> None:
        self._store, self._most = store, most_subscribers
        self._feeds: dict[str, Feed] = {}
        self._subscribers = 0
        self._sweeper: asyncio.TimerHandle | None = None
        metrics.subscribers.set_function(lambda: self._subscribers)

    def wake(self, building_ids: list[str] | None) -> None:
        for building_id in self._feeds if building_ids is None else building_ids:
            if feed := self._feeds.get(building_id):
                feed.notified.set()

    def _sweep(self) -> None:
        """One timer for all feeds, for as long as there are any."""
        for feed in self._feeds.values():
            if feed.idle:
                feed.notified.set()
            feed.idle = True
        loop = asyncio.get_running_loop()
        self._sweeper = loop.call_later(_SWEEP_SECONDS, self._sweep) if self._feeds else None

    @contextmanager
    def join(self, building_id: str, head: Cursor, subscription: Subscription) -> Iterator[Feed]:
        if self._subscribers >= self._most:
            detail = f"this process has its limit of {self._most} subscribers; try again later"
            raise Problem("too_many_subscribers", detail, retry_after=5)
        feed = self._feeds.get(building_id)
        if feed is None or feed.ended:
            feed = self._feeds[building_id] = Feed(building_id, head, self._store)
        if self._sweeper is None:
            self._sweep()
        feed.subscriptions.add(subscription)
        self._subscribers += 1
        try:
            yield feed
        finally:
            self._subscribers -= 1
            feed.subscriptions.discard(subscription)
            if not feed.subscriptions:
                feed.ended = Problem("unavailable", "it has no subscribers")
                feed.task.cancel()
                if self._feeds.get(building_id) is feed:
                    del self._feeds[building_id]
