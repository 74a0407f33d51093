"""Sorts a pipeline's results into the files of a replay."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from estimators.derived import derive
from estimators.modes import Modes
from service.building import Building
from service.pipeline import Alarm, ModeRow, ParameterRow, Results, Statistics
from service.replay.events import event_table
from service.replay.tables import CsvTable, NpzTable, Table
from service.report.page import render_event

Format = Literal["csv", "npz"]
SUMMARY_VERSION = 1


class Outputs:
    def __init__(
        self,
        folder: Path,
        form: Format,
        building: Building | None = None,
        derived: Sequence[str] = (),
    ) -> None:
        """The tables of modes and events, and the `derived` estimates, need the building."""
        writer = CsvTable if form == "csv" else NpzTable
        self._folder = folder
        self._tables: dict[str, Table] = {
            name: writer(folder / f"{name}.{form}")
            for name in ("estimates", "parameters", "statistics", "modes", "events")
        }
        self._building, self._derived = building, derived
        if building is not None:  # its columns, even if no mode is found
            self._tables["modes"].append(ModeRow(0, Modes(0), list(building.columns)).table())
        self._alarms: dict[str, Alarm] = {}
        self._events: dict[str, dict[str, Any]] = {}
        self.rows = 0

    def add(self, results: Results) -> None:
        for block in results.blocks:
            fields = block.fields()
            if self._building is not None and self._derived:
                fields |= derive(block.estimates, self._building.massing, self._derived)
            self._tables["estimates"].append(fields)
            self.rows += len(block)
        self._add_rows("parameters", results.parameters)
        self._add_rows("statistics", results.statistics)
        for row in results.modes:
            self._tables["modes"].append(row.table())
        self._alarms |= {alarm.id: alarm for alarm in results.alarms}
        self._events |= {row.report["id"]: row.report for row in results.events}

    def close(
        self, building_id: str, status: dict[str, Any], modes: ModeRow | None = None
    ) -> dict[str, Any]:
        """Complete the files, and return the summary."""
        events = list(self._events.values())
        if self._building is not None:
            self._tables["events"].append(event_table(self._building, events))
            for event in events:
                page = render_event(self._building.model_dump(mode="json"), event)
                (self._folder / f"{event['id']}.html").write_bytes(page)
        for table in self._tables.values():
            table.close()
        alarms = sorted(self._alarms.values(), key=lambda alarm: (alarm.time, alarm.id))
        summary = {"version": SUMMARY_VERSION, "building": building_id, "rows": self.rows, **status}
        latest = modes.fields() if modes else {}
        summary |= {name: latest.get(name, []) for name in ("modes", "harmonics")}
        summary["alarms"] = [alarm.fields() for alarm in alarms]
        summary["events"] = events
        text = json.dumps(summary, indent=2, allow_nan=False)
        (self._folder / "summary.json").write_text(text + "\n")
        return summary

    def _add_rows(self, table: str, items: list[ParameterRow] | list[Statistics]) -> None:
        if rows := [item.fields() for item in items]:
            self._tables[table].append(
                {key: np.array([row[key] for row in rows]) for key in rows[0]}
            )
