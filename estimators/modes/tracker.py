"""Track a building's modes live, from its samples alone.

See docs/theory.md#mode-tracking.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from estimators.arrays import Array
from estimators.chunks import Chunker
from estimators.jobs import Job, adoption_delay
from estimators.modes.analysis import Analysis
from estimators.modes.bands import FACTOR, Band
from estimators.modes.results import Modes
from estimators.modes.saved import restore_modes, save_modes
from estimators.modes.schedule import INTERVAL, LONGEST_DELAY, chosen_bands, next_due
from estimators.modes.sensors import Layout
from estimators.modes.track import MEMORY
from estimators.modes.tracks import Tracks
from estimators.modes.update import Update, update_modes
from estimators.modes.window import MIN_ROWS
from estimators.scalars import pack_scalars, unpack_scalars
from estimators.spec import Setup
from estimators.state import State, branch, nest

_LONG_GAP = 600.0  # s, after which the temperature, and so the frequencies, may be different
_PIECE, _PIECES = 128, 16  # samples that are saved as one array; pieces that are filtered at once


class ModeTracker:
    """Results depend on the samples alone, not on their blocks or on saving and restoring.

    An analysis is a `job`. Until it is adopted the bands stand still, so they are its saved input.
    """

    def __init__(self, setup: Setup) -> None:
        self._rate, self._sensors = setup.sample_rate, len(setup.sensors)
        self._layout = Layout.of(setup)
        self._floors = np.array([sensor.floor for sensor in setup.sensors])
        columns = len(self._layout.sensors)
        # The description is trusted only to say that modes above 100 Hz may matter.
        highest = max(100.0, 30 * float(setup.dynamics.frequencies[0]))
        most = int(np.clip(2**18 // columns, 2048, 8192))
        self._bands: list[Band] = []
        step = 1
        while step == 1 or MEMORY * self._rate / step >= 2 * MIN_ROWS:
            rows = int(np.clip(MEMORY * self._rate / step, 2 * MIN_ROWS, most))
            if self._rate / step > 80:  # so many periods pass that a shorter window will do
                rows = min(rows, max(4096, 2**15 // columns))
            self._bands.append(Band(step, columns, rows * (self._rate / step < 10 * highest)))
            step *= FACTOR
        self._chunker = Chunker(_PIECE, self._sensors)
        self.phase = 0.0  # see `Estimator.phase`
        # Samples since the start or a long gap: now, at the latest analysis, and at the next.
        self._age = self._last = self._next = 0
        self.start_at(0)

    @property
    def due(self) -> int:
        """Samples until the next analysis begins, or until the pending one is adopted."""
        return self.job.due - self._count if self.job else self._next - self._age

    def start_at(self, sample: int) -> None:
        """Begin afresh, with `sample` as the number of the next sample."""
        self._count = sample
        self._tracks = Tracks(len(self._layout.sensors))
        self.restart()

    def reset(self) -> None:
        """Forget all that was learned. No id is used twice."""
        self._tracks.all.clear()
        self.restart()

    def restart(self) -> None:
        """The structure has just changed: drop the samples, and keep the modes' identities."""
        for band in self._bands:
            band.clear()
        self._tracks.suspend()
        self._latest: dict[int, Analysis] = {}
        self._pieces: list[Array] = []
        self._chunker.clear()
        self.job: Job[Update] | None = None
        self._age, self._next = 0, next_due(0, self._rate)
        self.modes = Modes(max(self._count - 1, 0))
        self._learned: State | None = None
        self._saved: tuple[str, State] | None = None

    def advance(self, samples: Array) -> Modes | None:
        """Take (n, sensors) in SI units, with n <= `due`. Returns new modes, if there are any."""
        if len(samples) > self.due:
            raise ValueError(f"{len(samples)} samples were given, but only {self.due} are due")
        self._count += len(samples)
        self._age += len(samples)
        if pieces := self._chunker.add(samples):
            self._pieces += pieces
            self._filter_full()
        if self.due:
            return None
        modes = self.adopt()
        if self._age == self._next:
            self._flush()
            self._last, self._next = self._age, next_due(self._age, self._rate, self._tracks)
            longest = min(self._next - self._age, round(LONGEST_DELAY * self._rate))
            self._begin(self._count + adoption_delay(self.phase, longest))
        return modes

    def adopt(self) -> Modes | None:
        """Take the pending analysis now, if there is one."""
        if self.job is None:
            return None
        update, self.job = self.job.result(), None
        self._tracks, self.modes, self._learned = update.tracks, update.modes, None
        self._latest = self._latest | update.analyses
        for number, (band, first) in enumerate(zip(self._bands, update.first_rows, strict=True)):
            band.shorten(band.rows - first)
            if number in update.analyses:
                band.analysed = band.rows
        self._filter_full()
        delay = self._count - 1 - self.modes.sample
        return replace(self.modes, sightings=update.sightings, delay=delay)

    def skip(self, count: int) -> None:
        """Pass over a gap of any length. A pending analysis is adopted first."""
        self.adopt()
        self._flush()
        self._count += count
        long = count > _LONG_GAP * self._rate
        if count <= _PIECE * _PIECES and not long:  # the slow bands can bridge it
            self._decimate(np.full((count, len(self._layout.sensors)), np.nan))
            return
        for band in self._bands:
            band.interrupt(long)
        if long:
            # The next record is likely to be as long as the last, and its start adds little.
            passed = min(self._age // 3, round(INTERVAL * self._rate) - 1)
            self._age, self._next = 0, next_due(passed, self._rate)

    def _begin(self, due: int) -> None:
        bands, tracks, rate = self._bands, self._tracks, self._rate
        if chosen := chosen_bands(bands, tracks, self._last, rate):
            count = self._count - (self._age - self._last)
            known = tracks, self._latest, self._layout, self._floors
            self.job = Job(partial(update_modes, bands, chosen, *known, rate, count), due)

    def _filter_full(self) -> None:
        while len(self._pieces) >= _PIECES and not self.job:
            self._filter(self._pieces[:_PIECES])
            del self._pieces[:_PIECES]
        self._saved = None

    def _filter(self, pieces: list[Array]) -> None:
        rows = np.concatenate(pieces).take(self._layout.sensors, axis=1)
        rows[np.isinf(rows)] = np.nan
        if len(rows) >= _PIECE:
            for column in np.flatnonzero(rows[0] == rows[-1]):
                if (rows[:, column] == rows[0, column]).all():  # a stuck sensor
                    rows[:, column] = np.nan
        self._layout = self._layout.timed(rows, self._rate)
        self._decimate(rows)

    def _flush(self) -> None:
        self._filter([*self._pieces, self._chunker.open])
        self._pieces = []
        self._chunker.clear()

    def _decimate(self, rows: Array) -> None:
        for band in self._bands:
            if len(rows):
                rows = band.extend(rows)
        self._saved = None

    def save(self, prefix: str = "") -> State:
        """Only the open piece and the clocks are new each time."""
        if self._learned is None:
            self._learned = nest("tracks", self._tracks.save())
            self._learned |= nest("modes", save_modes(self.modes))
            for number, found in self._latest.items():
                self._learned |= nest(f"analysis{number}", found.save())
            self._saved = None
        if self._saved is None or self._saved[0] != prefix:
            slow = self._learned | {f"piece{k}": piece for k, piece in enumerate(self._pieces)}
            slow["intervals"] = self._layout.intervals
            for number, band in enumerate(self._bands):
                slow |= nest(f"band{number}", band.save())
            self._saved = prefix, {prefix + name: array for name, array in slow.items()}
        due = self.job and self.job.due
        clocks = pack_scalars(
            count=self._count, age=self._age, last=self._last, next=self._next, due=due
        )
        return {**self._saved[1], prefix + "clocks": clocks, prefix + "open": self._chunker.open}

    def restore(self, state: Mapping[str, Array]) -> None:
        if "clocks" in state:
            clocks = unpack_scalars(state["clocks"])
        else:  # format 2
            clocks = {name: int(state[name]) for name in ("count", "age", "next")}
        self._count, self._age, self._next = clocks["count"], clocks["age"], clocks["next"]
        self._last = clocks.get("last", 0)
        self._chunker.restore(state["open"])
        self._layout = replace(self._layout, intervals=state["intervals"])
        pieces = sum(name.startswith("piece") for name in state)
        self._pieces = [state[f"piece{k}"] for k in range(pieces)]
        self._tracks.restore(branch("tracks", state))
        self.modes = restore_modes(branch("modes", state))
        self._latest = {}
        for number, band in enumerate(self._bands):
            band.restore(branch(f"band{number}", state))
            if found := branch(f"analysis{number}", state):
                self._latest[number] = Analysis.restored(found)
        self._learned = self._saved = self.job = None
        if clocks.get("due"):
            self._begin(clocks["due"])
