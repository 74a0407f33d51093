"""Turning what the pipeline gives into the writes of a commit."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import orjson

from estimators.results import Spectra
from service.building import Building
from service.notify.messages import Notice, event_text, page_of
from service.pipeline.results import Alarm, ModeRow, ParameterRow, Results
from service.runtime.settings import Settings
from service.store import entries, retention
from service.store.captures import Captures
from service.store.codec import pack, to_json
from service.store.destinations import NOTICE
from service.store.events import EventLog
from service.store.filters import FilterWriter
from service.store.ledger import Ledger
from service.store.modes import pack_modes
from service.store.results import ResultStream
from service.store.samples import pack_samples
from service.store.writes import Writes


class Recorder:
    def __init__(
        self,
        building_id: str,
        record: Mapping[bytes, bytes],
        ledger: Ledger,
        results: ResultStream,
        writes: Writes,
        settings: Settings,
        archiving: Callable[[], bool],
    ) -> None:
        """While `archiving`, what is kept for long leaves Redis only by moving to the archive."""
        self._archiving = archiving
        self._id, self._ledger, self._settings = building_id, ledger, settings
        self._results, self._writes, self._keys = results, writes, writes.keys
        self._open: dict[str, dict[str, Any]] = orjson.loads(record.get(b"open", b"{}"))
        self._events = EventLog(record, self._keys, settings, writes.add)
        self._captures = Captures(ledger, results, writes)
        self._filters = FilterWriter(ledger, results, writes)
        self._retained: tuple[Building | None, float] = None, 0.0  # and its full-rate seconds
        self._massing: tuple[Building | None, str] = None, ""  # and its name in the store

    def notify_event(
        self, building: Building, moment: float, title: str, text: str, page: str | None = None
    ) -> None:
        """Tell people of an earthquake. `page` is its place on the dashboard, from the `#` on."""
        name = building.name or self._id
        self._notify(Notice("event", name, title, text, moment, page or page_of(self._id)))

    def sweep(self) -> None:
        self._filters.sweep()

    def set_status(self, status: dict[str, Any]) -> None:
        self._writes.fields["status"] = to_json(status)

    def set_spectra(self, spectra: Spectra | None, sensors: list[str]) -> None:
        self._writes.fields["spectra"] = b""
        if spectra is not None:
            names = ("frequency", "measured", "modelled")
            arrays = {name: getattr(spectra, name).T.astype(np.float32) for name in names}
            self._writes.fields["spectra"] = pack(sensors, arrays)

    def set_modes(self, row: ModeRow | None) -> None:
        self._writes.fields["modes"] = b"" if row is None else to_json(row.fields())
        diagram = None if row is None else row.stabilisation()
        self._writes.fields["stabilisation"] = (
            pack(diagram.pop("time"), diagram) if diagram else b""
        )

    def announce_building(self, building: Building) -> None:
        self._results.publish(entries.BUILDING, b"{}")
        self._trim(building)  # now: while Redis is full, no packet comes to do it

    def announce_acknowledged(self, alarm: dict[str, Any]) -> None:
        self._results.publish(entries.ALARM, to_json({"event": "acknowledged", **alarm}))

    def add(self, results: Results, building: Building) -> None:
        dtype = retention.stored_type(self._settings)
        massing = self._store_massing(building) if results.blocks else None
        form = building.channel_names, dtype, massing, self._filters.name_of
        for payload, latest in pack_samples(results, *form):
            self._results.publish(entries.SAMPLES, payload, latest)
        for row in results.parameters:
            self._add_parameters(row)
        for modes in results.modes:
            self._add_modes(modes)
        for window in results.statistics:
            facts = [window.start, window.end, window.samples]
            payload = pack(facts, {"table": window.table.astype(np.float32)})
            self._keep(self._keys.statistics, window.start, payload, self._long_term)
        if results.blocks:
            self._ledger.samples += sum(len(block) for block in results.blocks)
            self._ledger.last_sample = float(results.blocks[-1].time[-1])
        for earthquake in results.events:
            self._results.publish(entries.EVENT, to_json(earthquake.report))
            self._events.add(earthquake, building, trim=not self._archiving())
            self._notify_if_changed(earthquake.report, building)
        for alarm in results.alarms:
            self._add_alarm(alarm, building)
        if results and self._ledger.captures:
            self._captures.copy()
        if results:
            self._trim(building)

    def _add_parameters(self, row: ParameterRow) -> None:
        payload = self._writes.fields["parameters"] = entries.pack_parameters(row)
        self._results.publish(entries.PARAMETERS, payload)
        places = self._keys.parameters, self._keys.trend, self._ledger.trend_step
        self._ledger.trend_step = self._keep_row(row.time, payload, *places)

    def _add_modes(self, row: ModeRow) -> None:
        self._results.publish(entries.MODES, to_json(row.fields()))
        places = self._keys.modes, self._keys.mode_trend, self._ledger.mode_trend_step
        self._ledger.mode_trend_step = self._keep_row(row.time, pack_modes(row), *places)

    def _keep_row(
        self, moment: float, row: bytes, recent: str, trend: str, last: int | None
    ) -> int:
        """The trend gets the first row of each step. Returns this row's step, the next `last`."""
        self._keep(recent, moment, row, retention.EVERY_PARAMETER_SECONDS)
        step = math.floor(moment / retention.TREND_STEP_SECONDS)
        if step != last:
            self._keep(trend, moment, row, self._long_term)
        return step

    def _store_massing(self, building: Building) -> str:
        """Samples name the masses that they were estimated with, which a change may replace."""
        if self._massing[0] is not building:
            name, payload = entries.pack_massing(building.massing)
            self._writes.add("HSETNX", self._keys.massings, name, payload)
            self._massing = building, name
        return self._massing[1]

    def _add_alarm(self, alarm: Alarm, building: Building) -> None:
        keys, fields = self._keys, {**alarm.fields(), "open": alarm.raised}
        event = "raised" if alarm.raised else "cleared"
        self._results.publish(entries.ALARM, to_json({"event": event, **fields}))
        self._writes.add("HSET", keys.alarms, alarm.id, to_json(fields))
        self._writes.add("ZADD", keys.alarm_order, "NX", self._results.head.sequence, alarm.id)
        hashes = (self._writes.number(keys.alarms), self._writes.number(keys.acknowledgements))
        self._writes.add("PRUNE", keys.alarm_order, retention.MOST_ALARMS, *hashes)
        if self._settings.webhook_url:
            body = to_json({"building": self._id, "event": event, "alarm": fields})
            self._writes.add(
                "XADD", keys.outbox, "MAXLEN", retention.MOST_DELIVERIES, "*", "body", body
            )
        title = f"{alarm.kind.capitalize()} alarm" + ("" if alarm.raised else " cleared")
        moment = alarm.time if alarm.cleared is None else alarm.cleared
        name, page = building.name or self._id, page_of(self._id)
        self._notify(Notice(alarm.kind, name, title, alarm.message, moment, page, not alarm.raised))
        if alarm.raised:
            self._open[alarm.id] = fields
            self._captures.plan(alarm.time, retention.affordable_seconds(building, self._settings))
            if not self._archiving():
                self._captures.trim()
        else:
            self._open.pop(alarm.id, None)
        self._writes.fields["open"] = to_json(self._open)

    def _notify_if_changed(self, report: dict[str, Any], building: Building) -> None:
        """A report is revised many times, and most revisions change nothing that a message says."""
        told, text = self._ledger.event_told, event_text(report)
        if told != [report["id"], text]:
            title = "Earthquake, revised" if told and told[0] == report["id"] else "Earthquake"
            page = f"{page_of(self._id)}/events/{report['id']}"
            self.notify_event(building, report["start"], title, text, page)
            self._ledger.event_told = [report["id"], text]

    def _notify(self, notice: Notice) -> None:
        """The stream exists only while the building has a destination."""
        options = ("NOMKSTREAM", "MAXLEN", retention.MOST_DELIVERIES)
        self._writes.add("XADD", self._keys.notices, *options, "*", NOTICE, to_json(notice))

    @property
    def _long_term(self) -> float | None:
        return None if self._archiving() else retention.LONG_TERM_SECONDS

    def _keep(self, key: str, moment: float, payload: bytes, seconds: float | None) -> None:
        self._writes.add("ZADD", key, float(moment), payload)
        if seconds is not None:
            self._writes.add("ZREMRANGEBYSCORE", key, "-inf", float(moment - seconds))

    def _trim(self, building: Building) -> None:
        if self._retained[0] is not building:
            seconds = retention.full_rate_seconds(building, self._settings)
            if seconds < self._retained[1]:  # the cure for a full Redis, so it cannot wait
                self._results.end_grace()
            self._retained = building, seconds
        self._results.trim((self._ledger.last_sample or 0) - self._retained[1])
