"""Turns what the watches find into alarms, and keeps those that are open."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimators import State
from estimators.arrays import Array
from estimators.state import branch, nest
from service.building import Building
from service.pipeline.motion import MotionWatch
from service.pipeline.results import Alarm, AlarmKind, Block, ParameterRow
from service.pipeline.schedule import allowed_silence
from service.pipeline.stiffness import StiffnessWatch

_YOUNG_BASELINE = 600.0  # seconds
_SILENT = "sensor-gateway"
_DIRECTIONS = {None: "", "x": " along x", "y": " along y", "rotation": " in torsion"}
_FAULTS = {
    "dead": "sends nothing",
    "stuck": "is stuck on one value",
    "clipping": "is clipping at the end of its range",
    "offset": "jumped to another offset",
    "spiking": "gives frequent spikes",
    "reversed": "points the wrong way and is being turned round; negate its scale",
    "unresponsive": "does not move with the building and is left out; check its cable and mount",
    "misscaled": "is far off the others in size and is left out; check its unit and scale",
    "suspect": "moves against another, so one may be reversed; stiffness alarms are held",
}


class Alarms:
    """Every method returns the alarms that it raised or cleared."""

    def __init__(self, building: Building, epoch: int = 0) -> None:
        self.open: dict[str, Alarm] = {}  # by kind and subject
        self.motion = MotionWatch(building)
        self.stiffness = StiffnessWatch(building.alarms.stiffness or 0.04, building.structure.axes)
        self.epoch = epoch  # changes of the building so far: one instant may see several alarms
        self._building = building
        self._baseline_from: float | None = None
        self._losses: dict[str, dict[str, Any]] = {}  # kept while that alarm is turned off

    @property
    def silent(self) -> bool:
        return _SILENT in self.open

    def configure(self, building: Building, time: float, faults: Sequence[str]) -> list[Alarm]:
        """Take new limits. A motion alarm whose limit rose clears after the usual hold."""
        self._building, limits = building, building.alarms
        self.epoch += 1
        self.motion.configure(building)
        self.stiffness.limit = limits.stiffness or self.stiffness.limit
        events = self._match_losses(time) + self.on_faults(faults, time)
        for subject, limit in enumerate(self.motion.limits):
            if limit is None:
                events += self._clear_motion(subject, time, self.motion.drop(subject))
        return events + (self.on_data(time) if limits.silence is None else [])

    def on_estimates(self, block: Block, first: int) -> list[Alarm]:
        events = []
        for row, subject, floor, value, raised, place in self.motion.scan(block.estimates, first):
            key, time = self._motion_key(subject), float(block.time[row])
            limit = self.motion.limits[subject]
            if not raised:
                events += self._clear_motion(subject, time, value)
                continue
            assert limit is not None
            details: dict[str, Any] = {"value": value, "limit": limit}
            remark = ""
            if place:
                details |= place._asdict()
                x, y = place.corner
                along = "mostly along" if key == "comfort" else "along"
                remark = f", {along} {place.direction} at the corner ({x:g}, {y:g}) m"
            remark += " (an uncertain estimate)" * (value < 2 * self.motion.peak_std(subject))
            if subject == block.estimates.floors:
                text = f"Floor {floor + 1} accelerates beyond the comfort limit of {limit:.3g} m/s²"
                text += remark
                events.append(self._raise(key, "comfort", time, text, floor=floor + 1, **details))
            else:
                text = f"Storey {floor + 1} drifts beyond its limit of {1e3 * limit:.3g} mm"
                text += remark
                events.append(self._raise(key, "drift", time, text, storey=floor + 1, **details))
        return events

    def on_parameters(self, row: ParameterRow) -> list[Alarm]:
        for change in self.stiffness.update(row.parameters):
            key = f"stiffness-{change.storey}" if change.storey else f"stiffness-mode{change.mode}"
            key += f"-{change.direction}" if change.direction else ""
            if change.raised:
                self._losses[key] = {"storey": change.storey, "mode": change.mode}
                self._losses[key] |= {"direction": change.direction, "value": float(change.loss)}
            else:
                self._losses.pop(key, None)
        if self._baseline_from is None and self.stiffness.baseline is not None:
            self._baseline_from = row.time
        return self._match_losses(row.time)

    def on_bad_samples(self, time: float) -> list[Alarm]:
        """Recent samples have proved wrong. A baseline that may rest on them is learned again."""
        young = self._baseline_from is not None and time - self._baseline_from < _YOUNG_BASELINE
        return self.reset_baseline(time) if young else []

    def reset_baseline(self, time: float) -> list[Alarm]:
        self.stiffness.reset()
        self._losses, self._baseline_from = {}, None
        return self._match_losses(time)

    def take_stiffness(self, other: "Alarms") -> None:
        """Take over the baseline and the open stiffness alarms."""
        self.stiffness, self._losses = other.stiffness, other._losses
        self._baseline_from = other._baseline_from
        self.open |= {key: other.open.pop(key) for key in self._losses if key in other.open}

    def on_faults(self, faults: Sequence[str], time: float) -> list[Alarm]:
        """`faults` has "ok" or the fault for each sensor."""
        events = []
        for number, (sensor, fault) in enumerate(zip(self._building.sensors, faults, strict=True)):
            key, wanted = f"sensor-{number + 1}", fault != "ok" and self._building.alarms.sensors
            if key in self.open and not (wanted and self.open[key].fault == fault):
                events += self._clear(key, time)
            if wanted and key not in self.open:
                text = f"Sensor {sensor.name} {_FAULTS[fault]}"
                events.append(
                    self._raise(key, "sensor", time, text, sensor=sensor.name, fault=fault)
                )
        return events

    def on_silence(self, time: float, period: float | None = None) -> list[Alarm]:
        limit = round(allowed_silence(self._building.alarms.silence or 0, period), 3)
        text = f"No new samples have arrived for {limit:g} s"
        text += f", though a record is due every {period / 60:.4g} minutes" if period else ""
        return [
            self._raise(_SILENT, "sensor", time, text, fault="silent", value=limit, limit=limit)
        ]

    def on_data(self, time: float) -> list[Alarm]:
        return self._clear(_SILENT, time)

    def clear_all(self, time: float) -> list[Alarm]:
        events = []
        for subject in range(self._building.structure.floors + 1):
            events += self._clear_motion(subject, time, self.motion.drop(subject))
        return events + [alarm for key in list(self.open) for alarm in self._clear(key, time)]

    def save(self) -> tuple[dict[str, Any], State]:
        description = {
            "open": self.open,
            "losses": self._losses,
            "baseline_from": self._baseline_from,
            "epoch": self.epoch,
            "frequency": self.motion.frequency,
            "blind": self.motion.blind,
        }
        arrays = {"motion": self.motion.table.copy(), **nest("stiffness", self.stiffness.save())}
        return description, arrays

    def restore(self, saved: dict[str, Any], state: Mapping[str, Array]) -> None:
        self.open = {key: Alarm(**fields) for key, fields in saved["open"].items()}
        for key, alarm in self.open.items():
            if alarm.kind == "stiffness" and alarm.storey and not alarm.storeys:  # from 0.2.0
                self.open[key] = replace(alarm, storeys=[alarm.storey] * 2)
        self._losses, self.epoch = saved["losses"], saved["epoch"]
        self._baseline_from = saved["baseline_from"]
        motion = self.motion
        motion.table = np.array(state["motion"])
        motion.frequency, motion.blind = saved["frequency"], saved["blind"]
        self.stiffness.restore(branch("stiffness", state))

    def _motion_key(self, subject: int) -> str:
        return "comfort" if subject == self._building.structure.floors else f"drift-{subject + 1}"

    def _match_losses(self, time: float) -> list[Alarm]:
        limit = self._building.alarms.stiffness
        wanted = self._losses if limit else {}
        ended = [
            k for k, alarm in self.open.items() if alarm.kind == "stiffness" and k not in wanted
        ]
        events = [alarm for key in ended for alarm in self._clear(key, time)]
        for key, loss in wanted.items():
            if key not in self.open:
                where = f"Storey {loss['storey']}" if loss["storey"] else f"Mode {loss['mode']}"
                text = f"{where} has lost about {loss['value']:.0%} of its stiffness"
                text += _DIRECTIONS[loss.get("direction")]
                details = {"limit": limit, "storeys": loss["storey"] and [loss["storey"]] * 2}
                events.append(self._raise(key, "stiffness", time, text, **details, **loss))
        return events

    def _raise(self, key: str, kind: AlarmKind, time: float, text: str, **details: Any) -> Alarm:
        # Made of what the samples decide, so that packet sizes and restarts cannot change it.
        parts = [key, details.get("fault"), f"{time * 1e6:.0f}", self.epoch]
        identity = "-".join(str(part) for part in parts if part)
        self.open[key] = Alarm(identity, kind, time, text, **details)
        return self.open[key]

    def _clear_motion(self, subject: int, time: float, peak: float) -> list[Alarm]:
        std = self.motion.peak_std(subject)
        return self._clear(self._motion_key(subject), time, peak=peak, peak_std=std)

    def _clear(self, key: str, time: float, **details: Any) -> list[Alarm]:
        alarm = self.open.pop(key, None)
        return [replace(alarm, cleared=max(time, alarm.time), **details)] if alarm else []
