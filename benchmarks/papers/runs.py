"""Run a method on a record, and measure its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from estimators import Estimates, Options, Parameters, Setup, create_estimator
from estimators.arrays import Array
from estimators.simulation import Record

LATENT = "latent-force"
_OPTIONS: TypeAdapter[Options] = TypeAdapter(Options)


@dataclass(frozen=True, eq=False)
class Case:
    setup: Setup  # all that a method is told
    record: Record

    @classmethod
    def of(cls, setup: Setup, record: Record) -> "Case":
        """With each sensor's noise stated."""
        levels = record.noise.tolist()
        sensors = [
            s.model_dump() | {"noise": n} for s, n in zip(setup.sensors, levels, strict=True)
        ]
        return cls(setup, record).told(sensors=sensors)

    def told(self, **changes: Any) -> "Case":
        return replace(self, setup=Setup.model_validate(self.setup.model_dump() | changes))

    def reading(self, sensors: Sequence[dict[str, Any]]) -> "Case":
        """The same record from only these sensors."""
        names = [sensor.name for sensor in self.setup.sensors]
        kept = [names.index(sensor["name"]) for sensor in sensors]
        record = replace(
            self.record, samples=self.record.samples[:, kept], noise=self.record.noise[kept]
        )
        return Case(self.setup, record).told(
            sensors=[self.setup.sensors[i].model_dump() for i in kept]
        )

    def run(self, method: str, **settings: Any) -> "Run":
        options = _OPTIONS.validate_python({"method": method, **settings})
        estimator = create_estimator(self.setup, options)
        start = estimator.parameters
        progress = estimator.advance(self.record.samples)
        estimates = Estimates.join([progress.estimates, estimator.pending()])
        static = estimator.diagnostics.static_observed
        return Run(self.record, estimates, [start, *progress.parameters], static)


@dataclass(frozen=True, eq=False)
class Run:
    record: Record
    estimates: Estimates
    rows: list[Parameters]
    static_observed: bool

    def part(self, start: float, end: float = np.inf) -> slice:
        """The samples between two times."""
        return slice(*np.searchsorted(self.record.time, [start, end]))

    def miss(self, field: str, part: slice) -> Array:
        """Where the static load is not observed, the record's true mean is no part of it."""
        truth = self.record.truth[field]
        miss: Array = (
            self.estimates[field] - truth + (not self.static_observed) * truth.mean(axis=0)
        )
        return miss[part]

    def errors(self, field: str, part: slice) -> Array:
        """For each floor, rms error over the truth's rms, in percent."""
        size = np.linalg.norm(self.record.truth[field][part], axis=0)
        errors: Array = 100 * np.linalg.norm(self.miss(field, part), axis=0) / size
        return errors

    def outside(self, field: str, part: slice) -> float:
        """The percentage of errors beyond 1.96 stated std."""
        stated = self.estimates[f"{field}_std"][part]
        return float(100 * np.mean(abs(self.miss(field, part)) > 1.96 * stated))

    def stiffness(self, truth: Array, seconds: float = np.inf) -> tuple[Array, Array]:
        """Each storey's error at that time: in percent, and in its stated stds."""
        row = [row for row in self.rows if row.sample <= self.part(0, seconds).stop][-1]
        assert row.stiffness is not None
        assert row.stiffness_std is not None
        miss = abs(row.stiffness - truth)
        return 100 * miss / truth, miss / row.stiffness_std


def figure(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def banded(error: float, outside: float) -> str:
    return f"{figure(error)} ({outside:.0f})"
