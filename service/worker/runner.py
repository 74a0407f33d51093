"""One building's turns at the processor: work in, writes for one commit out. No I/O."""

import math
import random
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
_SLOW = 4 * TURN_SECONDS
# Saving and describing a pipeline cost as much as a packet does. So a busy worker does both only
# when there is news, and every few seconds, drawn at random to keep buildings out of step. Between
# those it stores the packets. A tick writes what a stream that stops has left unsaid.
_SAVE_SECONDS, _LATEST_SAVE_SECONDS = (3.0, 5.0), 5.0
_MOST_TAKEN = 64  # packets between saves
_TAKEN_BYTES = 1 << 15  # in one turn; more would cost as much to store as the arrays


class Runner:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._pipeline = _load(journal)
        self._spectra: Spectra | None = None
        self._modes_rest_on: tuple[object, ...] = ()
        self._saved_at = self._save_due = 0.0
        self.slow = False  # whether a single packet takes several turns' time
        if journal.taken:
            self._take_again()
        else:
            self._write_status()

    @property
    def deadline(self) -> float | None:
        """The wall time at which `tick` is due, if no work comes first."""
        deadline = self._pipeline.deadline
        if not self._journal.taken:
            return deadline
        return min(deadline or math.inf, self._saved_at + _LATEST_SAVE_SECONDS)

    def turn(self, work: Sequence[Entry], acknowledged: Mapping[bytes, Any], crowded: bool) -> int:
        """Do as much of the work as a turn allows, and return how much that was."""
        began, used = time.monotonic(), time.thread_time()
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
                self._save_due = 0.0
            done += 1
            if values > _TURN_VALUES or time.monotonic() - began > TURN_SECONDS:
                break
        self._journal.consume(work[:done])
        busy = crowded or done < len(work)
        self._finish(results, work[:done] if busy else ())
        # The processor's clock is a system call, at which a busy machine tends to switch tasks.
        self.slow = time.monotonic() - began > _SLOW and time.thread_time() - used > _SLOW
        return done

    def tick(self, now: float) -> None:
        self._finish(self._pipeline.tick(now))

    def restart_filter(self) -> None:
        self._finish(self._pipeline.restart())

    def save(self) -> None:
        self._journal.save_state(self._pipeline.save())
        self._write_status()

    def _take_again(self) -> None:
        """Bring the pipeline to where the last commit left it.

        The estimates are stored already. These packets gave no news, or the arrays would have been
        saved; but under another release they may, and an alarm must not be lost.
        """
        for packet, arrived in self._journal.taken:
            results = self._pipeline.push(Packet.from_bytes(packet), arrived)
            self._record(replace(results, blocks=[], frames=[]))
        self.save()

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

    def _finish(self, results: Results, packets: Sequence[Entry] = ()) -> None:
        """`packets` gave the results, and may be stored in place of the arrays."""
        self._record(results)
        self._journal.ledger.failing = False
        if (
            0 < len(packets) <= _MOST_TAKEN - len(self._journal.taken)
            and sum([len(entry.payload) for entry in packets]) <= _TAKEN_BYTES
            and self._saved_at <= time.time() < self._save_due
            and not replace(results, blocks=[], frames=[])
        ):
            self._journal.save_packets(packets)
        else:
            self.save()

    def _write_status(self) -> None:
        self._saved_at = time.time()
        self._save_due = self._saved_at + random.uniform(*_SAVE_SECONDS)
        self._journal.set_status(self._pipeline.status())
        spectra = self._pipeline.spectra
        if spectra is not self._spectra:
            self._spectra = spectra
            self._journal.set_spectra(spectra, list(self._pipeline.building.columns))
        # The whole building's shapes come from the model, so they change with either.
        estimator = self._pipeline.estimator
        modes = estimator.modes
        rest_on = estimator, modes.sample, len(modes.modes), estimator.parameters.sample
        if rest_on != self._modes_rest_on:
            self._modes_rest_on = rest_on
            self._journal.set_modes(self._pipeline.modes)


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
