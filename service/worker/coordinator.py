"""A worker's share of the buildings: take them, keep their leases, and hand them on."""

import asyncio
import hashlib
import logging
import os
import secrets
import socket
import time
from collections.abc import Collection
from contextlib import suppress

from service.settings import Settings
from service.store import Store, UnavailableError, keys
from service.tasks import background, cancel, spawn, wait_for_event
from service.worker.lanes import Lane
from service.worker.notifier import Notifier
from service.worker.runner import TURN_SECONDS
from service.worker.tally import Tally
from service.worker.tender import Tender, Workshop
from service.worker.webhook import Webhook

log = logging.getLogger(__name__)

_SHORTEST_ROUND = 0.02
_DRAIN_SECONDS = 5.0
_LAST_TURN_SECONDS = 10.0


def chosen_worker(building_id: str, workers: Collection[str]) -> str:
    """Rendezvous hashing: all agree without talking, and a change moves only what it must."""
    return max(workers, key=lambda name: hashlib.sha256(f"{name} {building_id}".encode()).digest())


class Worker:
    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._lease = store, settings.lease_seconds
        self._name = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
        self._tally = Tally()
        quick = Lane(patience=2 * TURN_SECONDS, most_threads=4)
        slow = Lane(patience=1.0, most_threads=2)
        self._shop = Workshop(self._name, store, quick, slow, self._tally)
        self._notifier = Notifier(settings.public_url, store, self._tally)
        self._webhook: Webhook | None = None
        if settings.webhook_url:
            secret = settings.webhook_secret and settings.webhook_secret.get_secret_value()
            self._webhook = Webhook(settings.webhook_url, secret or None, store, self._tally)
        self._tenders: dict[str, Tender] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._roster_changed = asyncio.Event()
        self._workers: set[str] = set()
        self._ours: dict[str, bool] = {}

    async def run(self, stop: asyncio.Event) -> None:
        """Work until `stop` is set; then finish what is in hand and give up the leases."""
        bells = {
            keys.FRAMES_BELL: self._wake,
            keys.ROSTER_BELL: lambda _: self._roster_changed.set(),
        }
        async with background(self._store.bells.listen(bells), self._keep_roster(stop)):
            await stop.wait()
            for tender in self._tenders.values():
                tender.stop(_DRAIN_SECONDS)
            if self._tasks:
                await asyncio.wait(self._tasks, timeout=_DRAIN_SECONDS + _LAST_TURN_SECONDS)
        await cancel(*self._tasks)
        with suppress(UnavailableError):
            await self._store.fleet.leave(self._name)
        if self._webhook:
            await self._webhook.close()
        log.info("worker stopped", extra={"worker": self._name})

    def _wake(self, building_ids: list[str] | None) -> None:
        for building_id in self._tenders if building_ids is None else building_ids:
            if tender := self._tenders.get(building_id):
                tender.wake()

    async def _keep_roster(self, stop: asyncio.Event) -> None:
        while True:
            self._roster_changed.clear()
            with suppress(UnavailableError):
                await self._round(stop)
            await asyncio.sleep(_SHORTEST_ROUND)
            await wait_for_event(self._roster_changed, min(self._lease / 8, 1))

    async def _round(self, stop: asyncio.Event) -> None:
        # Renewals do not wait for the roster: on a cluster its node may be the only one away.
        due = time.monotonic() - self._lease / 4
        renewals = [self._renew(b, t) for b, t in self._tenders.items() if t.renewed < due]
        await asyncio.gather(self._rebalance(stop), *renewals)

    async def _rebalance(self, stop: asyncio.Event) -> None:
        workers, building_ids = await asyncio.gather(
            self._store.fleet.heartbeat(self._name, self._tally.report(len(self._tenders))),
            self._store.buildings.ids(),
        )
        if not self._workers:
            log.info("worker ready", extra={"worker": self._name})
            self._store.bells.ring(keys.ROSTER_BELL)
        known = self._ours if workers.keys() == self._workers else {}
        self._workers = set(workers)
        self._ours = {
            b: known[b] if b in known else chosen_worker(b, workers) == self._name
            for b in building_ids
        }
        if stop.is_set():
            return
        for building_id, tender in self._tenders.items():
            if not self._ours.get(building_id):
                tender.stop()
        wanted = [b for b, ours in self._ours.items() if ours and b not in self._tenders]
        await asyncio.gather(*(self._take(building_id, stop) for building_id in wanted))

    async def _take(self, building_id: str, stop: asyncio.Event) -> None:
        with suppress(UnavailableError):
            if await self._store.fleet.hold(building_id, self._name) is None:
                return
            tender = self._tenders[building_id] = Tender(building_id, self._shop)
            if stop.is_set():
                tender.stop()
            task = spawn(self._tend(building_id, tender))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def _renew(self, building_id: str, tender: Tender) -> None:
        began = time.monotonic()
        with suppress(UnavailableError):
            waiting = await self._store.fleet.hold(building_id, self._name)
            tender.renewed = began
            if waiting is None:
                tender.stop()
            elif waiting:  # in case its bell was lost
                tender.wake()

    async def _tend(self, building_id: str, tender: Tender) -> None:
        facts = {"building": building_id, "worker": self._name}
        log.info("took a building", extra=facts)
        jobs = [self._webhook.deliver_for(building_id, tender.deliveries)] if self._webhook else []
        jobs.append(self._notifier.deliver_for(building_id, tender.notices))
        try:
            async with background(*jobs):
                await tender.run()
        finally:
            del self._tenders[building_id]
            log.info("left a building", extra=facts)
            with suppress(UnavailableError):
                await self._store.fleet.release(building_id, self._name)
