"""Which sensors to believe when their gains disagree.

The spectra fix only the ratios of the gains: a factor that all share is the same as a larger load.
The scale is therefore that of the sensors whose being right takes the fewest faults among the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.spec import Sensor

NOTABLE_GAIN = 0.05  # in log gain
_BAND = 1.5  # stds to the rival scale, which leaves the 95% band room for the other errors


@dataclass(frozen=True, eq=False)
class Calibration:
    scale: float  # the log gain of the sensors that are believed
    doubt: float  # how far below it lie the rivals
    believed: Array  # (sensors,), a mask like the next two
    rivals: Array  # could as well be right
    wrong: Array  # whichever of the others are right

    @classmethod
    def of(cls, gains: Array, sensors: Sequence[Sensor]) -> "Calibration | None":
        """From the log gains; None if they agree. Of two likely scales, the larger is the safe."""
        judged = gains != 0  # a gain that no spectrum has moved says nothing
        if not judged.any() or abs(gains - np.median(gains[judged]))[judged].max() <= NOTABLE_GAIN:
            return None
        kinds = np.array([sensor.quantity for sensor in sensors])
        agree = (abs(gains - gains[:, None]) <= NOTABLE_GAIN) & judged
        faults = np.zeros(len(gains), np.int64)  # among the others, if each sensor is right
        for kind in np.unique(kinds[judged]):
            members = judged & (kinds == kind)
            others = np.sum(~agree[:, members], axis=1)
            # One wrong range or unit puts all the sensors of a kind out alike.
            alike = np.ptp(gains[members]) <= NOTABLE_GAIN
            faults += np.minimum(others, 1) if alike else others
        likeliest = judged & (faults == faults[judged].min())
        believed = agree[np.argmax(np.where(likeliest, gains, -np.inf))]
        scale = float(np.median(gains[believed]))
        apart = judged & ~believed & (abs(gains - scale) > NOTABLE_GAIN)
        rivals = apart & likeliest
        doubt = scale - float(gains[rivals].min(initial=scale))
        return cls(scale, doubt, believed, rivals, apart & ~rivals)

    @property
    def variance(self) -> float:
        """Relative, of every estimate."""
        return float(np.expm1(-self.doubt) / _BAND) ** 2
