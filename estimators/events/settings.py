"""What a building's description says about earthquakes."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from estimators.events import hazus
from estimators.spec.common import Spec

STATES = ("none", "slight", "moderate", "extensive", "complete")
DEFAULT_TRIGGER = 0.02


@dataclass(frozen=True)
class DriftLimits:
    """The drift ratios at which slight, moderate, extensive and complete damage begin."""

    storey: tuple[float, ...]  # for any one storey
    average: tuple[float, ...] | None  # for the roof's displacement over the height
    source: str


class EventSettings(Spec):
    trigger: float = Field(
        DEFAULT_TRIGGER, ge=1e-6, le=100, description="Ground acceleration that starts one, m/s²"
    )
    system: str | None = Field(None, description='Hazus building type, such as "C1" or "S2H"')
    code: Literal["high", "moderate", "low", "pre"] | None = Field(
        None, description="Hazus seismic code level"
    )
    drift_limits: list[float] | None = Field(
        None, description="Storey drift ratios for slight, moderate, extensive and complete damage"
    )

    @field_validator("system")
    @classmethod
    def _known(cls, system: str | None) -> str | None:
        return None if system is None else "".join(hazus.split(system.strip().upper()))

    @field_validator("drift_limits", mode="before")
    @classmethod
    def _by_name(cls, limits: object) -> object:
        if not isinstance(limits, dict):
            return limits
        if set(limits) != set(STATES[1:]):
            raise ValueError(f"give exactly the keys {', '.join(STATES[1:])}")
        return [limits[state] for state in STATES[1:]]

    @field_validator("drift_limits")
    @classmethod
    def _rising(cls, limits: list[float] | None) -> list[float] | None:
        if limits is not None and len(limits) != len(STATES) - 1:
            raise ValueError(f"give four drift ratios: {', '.join(STATES[1:])}")
        if limits and not all(low < high for low, high in pairwise([1e-6, *limits, 0.25])):
            raise ValueError("give rising ratios between 0 and 0.25; a drift of 1% is 0.01")
        return limits

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.drift_limits and (self.system or self.code):
            raise ValueError("give either drift_limits, or system and code, but not both")
        if (self.system is None) != (self.code is None):
            raise ValueError('give system and code together, such as "C1" and "moderate"')
        self.limits(1)
        return self

    def limits(self, floors: int) -> DriftLimits | None:
        if self.drift_limits:
            return DriftLimits(tuple(self.drift_limits), None, "the building's own drift limits")
        if self.system is None or self.code is None:
            return None
        name, storey, average = hazus.thresholds(self.system, self.code, floors)
        return DriftLimits(storey, average, f"Hazus {name}, {self.code}-code")
