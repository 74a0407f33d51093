"""The per-sample test for an earthquake.

Each accelerometer has a short-term rms and a background. An earthquake lifts the first far above
the second at two places at once. A knock does so at one place, and wind does so only slowly.
"""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.compiled import compiled
from estimators.events.settings import DEFAULT_TRIGGER
from estimators.spec import Setup
from estimators.state import State, StateError

# The rows of the state, each with a value for every channel.
ROWS = (
    "seen",
    "absent",
    "last",
    "older",
    "smooth",
    "offset",
    "peak",
    "swing",
    "power",
    "background",
    "noise",
    "recent",
    "sudden",
)
SEEN, ABSENT, LAST, OLDER, SMOOTH, OFFSET, PEAK, SWING, POWER, BACKGROUND, NOISE = range(11)
RECENT, SUDDEN = range(11, len(ROWS))
# What is known of the shaking. Times are in samples.
COUNTS = ("open", "since_start", "since_active", "sustained", "strongest")
OPEN, SINCE_START, SINCE_ACTIVE, SUSTAINED, STRONGEST = range(len(COUNTS))

_SHORT, _OFFSET, _PEAK_DECAY = 0.5, 3.0, 1.0  # time constants, s
_FALL, _RISE = 5.0, 20.0  # of the background
# A wind that rises from a calm outruns the background too. So with no ground sensor, the power must
# have been this many times its mean of the last seconds, not long ago. A rise over a minute gives
# about 3, and gusts up to 8.
_SUDDEN_RATIO, _RECENT, _SUDDEN_LASTS = 9.0, 4.0, 10.0
_SETTLE = 0.5  # s of samples before a channel is used
_RATIO = 4.0  # of rms over background. Gusts on a resonant building reach about 3
# In stds of white noise, after the median: a peak that it does not reach (six of its own stds),
# and three times its mean size.
_NOISE_PEAK, _NOISE_SWING = 4.2, 1.6
_SUSTAINED = 2.0  # s above half the trigger, with no sudden rise elsewhere. A knock is shorter
_DECAYED = 0.05  # of the strongest rms, at which a building with no ground sensor is at rest
QUIET = 30.0  # s without shaking that close an event
LONGEST = 300.0  # s


class Trigger:
    """Whether an earthquake is going on. `level` is the ground's acceleration that starts one."""

    def __init__(self, setup: Setup, level: float = DEFAULT_TRIGGER, rate: float = 0) -> None:
        """`rate` is the samples that count as one second of QUIET and LONGEST, if not all do."""
        self.level, self._rate = float(level), setup.sample_rate
        self.quiet, self._longest = (
            max(round(s * (rate or self._rate)), 16) for s in (QUIET, LONGEST)
        )
        columns = [c for c in setup.horizontal if setup.sensors[c].quantity == "acceleration"]
        # The channels of one instrument share a place, and one knock moves them all.
        spots = [(s.floor, *(s.position or (0, 0))) for s in (setup.sensors[c] for c in columns)]
        self._columns = np.array(columns, dtype=np.int64)
        self._places = np.array(
            [(spots.index(s) + 1) * (1 if s[0] else -1) for s in spots], np.int64
        )
        self.reset()

    def reset(self) -> None:
        self._channels = np.zeros((len(ROWS), len(self._columns)))
        self.counts = np.zeros(len(COUNTS))

    @property
    def open(self) -> bool:
        return bool(self.counts.item(OPEN))

    def advance(self, samples: Array) -> int:
        """Until an event opens or closes. Returns the number of samples used."""
        state = self._columns, self._places, self._channels, self.counts
        return watch(samples, *state, self._rate, float(self.level), self.quiet, self._longest)

    def save(self) -> State:
        """Two arrays, whose rows are named by ROWS and COUNTS: this is saved with each packet."""
        return {"channels": self._channels.copy(), "counts": self.counts.copy()}

    def restore(self, state: Mapping[str, Array]) -> None:
        if state["channels"].shape != self._channels.shape:
            raise StateError("the earthquake trigger's state is of other sensors")
        self._channels, self.counts = state["channels"].copy(), state["counts"].copy()


