"""One building's turns at the processor: work in, writes for one commit out. No I/O."""

import math
import random
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

from estimators import State
from estimators.results import Spectra
from service.building import Building
from service.packets import Packet
from service.pipeline import Pipeline
from service.pipeline.results import Results
from service.store import entries
from service.store.entries import Entry
from service.store.journal import Journal
from service.worker.background import Background
from service.worker.jobs import BuildingJobs

_Arrival = tuple[Packet, float]  # and when it reached the service

TURN_SECONDS = 0.025
_TURN_VALUES = 250_000
_SLOW = 4 * TURN_SECONDS
# Packets that wait are estimated together, so that a worker which is behind gets quicker. But a fit
# that began and fell due among them would have to be computed here, and none has less time.
_JOINED_SECONDS = 2.0
# The arrays are as large as minutes of samples, so they are saved only with an alarm, an earthquake
# or a change, or once the packets since are as large as the last save. Saving then writes no more
# than the samples do. After a crash the next worker takes those packets from the inbox again.
_SAVE_SECONDS = 10.0, 300.0  # of samples, at least and at most
_MOST_UNSAVED = 2000  # packets
# Describing the pipeline costs as much as three packets, so a busy worker does it only this often.
_STATUS_SECONDS = 20.0, 30.0
_QUIET_SECONDS = 5.0  # without packets, after which the state and the status are brought up to date


