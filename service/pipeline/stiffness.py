"""Loss of stiffness against a baseline that is learned first."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators import Parameters, State
from estimators.arrays import Array

_RAISE_STDS = 4.5  # a sound building gives thousands of rows a day, so three would not do
_BASELINE_FREQUENCY_STD = 0.015  # relative; known no better than this, a model is no baseline
_AGREEING_ROWS = 4  # in a row, before they count as a baseline
_LEARNING_ROWS = 30  # during which the baseline is still sharpened
_WATCHED_MODES = 3


@dataclass(frozen=True)
class StiffnessChange:
    """An alarm raised or cleared, on a storey or, where no storey can be named, on a mode."""

    raised: bool
    storey: int | None
    mode: int | None
    loss: float  # share of the baseline's stiffness


class StiffnessWatch:
    """Raises on a loss beyond both `limit` and its own uncertainty; clears at half the limit.

    A mode's stiffness is its frequency squared. It shows a loss that sparse sensors cannot place.
    """

    def __init__(self, limit: float = 0.04) -> None:
        self.limit = limit
        self.reset()

    def reset(self) -> None:
        """Learn the baseline again, from the next rows."""
        # Columns are storeys, then modes. Rows are log stiffness, its std and whether it is open.
        self._table = np.empty((3, 0))
        self._storeys = self._rows_seen = 0
        self._bias = 0.0
        self._damping = np.empty(0)  # raises nothing: kept so that it can be plotted against

    @property
    def baseline(self) -> dict[str, Any] | None:
        if self._rows_seen < _AGREEING_ROWS:
            return None
        logs, stds, _ = self._table
        stiffness, frequency = np.exp(logs[: self._storeys]), np.exp(logs[self._storeys :] / 2)
        found = {"frequency": frequency, "frequency_std": frequency * stds[self._storeys :] / 2}
        found["damping_ratio"] = self._damping
        if self._storeys:
            found |= {"stiffness": stiffness, "stiffness_std": stiffness * stds[: self._storeys]}
        return {name: values.tolist() for name, values in found.items()}

    def update(self, row: Parameters) -> list[StiffnessChange]:
        logs, stds = _log_stiffness(row)
        if 0 < self._rows_seen < _AGREEING_ROWS:
            gaps = abs(self._table[0] - logs) - 3 * np.hypot(stds, self._table[1])
            if np.any(gaps > self.limit / 4):
                self._rows_seen = 0
        if not self._rows_seen:
            known = row.frequency_std[0] < _BASELINE_FREQUENCY_STD * row.frequency[0]
            if row.sample > 0 and (row.converged or known):
                self._storeys = 0 if row.stiffness is None else len(row.stiffness)
                self._table, self._rows_seen = np.array([logs, stds, 0 * logs]), 1
                self._bias = row.model_error
            return []
        base, base_stds, was_open = self._table[0], self._table[1], self._table[2] > 0
        drop, doubt = base - logs, np.hypot(stds, base_stds)
        # An error that both rows share cancels; only its change counts.
        doubt[: self._storeys] = np.hypot(doubt[: self._storeys], row.model_error - self._bias)
        loss = -np.expm1(-drop)
        lost = (loss > self.limit) & (drop > _RAISE_STDS * doubt)
        # A vague row, as after a restart, is no evidence that the stiffness is back.
        vague = stds > np.maximum(2 * base_stds, self.limit / 2)
        is_open = lost | (was_open & (vague | (loss > self.limit / 2)))
        modes = slice(self._storeys, None)
        # One alarm tells of one loss: a mode speaks only when nothing else has.
        fresh = np.flatnonzero(is_open[modes] & ~was_open[modes]) + self._storeys
        quiet = not is_open[: self._storeys].any() and not was_open[modes].any()
        is_open[fresh[1:] if quiet else fresh] = False

        self._rows_seen += 1
        better = (stds < base_stds) & (abs(drop) < 2.5 * base_stds) & ~is_open
        better &= self._rows_seen <= _LEARNING_ROWS
        if better[self._storeys] or not len(self._damping):
            self._damping = row.damping_ratio[:_WATCHED_MODES]
        self._table = np.array(
            [np.where(better, logs, base), np.where(better, stds, base_stds), is_open]
        )
        return [
            StiffnessChange(
                raised=bool(is_open[index]),
                storey=index + 1 if index < self._storeys else None,
                mode=None if index < self._storeys else index - self._storeys + 1,
                loss=float(loss[index]),
            )
            for index in np.flatnonzero(is_open != was_open).tolist()
        ]

    def save(self) -> State:
        return {
            "table": self._table,
            "damping": self._damping,
            "counts": np.array([self._storeys, self._rows_seen, self._bias]),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        self._table, self._damping = state["table"], state["damping"]
        storeys, rows_seen, self._bias = state["counts"].tolist()
        self._storeys, self._rows_seen = int(storeys), int(rows_seen)


def _log_stiffness(row: Parameters) -> tuple[Array, Array]:
    frequency = row.frequency[:_WATCHED_MODES]
    logs, stds = 2 * np.log(frequency), 2 * row.frequency_std[:_WATCHED_MODES] / frequency
    if row.stiffness is None or row.stiffness_std is None:
        return logs, stds
    scatter = np.sqrt(np.maximum((row.stiffness_std / row.stiffness) ** 2 - row.model_error**2, 0))
    return np.r_[np.log(row.stiffness), logs], np.r_[scatter, stds]
