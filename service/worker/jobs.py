"""One building's jobs in the background: which have been handed over, and which it must await."""

from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any

from estimators.jobs import Job
from service.packets import Packet
from service.pipeline import Pipeline
from service.worker.background import Background


class BuildingJobs:
    """Without a `background` it does nothing, and the pipeline computes each job when it is due."""

    def __init__(self, pipeline: Pipeline, background: Background | None) -> None:
        self._pipeline, self._background = pipeline, background
        self._submitted: dict[Job[Any], Future[None]] = {}
        self._crowded = False  # as at the latest packet or tick

    def submit(self) -> None:
        """Hand over those that are new."""
        if self._background is not None:
            known, submit = self._submitted, self._background.submit
            self._submitted = {
                job: known.get(job) or submit(job, seconds, self._crowded)
                for job, seconds in self._pipeline.jobs().items()
            }

    def before_packet(self, packet: Packet, crowded: bool) -> Future[None] | None:
        """What to await before this packet is pushed, if anything."""
        self._crowded = crowded
        if all(ended.done() for ended in self._submitted.values()):
            return None
        return self._unfinished(self._pipeline.jobs_before(packet), crowded)

    def before_tick(self, now: float, crowded: bool) -> Future[None] | None:
        self._crowded, needed = crowded, self._pipeline.jobs_before_tick(now)
        self.submit()
        return self._unfinished(needed, crowded)

    def _unfinished(self, needed: Iterable[Job[Any]], crowded: bool) -> Future[None] | None:
        # With few others to hold up, a building is quicker by itself than a child that starts.
        if self._background is None or not (crowded or self._background.ready):
            return None
        futures = (self._submitted.get(job) for job in needed if not job.done)
        return next((ended for ended in futures if ended and not ended.done()), None)
