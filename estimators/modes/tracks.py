"""Follow modes from one analysis to the next, and pool what the last half hour showed of each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from estimators.arrays import Array
from estimators.modes.analysis import DAILY_CHANGE, Candidate, likeness
from estimators.modes.results import Mode
from estimators.modes.spectrum import LEAST_DAMPING
from estimators.state import State

MEMORY = 1800.0  # s
_PATIENCE = 3  # analyses in a row that may miss a mode before it is no longer listed
_MOST_TRACKS = 64
_SIGHTING = ("start", "end", "frequency", "frequency_std", "damping", "damping_std")
_COUNTS = ("id", "band", "hits", "misses")


@dataclass
class Track:
    id: int
    band: int  # the one that saw it last
    hits: int  # a clear sighting counts twice
    misses: int
    sightings: Array  # (n, 6), as in _SIGHTING, with times in s; the latest first
    shapes: Array  # (n, 2, columns): each sighting's rms displacements, and their stds

    @property
    def listed(self) -> bool:
        return self.hits >= 2 and self.misses < min(_PATIENCE, self.hits - 1)

    @property
    def frequency(self) -> float:
        return float(self.sightings[0, 2])

    def add(self, seen: Candidate, start: float, end: float) -> None:
        """Earlier sightings go when they are too old, are contained in this one, or disagree."""
        row = [start, end, seen.frequency, seen.frequency_std, seen.damping, seen.damping_std]
        starts, _, frequency, std = self.sightings.T[:4]
        agree = abs(frequency - seen.frequency) < 4 * np.hypot(std, seen.frequency_std)
        kept = np.logical_and.accumulate(agree) & (starts >= end - MEMORY)
        kept &= starts < start - 0.05 * (end - start)
        self.sightings = np.vstack([row, self.sightings[kept]])
        self.shapes = np.concatenate([[[seen.shape, seen.shape_std]], self.shapes[kept]])

    def pooled(self, now: float, sensors: Array, count: int) -> Mode:
        """Each sighting counts for the part of its window that no later one covers."""
        start, end, frequency, frequency_std, damping, damping_std = self.sightings.T
        span = end - start
        overlap = np.maximum(0, np.minimum.outer(end, end) - np.maximum.outer(start, start))
        shared = overlap / np.sqrt(np.outer(span, span))  # the correlation of their errors
        weight = 1 / (shared.sum(axis=1) * frequency_std**2)
        weight /= weight.sum()

        def mean(values: Array, std: Array) -> tuple[float, float]:
            middle, counted = weight @ values, weight @ shared @ weight
            scatter = weight @ (values - middle) ** 2 * counted / max(1 - counted, 0.5)
            return float(middle), float(
                np.sqrt(max(weight * std @ shared @ (weight * std), scatter))
            )

        hertz, hertz_std = mean(frequency, frequency_std)
        aged = DAILY_CHANGE * hertz * min(1, max(0, now - end[0] - MEMORY / 3) / MEMORY)

        # Each shape is scaled to fit the latest, on the sensors that both have.
        shapes, stds = np.nan_to_num(self.shapes).transpose(1, 0, 2)
        known = np.isfinite(self.shapes[:, 0]) & np.isfinite(self.shapes[0, 0])
        scale = (known * shapes[0] ** 2).sum(axis=1) / (shapes @ shapes[0] + 1e-300)
        shares = known * (weight * (abs(scale) < 1e100))[:, None]
        shares /= shares.sum(axis=0) + 1e-300
        shape, errors = (shares * scale[:, None] * shapes).sum(axis=0), shares * stds
        errors *= abs(scale[:, None])
        largest = shape[abs(shape).argmax()]
        full, std = np.full((2, count), np.nan)
        full[sensors[known[0]]] = shape[known[0]] / largest
        std[sensors[known[0]]] = np.sqrt((shared @ errors * errors).sum(axis=0))[known[0]]
        std = np.maximum(std / abs(largest), 1e-4)
        return Mode(
            self.id,
            hertz,
            float(np.hypot(hertz_std, aged)),
            *mean(damping, damping_std),
            shape=full,
            shape_std=float(np.sqrt(np.nanmean(std**2))),
            amplitude=float(abs(largest)),
            shape_stds=std,
        )


class Tracks:
    def __init__(self, columns: int) -> None:
        self._columns = columns
        self.all: list[Track] = []
        self._next_id = 0

    def update(self, band: int, candidates: list[Candidate], start: float, end: float) -> None:
        """Take in what one band found between two times. Slower bands have higher numbers."""
        cost = np.array([[_cost(t, seen, band) for t in self.all] for seen in candidates])
        cost = cost.reshape(len(candidates), len(self.all))
        pairs = {
            int(row): self.all[column]
            for row, column in zip(*linear_sum_assignment(np.minimum(cost, 1)), strict=True)
            if cost[row, column] < 1
        }
        # Where two bands overlap, the slower one has the longer window, and keeps the mode.
        taken = {track.id for track in self.all if track.band > band and not track.misses}
        for track in self.all:
            track.misses += track.band == band
        for row, seen in enumerate(candidates):
            if row not in pairs:
                if any(t.id in taken and _overlap(t, seen) for t in self.all):
                    continue
                empty = np.empty((0, len(_SIGHTING))), np.empty((0, 2, self._columns))
                pairs[row] = Track(self._next_id, band, 0, 0, *empty)
                self.all.append(pairs[row])
                self._next_id += 1
            track = pairs[row]
            if track.id not in taken:
                track.add(seen, start, end)
                track.band, track.misses = band, 0
                track.hits += 1 + seen.clear
        # A mode that was missed, where another of its shape was found, has merged with that one.
        for track in self.all:
            if track.misses and any(_overlap(track, seen) for seen in candidates):
                track.misses = max(track.misses, _PATIENCE)
        self.all = [track for track in self.all if track.misses < 4 * track.hits - 2]
        if len(self.all) > _MOST_TRACKS:
            self.all.sort(key=lambda track: (not track.listed, track.frequency))
            del self.all[_MOST_TRACKS:]

    def exclude(self, tones: Array) -> None:
        """Drop the lightly damped modes that have proved to be these machines, in Hz."""
        self.all = [
            track
            for track in self.all
            if track.sightings[0, 4] > 3 * LEAST_DAMPING
            or not track.misses
            or not (abs(tones / track.frequency - 1) < 0.005).any()
        ]

    def suspend(self) -> None:
        """List no mode until it is seen again, and then from new sightings alone."""
        for track in self.all:
            track.misses = max(track.misses, _PATIENCE)
            track.sightings = track.sightings - [2 * MEMORY, 2 * MEMORY, 0, 0, 0, 0]

    def save(self) -> State:
        state = {n: np.array([getattr(t, n) for t in self.all], np.int64) for n in _COUNTS}
        state["next_id"] = np.array(self._next_id)
        state["sightings"] = np.array([len(track.sightings) for track in self.all], np.int64)
        rows = np.vstack([np.empty((0, len(_SIGHTING))), *(t.sightings for t in self.all)])
        shapes = np.concatenate([np.empty((0, 2, self._columns)), *(t.shapes for t in self.all)])
        return state | dict(zip(_SIGHTING, rows.T.copy(), strict=True)) | {"shapes": shapes}

    def restore(self, state: Mapping[str, Array]) -> None:
        self._next_id = int(state["next_id"])
        rows, ends = np.column_stack([state[n] for n in _SIGHTING]), np.cumsum(state["sightings"])
        self.all = []
        for k, part in enumerate(map(slice, ends - state["sightings"], ends)):
            counts = {name: int(state[name][k]) for name in _COUNTS}
            self.all.append(Track(**counts, sightings=rows[part], shapes=state["shapes"][part]))


def _overlap(track: Track, seen: Candidate) -> bool:
    apart = abs(np.log(seen.frequency / track.frequency))
    near = apart < seen.damping + track.sightings[0, 4]
    return bool(near) and likeness(track.shapes[0, 0], seen.shape) > 0.8


def _cost(track: Track, seen: Candidate, band: int) -> float:
    """Below 1 if they may be one mode: close in frequency, or further off and of one shape."""
    apart = abs(np.log(seen.frequency / track.frequency))
    if apart > 0.5:
        return 1.0
    unlike = 1 - likeness(track.shapes[0, 0], seen.shape)
    std = np.hypot(seen.frequency_std, track.sightings[0, 3]) / seen.frequency
    reach = 4 * std + seen.damping + 0.01
    doubt = 0.1 * (not track.listed)
    if apart < reach and unlike < 0.6:
        return float(0.2 * (apart / reach) ** 2 + 0.5 * unlike + doubt)
    if seen.clear and unlike < 0.2 and (track.band == band or track.misses):
        return float(0.4 + apart**2 + unlike + doubt)
    return 1.0
