"""Both routes to a stiffness alarm, and which of their losses are one and the same.

The tracked modes watch every building. Where the model fits, its storeys show a sudden loss
sooner.
"""

from collections.abc import Collection, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from estimators import State
from estimators.arrays import Array
from estimators.damage import Comparison, Loss
from estimators.damage.conditions import DAY
from estimators.damage.frequencies import weather_change
from estimators.damage.losses import overlaps
from estimators.damage.monitor import DamageMonitor
from estimators.modes import Modes
from estimators.state import branch, nest
from service.building import Building
from service.pipeline.results import ParameterRow
from service.pipeline.stiffness import StiffnessWatch

Details = dict[str, Any]  # the fields of an alarm
_YOUNG_BASELINE = 600.0  # seconds
_TRACKED = "stiffness-tracked"
_DIRECTIONS = {None: "", "x": " along x", "y": " along y", "rotation": " in torsion"}


class DamageWatch:
    def __init__(self, building: Building) -> None:
        limit = building.alarms.stiffness or 0.04
        self.rows = StiffnessWatch(limit, building.structure.axes)
        self.monitor = DamageMonitor(building.setup, limit)
        self.losses: dict[str, Details] = {}  # oldest first; kept while that alarm is turned off
        self.rows_from: float | None = None  # when the rows gave a baseline
        self.rows_shaken = False  # within a day of shaking
        self.started: float | None = None  # the first sample since the start or a reset
        self.configure(building)

    def configure(self, building: Building) -> None:
        self.rows.limit = self.monitor.losses.limit = building.alarms.stiffness or self.rows.limit
        quantities = [channel.quantity for channel in building.environment]
        self._channels = {
            name: quantities.index(name)
            for name in ("temperature", "humidity")
            if name in quantities
        }

    def reset(self, time: float) -> None:
        self.rows.reset()
        self.monitor.reset()
        self.losses, self.rows_from, self.rows_shaken = {}, None, False
        self.started = None if self.started is None else time

    def is_young(self, time: float) -> bool:
        """Whether all that has been learned may rest on the latest samples."""
        times = [t for t in (self.rows_from, self.monitor.clock.since) if t is not None]
        return time - min(times, default=time) < _YOUNG_BASELINE

    def on_readings(self, time: Array, readings: Array) -> None:
        """`readings` is (rows, environment channels), with NaN between readings."""
        for quantity, column in self._channels.items():
            if (rows := np.flatnonzero(np.isfinite(readings[:, column]))).size:
                self.monitor.read(quantity, time[rows], readings[rows, column])

    def on_parameters(self, row: ParameterRow) -> None:
        monitor = self.monitor
        watching, shaken = monitor.clock.since is not None, monitor.since_shaking(row.time) < DAY
        # The rows know nothing of healing.
        if monitor.settling(row.time) or (shaken and watching):
            return
        weather = 0.0 if self.rows_from is None else weather_change(row.time - self.rows_from)
        for change in self.rows.update(row.parameters, weather, name_modes=not watching):
            key = f"stiffness-{change.storey}" if change.storey else f"stiffness-mode{change.mode}"
            key += f"-{change.direction}" if change.direction else ""
            if change.raised:
                self.losses[key] = {"storey": change.storey, "mode": change.mode}
                self.losses[key] |= {"direction": change.direction, "value": float(change.loss)}
                self.losses[key]["value_std"] = change.loss_std
            else:
                self.losses.pop(key, None)
        if self.rows.baseline is None:
            self.rows_from = None
        elif self.rows_from is None:
            self.rows_from, self.rows_shaken = row.time, shaken

    def on_modes(self, time: float, modes: Modes) -> Comparison | None:
        comparison = self.monitor.update(time, modes)
        found = {f"{_TRACKED}{n}": _details(loss) for n, loss in self.monitor.losses.open.items()}
        kept = {k: v for k, v in self.losses.items() if k in found or not k.startswith(_TRACKED)}
        self.losses = kept | found
        return comparison

    def distinct(self, announced: Collection[str]) -> dict[str, Details]:
        """The losses that deserve an alarm: those that have one, and any that are somewhere new."""
        found: dict[str, Details] = {}
        earlier: list[Details] = []
        for key, loss in self.losses.items():
            loss = {"storeys": loss["storey"] and [loss["storey"]] * 2} | loss
            # The first that the tracked modes find is the whole change, wherever the rows put it.
            first = key == next((k for k in self.losses if k.startswith(_TRACKED)), None)
            if key in announced or not any(first or _same(loss, other) for other in earlier):
                found[key] = loss
            elif not key.startswith(_TRACKED):
                for other, lead in found.items():
                    if (
                        other not in announced
                        and lead["storeys"]
                        and loss["storeys"]
                        and _same(loss, lead)
                    ):
                        ends = lead["storeys"] + loss["storeys"]
                        lead["storeys"] = [min(ends), max(ends)]
                        lead["storey"] = lead["storey"] if len(set(ends)) == 1 else None
            earlier.append(loss)
        return found

    def save(self) -> tuple[dict[str, Any], State]:
        described = {"losses": self.losses, "baseline_from": self.rows_from}
        more = {"baseline_shaken": self.rows_shaken, "started": self.started}
        arrays = nest("stiffness", self.rows.save()) | self.monitor.save("damage/")
        return described | more, arrays

    def restore(self, saved: dict[str, Any], state: Mapping[str, Array]) -> None:
        self.losses, self.rows_from = saved["losses"], saved["baseline_from"]
        self.rows_shaken, self.started = saved.get("baseline_shaken", False), saved.get("started")
        self.rows.restore(branch("stiffness", state))
        if learned := branch("damage", state):  # 0.2.0 had none
            self.monitor.restore(learned)


def message(loss: Details) -> str:
    size = f"about {loss['value']:.0%}"
    if loss.get("value_std"):
        size += f" (± {max(1.96 * loss['value_std'], 0.01):.0%})"
    direction = _DIRECTIONS[loss.get("direction")]
    if loss["storeys"] and not loss["storey"]:
        low, high = loss["storeys"]
        return (
            f"One or more of storeys {low} to {high} have lost {size} of their stiffness{direction}"
        )
    where = f"Storey {loss['storey']}" if loss["storey"] else f"Mode {loss['mode']}"
    return f"{where} has lost {size} of its stiffness{direction}"


def _details(loss: Loss) -> Details:
    low, high = loss.storeys
    return {
        "storey": low if low == high else None,
        "storeys": loss.storeys,
        "direction": loss.direction,
        "value": loss.size,
        "value_std": loss.size_std,
        "evidence": asdict(loss.evidence),
    }


def _same(first: Details, second: Details) -> bool:
    if not (first["storeys"] and second["storeys"]):
        return True
    return overlaps(
        first["storeys"], first.get("direction"), second["storeys"], second.get("direction")
    )
