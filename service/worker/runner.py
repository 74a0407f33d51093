"""One building's turns at the processor: work in, writes for one commit out. No I/O."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

from estimators.results import Spectra
from service.building import Building
from service.packets import Packet
from service.pipeline import Pipeline
from service.pipeline.results import Results
from service.store import entries
from service.store.entries import Entry
from service.store.journal import Journal

TURN_SECONDS = 0.025
_TURN_VALUES = 250_000
# Describing a pipeline costs a fifth of a turn, so a busy worker does it only so often, and when
# there is news. A tick writes what a stream that stops has left unsaid.
_STATUS_SECONDS, _LATEST_STATUS_SECONDS = 4.0, 5.0


class Runner:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._pipeline = _load(journal)
        self._spectra: Spectra | None = None
        self._status_written, self._status_current = 0.0, False
        self.slow = False  # whether a single packet takes several turns' time
        self._write_status()

    @property
    def deadline(self) -> float | None:
        """The wall time at which `tick` is due, if no work comes first."""
        deadline = self._pipeline.deadline
        if self._status_current:
            return deadline
        return min(deadline or math.inf, self._status_written + _LATEST_STATUS_SECONDS)

    def turn(self, work: Sequence[Entry], acknowledged: Mapping[bytes, Any], crowded: bool) -> int:
        """Do as much of the work as a turn allows, and return how much that was."""
        began = time.thread_time()
        results, values, done = Results(), 0, 0
        for entry in work:
            if entry.kind == entries.PACKET:
                gained = self._pipeline.push(Packet.from_bytes(entry.payload), entry.arrived)
                values += sum(block.estimates.values.size for block in gained.blocks)
                results.extend(gained)
            else:
                self._record(results)
                results = Results()
                self._obey(entry, acknowledged)
                self._status_written = 0.0
            done += 1
            if values > _TURN_VALUES or time.thread_time() - began > TURN_SECONDS:
                break
        self._journal.consume(work[:done])
        self._finish(results, busy=crowded or done < len(work))
        self.slow = time.thread_time() - began > 4 * TURN_SECONDS
        return done

    def tick(self, now: float) -> None:
        self._finish(self._pipeline.tick(now), busy=False)

    def restart_filter(self) -> None:
        self._finish(self._pipeline.restart(), busy=False)

    def _obey(self, entry: Entry, acknowledged: Mapping[bytes, Any]) -> None:
        if entry.kind == entries.BUILDING:
            old = self._pipeline.building
            results = self._pipeline.change(Building.model_validate_json(entry.payload))
            self._journal.add(results, old)
            self._journal.announce_building(self._pipeline.building)
        elif entry.kind == entries.RESET_BASELINE:
            self._record(self._pipeline.reset_baseline())
        elif entry.kind == entries.ACKNOWLEDGED:
            if alarm := acknowledged.get(entry.payload):
                self._journal.announce_acknowledged(alarm)
        else:
            raise ValueError(f"work of the kind {entry.kind!r} is not known; upgrade Swayline")

    def _record(self, results: Results) -> None:
        self._journal.add(results, self._pipeline.building)

    def _finish(self, results: Results, busy: bool) -> None:
        self._record(results)
        self._journal.save_state(self._pipeline.save())
        self._journal.ledger.failing = False
        self._status_current = False
        recent = 0 <= time.time() - self._status_written < _STATUS_SECONDS
        if results.alarms or results.parameters or not (busy and recent):
            self._write_status()

    def _write_status(self) -> None:
        self._status_written, self._status_current = time.time(), True
        self._journal.set_status(self._pipeline.status())
        spectra = self._pipeline.spectra
        if spectra is not self._spectra:
            self._spectra = spectra
            self._journal.set_spectra(spectra, list(self._pipeline.building.columns))


def _load(journal: Journal) -> Pipeline:
    if state := journal.saved_state():
        return Pipeline.resume(state)
    try:
        return Pipeline(Building.model_validate_json(journal.first_spec))
    except Exception:
        if journal.spec == journal.first_spec:
            raise
    # The correction waits in the inbox, behind packets that the first description cannot take.
    return Pipeline(Building.model_validate_json(journal.spec))
