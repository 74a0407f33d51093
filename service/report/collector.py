"""Gather what a report shows while the results pass by."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from estimators.arrays import Array
from estimators.design import review
from estimators.results import FLOOR_FIELDS, TOTAL_FIELDS, Spectra
from service.building import Building
from service.columns import column_numbers
from service.pipeline.results import Alarm, ParameterRow, Results
from service.report.page import render
from service.report.summaries import Envelope, Peaks

PLOTTED_FLOORS = 4
MOST_MODES = 10
MOST_PARAMETER_ROWS = 400
MOST_ALARMS = 100  # of each kind, so that a flood of one cannot hide another


class Report:
    def __init__(self, building: Building) -> None:
        self._building = building
        floors = building.structure.floors
        self._columns = {n: c.ravel() for n, c in column_numbers(building.table_width).items()}
        plotted = np.unique(np.ceil(floors * np.arange(1, PLOTTED_FLOORS + 1) / PLOTTED_FLOORS))
        self._signals: list[tuple[str, int]] = [(name, 0) for name in TOTAL_FIELDS]
        self._signals += [(name, int(floor) - 1) for name in FLOOR_FIELDS for floor in plotted]
        self._plotted = [self._columns[name][index] for name, index in self._signals]
        self._envelope = Envelope(len(self._signals), 1 / building.sample_rate)
        period = 1 / float(building.dynamics.frequencies[0])
        self._settling = max(period, 0.5, 16 / building.sample_rate)
        self._peaks = Peaks(building.table_width, self._settling)
        self._start: float | None = None
        self._end: float | None = None
        self._parameters: list[ParameterRow] = []
        self._rows_seen, self._stride = 0, 1
        self._turns: list[ParameterRow] = []  # where `converged` changed: never thinned away
        self._alarms: dict[str, Alarm] = {}
        self._raised: Counter[str] = Counter()

    def add(self, results: Results) -> None:
        for block in results.blocks:
            values, std = block.estimates.values, block.estimates.std
            self._start = float(block.time[0]) if self._start is None else self._start
            self._end = float(block.time[-1])
            self._peaks.add(block.time, values, std)
            self._envelope.add(block.time, values[:, self._plotted], std[:, self._plotted])
        for row in results.parameters:
            self._add_parameters(row)
        for alarm in results.alarms:
            self._raised[alarm.kind] += alarm.raised
            if self._raised[alarm.kind] <= MOST_ALARMS or alarm.id in self._alarms:
                self._alarms[alarm.id] = alarm

    def write(self, path: Path, status: Mapping[str, Any], spectra: Spectra | None) -> None:
        """`status` and `spectra` are the pipeline's, at the end of the record."""
        building, measures = self._building, self._peaks.measures()
        data = {
            "building": building.model_dump(mode="json"),
            "status": {**status, "warnings": review(building.setup, building.estimator)},
            "start": self._start,
            "end": self._end,
            "settling": self._settling,
            "peaks": {
                name: {measure: values[columns] for measure, values in measures.items()}
                for name, columns in self._columns.items()
            },
            "series": self._series(),
            "parameters": self._parameter_block(),
            "spectra": spectra and self._spectra(spectra),
            "alarms": [alarm.fields() for alarm in self._alarms.values()],
            "alarms_raised": self._raised.total(),
        }
        path.write_bytes(render(building.name or building.id, data))

    def _add_parameters(self, row: ParameterRow) -> None:
        """Keep rows at an even stride, and always the latest."""
        if not self._turns or self._turns[-1].parameters.converged != row.parameters.converged:
            self._turns.append(row)
        if (self._rows_seen - 1) % self._stride:
            self._parameters.pop()
        self._parameters.append(row)
        self._rows_seen += 1
        if len(self._parameters) > MOST_PARAMETER_ROWS:
            self._parameters, self._stride = [*self._parameters[:-1:2], row], 2 * self._stride

    def _series(self) -> list[dict[str, Any]]:
        time, values, std = self._envelope.points()
        return [
            {
                "field": name,
                "index": index,
                "block": {"time": time[i], name: _short(values[i]), f"{name}_std": _short(std[i])},
            }
            for i, (name, index) in enumerate(self._signals)
        ]

    def _parameter_block(self) -> dict[str, Any]:
        kept = sorted(dict.fromkeys(self._turns + self._parameters), key=lambda row: row.time)
        rows = [row.parameters.fields() for row in kept]
        block: dict[str, Any] = {
            "time": [row.time for row in kept],
            "converged": [row.parameters.converged for row in kept],
        }
        for name in rows[0] if rows else ():
            by_mode = name.startswith(("frequency", "damping_ratio"))
            values = [np.asarray(row[name]) for row in rows]
            block[name] = _short(np.array([v[:MOST_MODES] if by_mode else v for v in values]))
        return block

    def _spectra(self, spectra: Spectra) -> dict[str, Any]:
        return {
            "frequency": _short(spectra.frequency),
            "sensors": [sensor.name for sensor in self._building.sensors],
            "measured": _short(spectra.measured.T),
            "modelled": _short(spectra.modelled.T),
        }


def _short(values: Array) -> Array:
    """Seven digits are plenty for a plot, and halve the file."""
    return np.ascontiguousarray(values, dtype=np.float32)