@compiled
def watch(
    samples: Array,
    columns: Array,
    places: Array,
    state: Array,
    counts: Array,
    rate: float,
    trigger: float,
    quiet: int,
    longest: int,
) -> int:
    """Advance until an event opens or closes, and return the number of samples used.

    `places` number the sensors' locations, with those on the ground below zero.
    """
    short, slow = min(1 / (_SHORT * rate), 0.5), min(1 / (_OFFSET * rate), 0.1)
    decay, settle = np.exp(-1 / (_PEAK_DECAY * rate)), max(_SETTLE * rate, 8)
    recent = min(1 / (_RECENT * rate), 0.1)
    fall, rise = min(1 / (_FALL * rate), 0.1), min(1 / (_RISE * rate), 0.1)
    for t in range(len(samples)):
        grounded, strong_at, risen_at, moving_at, live_at = False, 0, 0, 0, 0
        risen_twice = moving_twice = live_twice = False
        ground_at, ground_active, floors_active, largest = 0, False, False, 0.0
        for c in range(len(columns)):
            s, x, place = state[:, c], samples[t, columns[c]], places[c]
            s[ABSENT] = s[ABSENT] + 1 if not abs(x) < 1e12 or x == s[LAST] else 0
            s[PEAK] *= decay
            level = 0.0
            if abs(x) < 1e12:
                if s[SEEN] == 0:
                    s[LAST] = s[OLDER] = x
                s[SEEN] += 1
                # The median of three samples holds no isolated spike.
                middle = max(min(x, s[LAST]), min(max(x, s[LAST]), s[OLDER]))
                if s[SEEN] <= 3:
                    s[OFFSET] = s[SMOOTH] = middle
                change, mean = middle - s[SMOOTH], 1 / max(s[SEEN] - 2, 1)
                s[OFFSET] += max(slow, mean) * (middle - s[OFFSET])
                level = abs(middle - s[OFFSET])
                s[SWING] += max(short, mean) * (level - s[SWING])
                # The change from sample to sample favours an earthquake's high frequencies.
                s[POWER] += max(short, mean) * (change**2 - s[POWER])
                s[RECENT] += max(recent, mean) * (s[POWER] - s[RECENT])
                sudden = s[POWER] > _SUDDEN_RATIO * s[RECENT] and s[PEAK] > trigger / 4
                # A record that has only just begun has no past to compare with.
                sudden |= s[SEEN] < _RECENT * rate
                s[SUDDEN] = _SUDDEN_LASTS * rate if sudden else max(s[SUDDEN] - 1, 0)
                rough = abs(x - 2 * s[LAST] + s[OLDER]) / 1.95  # white noise's std, on average
                s[SMOOTH], s[OLDER], s[LAST] = middle, s[LAST], x
                if s[SEEN] <= settle:
                    s[BACKGROUND] = s[POWER]
                    s[NOISE] += mean * (rough - s[NOISE])
                elif not counts[OPEN]:
                    update_rate = max(fall if s[POWER] < s[BACKGROUND] else rise, mean)
                    capped = min(s[POWER], _RATIO * s[BACKGROUND] + (1e-4 * trigger) ** 2)
                    s[BACKGROUND] += update_rate * (capped - s[BACKGROUND])
                    s[NOISE] += update_rate * (min(rough, 3 * s[NOISE] + 1e-3 * trigger) - s[NOISE])
            if s[SEEN] <= settle or s[ABSENT] > settle:
                continue
            level *= level > _NOISE_PEAK * s[NOISE] or s[SWING] > _NOISE_SWING * s[NOISE]
            s[PEAK], largest = max(s[PEAK], level), max(largest, s[POWER])
            risen = s[POWER] > _RATIO**2 * s[BACKGROUND] and s[PEAK] > trigger / 10
            live_twice |= live_at not in (0, place)
            live_at = place
            if risen:
                risen_twice |= risen_at not in (0, place)
                risen_at = place
            if s[PEAK] > trigger / 4:
                moving_twice |= moving_at not in (0, place)
                moving_at = place
            if place < 0:
                grounded = True
                ground_active |= level > trigger / 2
                ground_at = place if s[PEAK] > trigger else ground_at
            else:
                floors_active |= level > trigger / 2 and s[POWER] > _RATIO * s[BACKGROUND]
                if risen and s[SUDDEN] and s[PEAK] > trigger:
                    strong_at = place

        counts[STRONGEST] = max(counts[STRONGEST], largest) if counts[OPEN] else 0
        ringing = floors_active and largest > _DECAYED**2 * counts[STRONGEST]
        active = ground_active if grounded else ringing
        counts[SINCE_ACTIVE] = 0 if active else counts[SINCE_ACTIVE] + 1
        counts[SINCE_START] += 1
        if counts[OPEN]:
            if counts[SINCE_ACTIVE] >= quiet or counts[SINCE_START] >= longest:
                # What goes on now is the background, so that only stronger shaking is a new event.
                state[BACKGROUND] = state[POWER]
                counts[OPEN], counts[SUSTAINED] = 0, -1e15  # until it pauses
                return t + 1
            continue
        if counts[SINCE_ACTIVE] > rate:
            counts[SUSTAINED] = counts[SINCE_START] = 0
        counts[SUSTAINED] += counts[SINCE_ACTIVE] < 0.5 * rate
        sustained = counts[SUSTAINED] > _SUSTAINED * rate
        if grounded:
            elsewhere = risen_twice or risen_at not in (0, ground_at)
            lasting = sustained and (moving_twice or not live_twice)
            counts[OPEN] = ground_at != 0 and (elsewhere or lasting)
        else:
            counts[OPEN] = strong_at != 0 and (risen_twice or (sustained and not live_twice))
        if counts[OPEN]:
            counts[SINCE_START], counts[SINCE_ACTIVE] = min(counts[SINCE_START], quiet), 0
            return t + 1
    return len(samples)
