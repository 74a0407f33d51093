"""One building's pipeline. It does no I/O and reads no clock: callers pass every time in."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from estimators import Estimator, Parameters, State, StateError
from estimators.arrays import Array
from estimators.jobs import Job
from estimators.results import Spectra
from service.building import Building
from service.packets import Packet
from service.pipeline.align import Aligner, Segment, joined
from service.pipeline.align.storage import restore_aligner, save_aligner
from service.pipeline.chain import Chain
from service.pipeline.comfort import due_time
from service.pipeline.document import pack, unpack
from service.pipeline.results import Alarm, ModeRow, Results
from service.pipeline.schedule import Schedule
from service.pipeline.shapes import building_shapes
from service.pipeline.statistics import Summariser
from service.pipeline.status import describe, is_guess
from service.pipeline.timeouts import Timeouts
from service.pipeline.watch_status import describe_watch

FORMAT_VERSION = 2  # 1 lacks only what has a default


class Pipeline:
    """Results depend on the packets and their times of arrival, not on saving and restoring."""

    def __init__(self, building: Building) -> None:
        self._adopt(building)
        self._aligner, self._chain = Aligner(building), Chain(building)
        self._summariser = Summariser(building.table_width)
        self.time: float | None = None  # of the last sample processed
        self._timeouts = Timeouts()

    @classmethod
    def resume(cls, state: Mapping[str, Array]) -> Pipeline:
        """Continue from `save`, with the building that the state was saved for."""
        _read_document(state)
        pipeline = cls(Building.model_validate(unpack(state["building"])))
        pipeline.restore(state)
        return pipeline

    def push(self, packet: Packet, arrived: float = 0.0) -> Results:
        """Take a packet. `arrived` is the wall time at which it reached the service."""
        results = self.silence(arrived)
        motion: Packet | None = packet
        if self.building.environment:
            # First, so that it makes no difference whether a tick came before this packet.
            self._run(self._aligner.release(arrived), results)
            motion = self._chain.environment.extract(packet)
        if motion is not None:
            self._run(self._aligner.push(motion, arrived), results)
        self._timeouts.note_arrivals(self._aligner)
        return results

    def push_all(self, packets: Iterable[tuple[Packet, float]]) -> Results:
        """As `push` of each with its time of arrival, and much quicker where they simply follow."""
        results, aligned = Results(), list[Segment]()
        for packet, arrived in packets:
            if not self._is_ordinary(packet, arrived):
                self._estimate(joined(aligned), results)
                results.extend(self.push(packet, arrived))
                aligned = []
                continue
            segments = self._aligner.push(packet, arrived)
            self._timeouts.note_arrivals(self._aligner)
            if self._aligner.resolution is None:
                aligned += segments
            else:  # resampling has begun, which the earlier rows must not know
                self._estimate(joined(aligned), results)
                self._run(segments, results)
                aligned = []
        return self._estimate(joined(aligned), results)

    @property
    def waiting(self) -> bool:
        """Whether samples are held back for others that should come before or with them."""
        return self._aligner.deadline is not None

    @property
    def deadline(self) -> float | None:
        """The wall time at which `tick` is due, if no packet comes first."""
        times = (self._aligner.deadline, self._silence_due, self._timeouts.report_due(self._chain))
        return min((time for time in times if time is not None), default=None)

    def tick(self, now: float) -> Results:
        """Do what is due. Every packet that arrived before `now` must have been pushed."""
        results = self.release(now)
        results.extend(self.silence(now))
        if (due := self._timeouts.report_due(self._chain)) is not None and now >= due:
            if self._timeouts.stopped(now):
                self._chain.report_held(self._aligner.grid, results)
            self._chain.events.report_closed(self._aligner.grid, results)
        return results

    def jobs(self) -> dict[Job[Any], float]:
        """The heavy work that has been begun, and the seconds of samples until each is due.

        A caller may compute them elsewhere. The pipeline computes any that it finds undone.
        """
        chain, rate = self._chain, self.building.sample_rate
        return {job: (row - chain.events.row) / rate for job, row in chain.jobs().items()}

    def jobs_before(self, packet: Packet) -> list[Job[Any]]:
        """Those that fall due within this packet or before it."""
        seconds = packet.start + len(packet) / self.building.sample_rate - (self.time or 0.0)
        return [job for job, left in self.jobs().items() if left <= seconds]

    def jobs_before_tick(self, now: float) -> list[Job[Any]]:
        """Those that `tick` will need. It begins the report of a record that has stopped."""
        if (due := self._timeouts.report_due(self._chain)) is None or now < due:
            return []
        if self._timeouts.stopped(now):
            self._chain.events.begin_so_far(self._aligner.grid)
        return self._chain.events.jobs

    def release(self, now: float = np.inf) -> Results:
        """Stop waiting for stragglers: those overdue at `now`, or all."""
        results = self._run(self._aligner.release(now), Results())
        self._timeouts.note_arrivals(self._aligner)
        return results

    def silence(self, now: float) -> Results:
        """Raise the alarm for a silent gateway, if it is due at `now`."""
        due = self._silence_due
        if due is None or now < due:
            return Results()
        results = self.release(due)
        # What was held back may have been the next record.
        if (due := self._silence_due) is not None and now >= due:
            results.alarms += self._chain.alarms.on_silence(
                self.time or 0.0, self._timeouts.period(self.building)
            )
        return results

    def finish(self) -> Results:
        """Everything still held, and the unfinished ten minutes. Nothing may be pushed after."""
        results = self._drain()
        results.statistics += self._summariser.close()
        return results

    def change(self, building: Building) -> Results:
        """Go on with a changed building. The results returned are those of the old one.

        New sensors, a new model or another method start a new filter and a new baseline, and
        clear the open alarms. Any other change keeps everything.
        """
        if building == self.building:
            return Results()
        if building.same_filter(self.building):
            chain = self._chain
            self._adopt(building)
            self._aligner.context.policy = building.stream
            chain.cleaner.configure(building)
            chain.corrector.configure(building)
            chain.environment.configure(building)
            chain.events.configure(building)
            chain.use_wind(building)
            faults = chain.cleaner.faults()
            return Results(alarms=chain.alarms.configure(building, self.time or 0.0, faults))
        chain = Chain(building, self._chain.alarms.epoch + 1)  # first: it may refuse the building
        results = self._drain()
        results.alarms += self._begin_again(building, chain)
        if building.table_width != self.building.table_width:
            results.statistics += self._summariser.close()
            self._summariser = Summariser(building.table_width)
            self._summariser.not_before = self._aligner.grid.not_before
        self._adopt(building)
        return results

    def restart(self) -> Results:
        """Replace a filter that keeps failing, and drop the samples that are held.

        The stiffness baseline and its alarms stay, so that a failure cannot hide damage.
        """
        chain = Chain(self.building, self._chain.alarms.epoch + 1)
        chain.alarms.take_stiffness(self._chain.alarms)
        results = Results()
        self._chain.report_held(self._aligner.grid, results)
        results.alarms += self._begin_again(self.building, chain)
        return results

    def reset_baseline(self) -> Results:
        """Learn the stiffness baseline again, and clear the stiffness alarms."""
        return Results(alarms=self._chain.alarms.reset_baseline(self.time or 0.0))

    @property
    def shaking(self) -> bool:
        """Whether an earthquake is going on, or has not been reported."""
        return self._chain.events.unreported

    @property
    def estimator(self) -> Estimator:
        """To be read, not advanced."""
        return self._chain.estimator

    @property
    def parameters(self) -> Parameters:
        return self._chain.estimator.parameters

    @property
    def spectra(self) -> Spectra | None:
        return self._chain.estimator.diagnostics.spectra

    @property
    def modes(self) -> ModeRow | None:
        """The latest tracked modes, with the whole building's shape where the model has it."""
        if self._chain.modes_time is None:
            return None
        building, estimator = self.building, self.estimator
        modes = estimator.modes
        shapes: list[Array | None] = [None] * len(modes.modes)
        if modes.modes and not is_guess(building, estimator.diagnostics):
            shapes = building_shapes(modes.modes, estimator.dynamics, building.sensors)
        return ModeRow(self._chain.modes_time, modes, list(building.columns), shapes)

    def status(self) -> dict[str, Any]:
        described = describe(
            self.building, self._aligner, self._chain, self._timeouts.schedule.pauses
        )
        described["stream"]["schedule"] = self._timeouts.period(self.building)
        described["watch"] = describe_watch(self._chain.alarms.damage, self.building, self.time)
        return {"time": self.time, **described}

    def save(self) -> State:
        """Plain arrays, of which a large one that has not changed is the same object as before."""
        aligner, held = save_aligner(self._aligner)
        chain, state = self._chain.save()
        summariser = self._summariser
        document = {
            "version": FORMAT_VERSION,
            "time": self.time,
            "fed": self._timeouts.fed,
            "schedule": self._timeouts.schedule,
            "aligner": aligner,
            "chain": chain,
            "window": [summariser.samples, summariser.start, summariser.not_before],
        }
        state |= held
        state["pipeline"], state["building"] = pack(document), self._saved_building
        state["statistics"] = summariser.sums.copy()
        return state

    def restore(self, state: Mapping[str, Array]) -> None:
        """Continue from `save` of this building, or of one that differs only in its limits."""
        document = _read_document(state)
        saved = unpack(state["building"])
        if saved != unpack(self._saved_building) and not self.building.same_filter(
            Building.model_validate(saved)
        ):
            raise StateError("the state was saved for other sensors, another model or method")
        self.time = document["time"]
        self._timeouts = Timeouts(document["fed"], Schedule(**document.get("schedule", {})))
        restore_aligner(self._aligner, document["aligner"], state)
        self._chain.restore(document["chain"], state)
        self._chain.alarms.motion.configure(self.building)
        summariser = self._summariser
        summariser.samples, summariser.start, summariser.not_before = document["window"]
        summariser.sums = np.array(state["statistics"])

    @property
    def _silence_due(self) -> float | None:
        if self.time is None or self._chain.alarms.silent:
            return None
        return self._timeouts.silence_due(self.building)

    def _is_ordinary(self, packet: Packet, arrived: float) -> bool:
        """Whether it can be aligned before the packets ahead of it have been estimated."""
        limit = self.building.alarms.silence
        in_time = limit is None or arrived < self._timeouts.fed + limit
        return in_time and not self.building.environment and self._aligner.takes_whole(packet)

    def _adopt(self, building: Building) -> None:
        self.building = building
        self._saved_building = pack(building.model_dump(mode="json"))

    def _begin_again(self, building: Building, chain: Chain) -> list[Alarm]:
        """Go on after the last sample with new stages. Returns the old ones' alarms, cleared."""
        cleared = self._chain.alarms.clear_all(self.time or 0.0)
        chain.environment = self._chain.environment
        chain.environment.configure(building)
        aligner = Aligner(building)
        aligner.context.counters = self._aligner.context.counters
        if self.time is not None:
            aligner.grid.not_before = self.time + 0.5 / building.sample_rate
        self._aligner, self._chain = aligner, chain
        return cleared

    def _run(self, segments: list[Segment], results: Results) -> Results:
        if segments and (resolution := self._aligner.resolution) is not None:
            self._chain.note_resolution(resolution)
        return self._estimate(segments, results)

    def _estimate(self, segments: list[Segment], results: Results) -> Results:
        grid, summed = self._aligner.grid, len(results.blocks)
        self._chain.gateways = [source.columns for source in self._aligner.sources]
        for segment in segments:
            results.alarms += self._chain.alarms.on_data(grid.time(segment.first))
            self._chain.run(segment, grid, results)
            self.time = grid.time(segment.first + len(segment.values) - 1)
            self._timeouts.schedule.note(grid.time(segment.first), self.time)
        return self._sum_up(results, summed)

    def _drain(self) -> Results:
        results = self._run(self._aligner.finish(), Results())
        summed = len(results.blocks)
        self._chain.finish(self._aligner.grid, results)
        return self._sum_up(results, summed)

    def _sum_up(self, results: Results, first_block: int) -> Results:
        for block in results.blocks[first_block:]:
            results.statistics += self._summariser.add(block, 1 / self.building.sample_rate)
        if len(results.alarms) > 1:
            results.alarms.sort(key=due_time)
        return results


def _read_document(state: Mapping[str, Array]) -> dict[str, Any]:
    if "pipeline" not in state:
        raise StateError("this is not a pipeline's state")
    document: dict[str, Any] = unpack(state["pipeline"])
    if document["version"] not in range(1, FORMAT_VERSION + 1):
        raise StateError(
            f"the state has format {document['version']} and this release reads "
            f"{FORMAT_VERSION}; upgrade Swayline"
        )
    return document
