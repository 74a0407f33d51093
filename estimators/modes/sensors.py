"""What the tracker needs to know of the sensors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import Array
from estimators.spec import Setup

_ORDERS = {"displacement": 0, "drift": 0, "velocity": 1, "acceleration": 2}


@dataclass(frozen=True)
class Layout:
    """The horizontal sensors. Each array is (columns,)."""

    sensors: Array  # their places among all the sensors
    orders: Array  # how often each differentiates displacement
    on_ground: Array
    angles: Array
    intervals: Array  # s between the readings of a sensor that is slower than the rest, else 0

    @classmethod
    def of(cls, setup: Setup) -> Layout:
        used = [setup.sensors[column] for column in setup.horizontal]
        return cls(
            np.array(setup.horizontal),
            np.array([_ORDERS[sensor.quantity] for sensor in used]),
            np.array([sensor.floor == 0 for sensor in used]),
            np.array([sensor.angle if setup.structure.plan else 0.0 for sensor in used]),
            np.zeros(len(used)),
        )

    def timed(self, samples: Array, rate: float) -> Layout:
        """With the intervals that these (rows, columns) show, where they show any."""
        missing = np.isnan(samples).sum(axis=0)
        if len(samples) < 32 or not (missing.any() or self.intervals.any()):
            return self
        slow = missing > 0.45 * len(samples)
        intervals = self.intervals * slow
        for column in np.flatnonzero(slow & (missing < len(samples) - 1)):
            steps = np.median(np.diff(np.flatnonzero(~np.isnan(samples[:, column]))))
            intervals[column] = steps / rate * (steps > 1)
        return replace(self, intervals=intervals)

    def carried(self, floors: Array, ground: Array) -> Array:
        """(floors, ground): what the ground's translation adds to each absolute reading."""
        axes = np.column_stack([np.cos(self.angles), np.sin(self.angles)])
        absolute = self.orders[floors, None] == 2
        added: Array = absolute * axes[floors] @ np.linalg.pinv(axes[ground], rcond=0.1)
        return added