class Runner:
    def __init__(self, journal: Journal, background: Background | None = None) -> None:
        self._journal = journal
        self._recorder = journal.recorder
        state, unsaved = journal.saved_state()
        self._pipeline = _load(journal, state)
        self._jobs = BuildingJobs(self._pipeline, background)
        self.awaited: Future[None] | None = None  # an overdue job that cut the last turn short
        self._spectra: Spectra | None = None
        self._modes_rest_on: tuple[object, ...] = ()
        self.slow = False  # whether a single packet takes several turns' time
        self._overran = False  # the last turn, on the wall clock
        self._last_turn = self._status_due = 0.0
        self._shaking = False  # in the latest status
        # Without a state, with the first packet, so that the description is saved too.
        self._plan_save(sum(array.nbytes for array in state.values()))
        self._must_save = not state
        if unsaved:
            self._replay(unsaved)
        else:
            self._write_status()
        self._jobs.submit()

    @property
    def deadline(self) -> float | None:
        """The wall time at which `tick` is due, if no work comes first."""
        deadline = self._pipeline.deadline
        if not self.unsaved:
            return deadline
        return min(deadline or math.inf, self._last_turn + _QUIET_SECONDS)

    def turn(self, work: Sequence[Entry], acknowledged: Mapping[bytes, Any], crowded: bool) -> int:
        """Do as much of the work as a turn allows, and return how much that was."""
        # The processor's clock is a system call, at which a busy machine tends to switch tasks.
        began, used = time.monotonic(), time.thread_time() if self._overran else math.inf
        results, values, done, self.awaited = Results(), 0, 0, None
        while done < len(work) and not self.awaited:
            if work[done].kind == entries.PACKET:
                packets = self._next_few(self._ready_packets(work[done:], crowded))
                found = self._pipeline.push_all(packets)
                values += sum(block.estimates.values.size for block in found.blocks)
                results.extend(found)
                done += len(packets)
            else:
                self._record(results)
                results = Results()
                self._apply_instruction(work[done], acknowledged)
                self._must_save = True
                done += 1
            self._jobs.submit()
            if values > _TURN_VALUES or time.monotonic() - began > TURN_SECONDS:
                break
        if not done:
            return 0
        self._journal.consume(work[:done])
        self.unsaved += done
        self._finish(results, busy=crowded or done < len(work))
        self._overran = time.monotonic() - began > _SLOW
        self.slow = self._overran and time.thread_time() - used > _SLOW
        return done

    def tick(self, now: float, crowded: bool = False) -> None:
        self.awaited = self._jobs.before_tick(now, crowded)
        if self.awaited:
            return
        self._must_save = True  # the inbox has no record of a tick
        self._finish(self._pipeline.tick(now))
        self._jobs.submit()

    def restart_filter(self) -> None:
        self._must_save = True
        self._finish(self._pipeline.restart())

    def save(self) -> None:
        self._plan_save(self._journal.save_state(self._pipeline.save()))
        self._write_status()

    def _ready_packets(self, work: Sequence[Entry], crowded: bool) -> Iterator[_Arrival]:
        """Up to other work, or to a packet that must await a job."""
        for entry in work:
            if entry.kind != entries.PACKET:
                return
            packet = Packet.from_bytes(entry.payload)
            self.awaited = self._jobs.before_packet(packet, crowded)
            if self.awaited:
                return
            yield packet, entry.arrived

    def _next_few(self, packets: Iterator[_Arrival]) -> list[_Arrival]:
        """As many as are estimated together."""
        few, rows = [], _JOINED_SECONDS * self._pipeline.building.sample_rate
        for arrival in packets:
            few.append(arrival)
            if (rows := rows - len(arrival[0])) <= 0:
                break
        return few

    def _plan_save(self, size: int) -> None:
        building, (least, most) = self._pipeline.building, _SAVE_SECONDS
        rate = building.sample_rate
        rows = min(max(size / (8 * len(building.sensors)), least * rate), most * rate)
        # At random, to keep buildings out of step.
        self._save_due = self._journal.ledger.samples + rows * random.uniform(0.7, 1.3)
        self.unsaved, self._must_save = 0, False  # packets

    def _replay(self, packets: Sequence[tuple[bytes, float]]) -> None:
        """Bring the pipeline to where the last commit left it.

        Their results are stored already. They gave no alarm and no earthquake, or the arrays would
        have been saved; but under another release they may, and those must not be lost.
        """
        arrivals = ((Packet.from_bytes(packet), arrived) for packet, arrived in packets)
        while few := self._next_few(arrivals):
            results = self._pipeline.push_all(few)
            self._record(Results(alarms=results.alarms, events=results.events))
        self.save()

    def _apply_instruction(self, entry: Entry, acknowledged: Mapping[bytes, Any]) -> None:
        if entry.kind == entries.BUILDING:
            old = self._pipeline.building
            results = self._pipeline.change(Building.model_validate_json(entry.payload))
            self._recorder.add(results, old)
            self._recorder.announce_building(self._pipeline.building)
        elif entry.kind == entries.RESET_BASELINE:
            self._record(self._pipeline.reset_baseline())
        elif entry.kind == entries.ACKNOWLEDGED:
            if alarm := acknowledged.get(entry.payload):
                self._recorder.announce_acknowledged(alarm)
        else:
            raise ValueError(f"work of the kind {entry.kind!r} is not known; upgrade Swayline")

    def _record(self, results: Results) -> None:
        self._recorder.add(results, self._pipeline.building)

    def _finish(self, results: Results, busy: bool = False) -> None:
        self._record(results)
        ledger, now, self._last_turn = self._journal.ledger, time.monotonic(), time.time()
        ledger.failing = False
        news = results.parameters or results.modes or self._pipeline.shaking != self._shaking
        if (
            results.alarms
            or results.events
            or self._must_save
            or ledger.samples >= self._save_due
            or self.unsaved >= _MOST_UNSAVED
        ):
            self.save()
        elif not busy or news or now >= self._status_due:
            self._write_status()

    def _write_status(self) -> None:
        self._status_due = time.monotonic() + random.uniform(*_STATUS_SECONDS)
        self._shaking = self._pipeline.shaking
        self._recorder.set_status(self._pipeline.status())
        spectra = self._pipeline.spectra
        if spectra is not self._spectra:
            self._spectra = spectra
            self._recorder.set_spectra(spectra, list(self._pipeline.building.columns))
        # The whole building's shapes come from the model, so they change with either.
        estimator = self._pipeline.estimator
        modes = estimator.modes
        rest_on = estimator, modes.sample, len(modes.modes), estimator.parameters.sample
        if rest_on != self._modes_rest_on:
            self._modes_rest_on = rest_on
            self._recorder.set_modes(self._pipeline.modes)


def _load(journal: Journal, state: State) -> Pipeline:
    if state:
        return Pipeline.resume(state)
    try:
        return Pipeline(Building.model_validate_json(journal.first_spec))
    except Exception:
        if journal.spec == journal.first_spec:
            raise
    # The correction waits in the inbox, behind packets that the first description cannot take.
    return Pipeline(Building.model_validate_json(journal.spec))
