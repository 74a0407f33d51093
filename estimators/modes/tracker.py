"""Track a building's modes live, from its samples alone."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from estimators.arrays import Array
from estimators.modes.analysis import Analysis, analyse
from estimators.modes.bands import FACTOR, HIGH, Band
from estimators.modes.report import report
from estimators.modes.results import Modes
from estimators.modes.saved import restore_modes, save_modes
from estimators.modes.schedule import INTERVAL, chosen_bands, next_due, window_length
from estimators.modes.sensors import Layout
from estimators.modes.track import MEMORY
from estimators.modes.tracks import Tracks
from estimators.modes.window import MIN_ROWS
from estimators.spec import Setup
from estimators.state import State, branch, nest

_LONG_GAP = 600.0  # s, after which the temperature, and so the frequencies, may be different
_PIECE, _PIECES = 128, 16  # samples that are saved as one array; pieces that are filtered at once
_CLOCKS = ("count", "age", "next")


class ModeTracker:
    """Results depend on the samples alone, not on their blocks or on saving and restoring."""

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
        self._nothing = np.empty((0, self._sensors))
        self._age = self._next = 0  # samples since the start or a long gap: now, and when due
        self.start_at(0)

    @property
    def due(self) -> int:
        """Samples until the next analysis."""
        return self._next - self._age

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
        self._open = self._nothing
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
        self._open = np.concatenate([self._open, samples])
        if len(self._open) >= _PIECE:
            self._seal()
        if self.due:
            return None
        self._flush()
        self._next = next_due(self._age, self._rate, self._tracks)
        return self._publish()

    def skip(self, count: int) -> None:
        """Pass over a gap of any length."""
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

    def _seal(self) -> None:
        rest = self._open
        while len(rest) >= _PIECE:
            self._pieces.append(rest[:_PIECE].copy())
            rest = rest[_PIECE:]
            if len(self._pieces) == _PIECES:
                self._filter(self._pieces)
        self._open, self._saved = rest.copy(), None

    def _filter(self, pieces: list[Array]) -> None:
        rows = np.concatenate(pieces).take(self._layout.sensors, axis=1)
        rows[np.isinf(rows)] = np.nan
        if len(rows) >= _PIECE:
            for column in np.flatnonzero(rows[0] == rows[-1]):
                if (rows[:, column] == rows[0, column]).all():  # a stuck sensor
                    rows[:, column] = np.nan
        self._layout = self._layout.timed(rows, self._rate)
        self._decimate(rows)
        self._pieces = []

    def _flush(self) -> None:
        self._filter([*self._pieces, self._open])
        self._open = self._nothing

    def _decimate(self, rows: Array) -> None:
        for band in self._bands:
            if len(rows):
                rows = band.extend(rows)
        self._saved = None

    def _window_analysis(self, number: int, length: int) -> Analysis:
        band = self._bands[number]
        rate, top = self._rate / band.step, HIGH if number else 0.47
        stale = max(0, length - (band.rows - band.resumed))
        new = self._new_rows[number]
        return analyse(band.window(length), rate, top, self._layout, stale, new) or Analysis()

    def _analyse(self, number: int) -> float:
        """Returns for how many seconds the structure has been different; infinite if it is not."""
        band = self._bands[number]
        rate, length, cut = self._rate / band.step, window_length(band), False
        found = self._window_analysis(number, length)
        # Only the main modes' bands are worth a second analysis, which must bear the change out.
        if found.changed and any(track.band == number for track in self._tracks.main):
            shorter = max(length - found.changed, min(length, 2 * MIN_ROWS))
            since = self._window_analysis(number, shorter)
            if cut := self._tracks.contradicted(since.candidates):
                found, length = since, shorter
                band.shorten(length)
        band.analysed, self._latest[number] = band.rows, found
        now = self._count / self._rate
        moved = self._tracks.update(number, found.candidates, now - length / rate, now)
        self._tracks.exclude(found.harmonics)
        if moved or cut:
            self._tracks.forget(now - (length + 1) / rate, None if moved else number)
            self._tracks.hand_over()
        return length / rate if moved else np.inf

    def _analyse_chosen(self) -> bool:
        chosen = chosen_bands(self._bands, self._tracks, self._age, self._rate)
        for number in chosen:
            since = self._analyse(number)
            # A fast band sees a change first. What the slower ones hold from before it goes too.
            for slower in range(number + 1, len(self._bands) * (since < np.inf)):
                band = self._bands[slower]
                rows = max(round(since * self._rate / band.step), 2 * MIN_ROWS)
                if rows < band.length:
                    band.shorten(rows)
                    self._analyse(slower)
                    self._tracks.hand_over()
        return bool(chosen)

    def _publish(self) -> Modes | None:
        self._new_rows = [band.rows - band.analysed for band in self._bands]
        if not self._analyse_chosen():
            return None
        now, sensors = self._count / self._rate, self._layout.sensors
        listed = [track for track in self._tracks.all if track.listed]
        found = [(track, track.pooled(now, sensors, self._sensors)) for track in listed]
        bands = [self._latest[number] for number in sorted(self._latest, reverse=True)]
        held = max(band.length * band.step for band in self._bands) / self._rate
        self.modes = report(self._count - 1, found, bands, self._floors, held)
        self._learned = None
        new = [track.take_sighting(sensors, self._sensors) for track in self._tracks.all]
        ids = {mode.id for mode in self.modes.modes}
        return replace(self.modes, sightings=tuple(s for s in new if s and s.mode.id in ids))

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
        clocks = {prefix + name: np.array(getattr(self, "_" + name)) for name in _CLOCKS}
        return {**self._saved[1], **clocks, prefix + "open": self._open}

    def restore(self, state: Mapping[str, Array]) -> None:
        self._count, self._age, self._next = (int(state[name]) for name in _CLOCKS)
        self._open = state["open"]
        self._layout = replace(self._layout, intervals=state["intervals"])
        self._pieces = [state[f"piece{k}"] for k in range(_PIECES) if f"piece{k}" in state]
        self._tracks.restore(branch("tracks", state))
        self.modes = restore_modes(branch("modes", state))
        self._latest = {}
        for number, band in enumerate(self._bands):
            band.restore(branch(f"band{number}", state))
            if found := branch(f"analysis{number}", state):
                self._latest[number] = Analysis.restored(found)
        self._learned = self._saved = None
