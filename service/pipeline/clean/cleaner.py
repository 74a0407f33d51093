"""The cleaning stage: SI frames in; frames with bad samples masked and offsets removed out."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from estimators import State
from estimators.arrays import Array
from service.building import Building
from service.pipeline.clean.layout import (
    BUSY,
    CHANNEL,
    CHANNEL_FIELDS,
    CLIPPED_MARK,
    SCENE,
    SENSOR,
    STATUSES,
    TIMING,
)
from service.pipeline.clean.polarity import Polarity
from service.pipeline.clean.screen import screen

_KNOWN_FREQUENCY = 0.1  # relative std; the bands of the vote are about an octave wide
_TALLIES = ("samples", "missing", "spikes", "clipped", "stuck", "offset_steps")
_REPORTED = np.array([CHANNEL_FIELDS.index(name) for name in (*_TALLIES, "count", "offset")])


class Cleaner:
    def __init__(self, building: Building, *, keeps_offsets: bool) -> None:
        self._keeps_offsets = keeps_offsets
        self.polarity = Polarity(building.setup)
        self._scene = np.zeros(1, SCENE)
        self._row = self._scene["row"]  # a view, far quicker to read than the record
        self._channels = np.zeros(len(building.sensors), CHANNEL)
        self._table = self._channels.view(np.float64).reshape(len(building.sensors), -1)
        self._calm = np.empty(0)  # the fields that seldom change, as last saved
        self._channels["resolution"] = np.inf
        for name in ("previous", "rest", "last_flat", "upper_rail", "lower_rail"):
            self._channels[name] = np.nan
        self.configure(building)

    def configure(self, building: Building) -> None:
        rate, stream = building.sample_rate, building.stream
        # An outline's period is a guess, and the checks are safe with one that is too long.
        period = (2 if building.structure.type == "outline" else 1) / building.dynamics.frequencies[
            0
        ]

        def samples(seconds: float, least: int = 16) -> int:
            return max(math.ceil(seconds * rate), least)

        dead = samples(stream.dead_after, 5)
        timing = {
            "period": samples(max(period, 0.5)),
            "memory": samples(max(5 * period, 4), 200),
            "dead": dead,
            "blank": dead + samples(stream.max_gap),
            "stuck": samples(max(period, 2)),
            "linger": samples(60),
            "window": samples(max(4 * period, 4), 64),
            "offset_memory": samples(max(100 * period, 120), 2000),
            "keeps_offsets": self._keeps_offsets,
        }
        self._timing = np.array([tuple(timing[name] for name in TIMING.names or ())], TIMING)
        # Displacement under wind is mostly slower than the first mode; so is an earthquake.
        reach = {"acceleration": max(4, 0.7 * period), "velocity": max(4, 3 * period)}
        self._sensors = np.array(
            [
                (
                    s.quantity in reach,
                    s.floor == 0,
                    s.noise or 0,
                    # Scaling may round a sample at the end inward.
                    CLIPPED_MARK if sent.response else sent.full_scale * (1 - 1e-9),
                    rate * reach.get(s.quantity, 0),
                )
                for s, sent in zip(building.setup.sensors, building.sensors, strict=True)
            ],
            SENSOR,
        )
        # Whole seconds, so that a round seldom ends inside a packet.
        self.round = samples(math.ceil(max(5 * period, 2)), 32)

    @property
    def round_left(self) -> int:
        """Rows until `end_round` is due. `clean` takes no more than that."""
        return self.round - int(self._row.item()) % self.round

    @property
    def jolted(self) -> bool:
        """Whether the last row began the removal of an offset that the estimator had been given."""
        return bool(self._scene["jolted"][0] + 1 == self._scene["row"][0] > 1)

    def clean(self, values: Array) -> tuple[Array, bool]:
        """Returns the rows done, and whether it stopped there for a new fault or a jolt."""
        out = np.empty_like(values)
        row = screen(values, out, self._channels, self._sensors, self._timing, self._scene)
        out = out if row < 0 else out[: row + 1]
        self.polarity.correct(out)
        return out, row >= 0

    def end_round(self, frequency: float, frequency_std: float = 0.0) -> bool:
        """Compare the sensors near the first frequency. Returns whether one proved to mislead."""
        channels = self._channels
        left = (channels["offset"] - channels["removed"]) * self._keeps_offsets
        still = np.maximum(channels["usual_repeats"], channels["repeats"])
        least = np.where(still < self._timing["period"] / 2, 2 * channels["resolution"], np.inf)
        known = frequency_std < _KNOWN_FREQUENCY * frequency
        misled, implied = self.polarity.judge(self.round, frequency, left, least, known)
        channels["expected"] = np.where(implied > 5 * self._sensors["noise"], implied, 0)
        return misled

    def note_resolution(self, resolution: Array) -> None:
        """Take the smallest changes that resampled channels had as they came; inf for the rest."""
        channels = self._channels
        channels["raw_resolution"] = np.where(np.isfinite(resolution), resolution, 0)
        channels["resolution"] = np.maximum(channels["resolution"], channels["raw_resolution"])

    def interrupt(self, *, outage: bool) -> None:
        """The next samples do not continue the last ones."""
        if outage:
            self._channels["after_outage"] = 1
            for name in ("trial_count", "trial_sum", "trial_squares"):
                self._channels[name] = 0
        self._channels["unused"] += self._timing["memory"]
        self._channels["doubts"] = 0

    def faults(self, field: str = "fault") -> list[str]:
        """For each sensor, "ok" or what is wrong with it."""
        names = [STATUSES[int(code)] for code in self._channels[field].tolist()]
        for column, name in self.polarity.findings.items():
            if names[column] not in ("dead", "stuck"):
                names[column] = name
        return names

    def report(self) -> list[dict[str, Any]]:
        """Each sensor's status and tallies, ready for JSON."""
        rows = self._table[:, _REPORTED].tolist()
        turned = self.polarity.reversed.tolist()
        return [
            {
                "status": "waiting" if status == "ok" and not row[0] else status,
                "samples": int(row[0]),
                "missing": int(row[1]),
                "spikes": int(row[2]),
                "clipped": int(row[3]),
                "stuck": int(row[4]),
                "offset_steps": int(row[5]),
                "offset": row[7] if row[6] else None,
                "reversed": flipped,
            }
            for status, row, flipped in zip(self.faults("status"), rows, turned, strict=True)
        ]

    def save(self) -> State:
        table = self._table
        if (calm := table[:, BUSY:].tobytes()) != self._calm.tobytes():
            self._calm = np.frombuffer(calm)
        return {
            "channels": np.frombuffer(self._scene.tobytes() + table[:, :BUSY].tobytes()),
            "faults": self._calm,
            **self.polarity.save(),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        scene, busy = np.split(np.array(state["channels"], np.float64), [SCENE.itemsize // 8])
        self._scene[:], self._calm = scene.view(SCENE), state["faults"]
        self._table[:, :BUSY] = busy.reshape(len(self._table), -1)
        calm = self._calm.reshape(len(self._table), -1)
        self._table[:, BUSY:] = 0
        self._table[:, BUSY : BUSY + calm.shape[1]] = calm
        self.polarity.restore(state)
