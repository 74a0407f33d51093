"""Sorts a pipeline's results into the files of a replay."""

import json
from pathlib import Path
from typing import Any, Literal

import numpy as np

from service.pipeline import Alarm, ParameterRow, Results, Statistics
from service.replay.tables import CsvTable, NpzTable, Table

Format = Literal["csv", "npz"]
SUMMARY_VERSION = 1


class Outputs:
    def __init__(self, folder: Path, form: Format) -> None:
        writer = CsvTable if form == "csv" else NpzTable
        self._folder = folder
        self._tables: dict[str, Table] = {
            name: writer(folder / f"{name}.{form}")
            for name in ("estimates", "parameters", "statistics")
        }
        self._alarms: dict[str, Alarm] = {}
        self.rows = 0

    def add(self, results: Results) -> None:
        for block in results.blocks:
            self._tables["estimates"].append(block.fields())
            self.rows += len(block)
        self._add_rows("parameters", results.parameters)
        self._add_rows("statistics", results.statistics)
        self._alarms |= {alarm.id: alarm for alarm in results.alarms}

    def close(self, building_id: str, status: dict[str, Any]) -> dict[str, Any]:
        """Complete the files, and return the summary."""
        for table in self._tables.values():
            table.close()
        alarms = sorted(self._alarms.values(), key=lambda alarm: (alarm.time, alarm.id))
        summary = {"version": SUMMARY_VERSION, "building": building_id, "rows": self.rows, **status}
        summary["alarms"] = [alarm.fields() for alarm in alarms]
        text = json.dumps(summary, indent=2, allow_nan=False)
        (self._folder / "summary.json").write_text(text + "\n")
        return summary

    def _add_rows(self, table: str, items: list[ParameterRow] | list[Statistics]) -> None:
        if rows := [item.fields() for item in items]:
            self._tables[table].append(
                {key: np.array([row[key] for row in rows]) for key in rows[0]}
            )
