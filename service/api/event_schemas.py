"""The shapes of earthquake events, for OpenAPI. docs/events.md explains each field."""

from typing import Literal

from pydantic import BaseModel, Field

Number = float | None
ByFloor = list[Number] | list[list[Number]]  # a spatial building's have one more axis


class _Common(BaseModel):
    id: str
    start: float
    end: float
    peak_ground_acceleration: Number
    damage_state: Literal["none", "slight", "moderate", "extensive", "complete"] | None
    severity: Number = Field(description="0 at rest, and 1 to 4 at the four drift limits")
    inspect_first: list[int]


class EventHeadline(_Common):
    largest_drift_ratio: Number


class ListedEvent(_Common):
    peak_drift_ratio: ByFloor
    peak_drift_ratio_std: ByFloor
    peak_corner_drift_ratio: list[Number]
    peak_corner_drift_ratio_std: list[Number]
    residual_drift_ratio: ByFloor
    peak_displacement: ByFloor
    peak_acceleration: ByFloor
    peak_base_shear: Number | list[Number]
    frequency_before: Number
    frequency_during: Number
    frequency_lowest: Number
    frequency_after: Number
    damage_probabilities: dict[str, float] | None
    drift_limits: list[float] | None
    drift_limits_source: str | None
    advice: str
    high_pass: Number
    misfit: Number
    notes: list[str]
    has_samples: bool


class Event(ListedEvent):
    spectrum_period: list[float]
    spectrum_acceleration: ByFloor
    history_time: list[float]
    history_ground: ByFloor
    history_roof: ByFloor
    history_drift_ratio: ByFloor
    history_storey: int | None
    course_time: list[float]
    course_frequency: list[Number]
    recovery_time: list[float]
    recovery_frequency: list[float]
    recovery_frequency_std: list[float]


class EventList(BaseModel):
    events: list[ListedEvent]
    next: str | None
