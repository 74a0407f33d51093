"""A building's alarm limits, and its policies for late packets and old results."""

from typing import Annotated, Literal

from pydantic import (
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from estimators.spec import MAX_FLOORS
from service.building.flags import NoFlags

DriftRatio = Annotated[float, Field(ge=1e-12, le=1)]

_CHOICES = {
    "drift": "give a share of the height above 0 and up to 1, a list of those by storey, or null",
    "comfort": 'give "office", "home", a peak acceleration above 0 in m/s², or null',
}


class AlarmLimits(NoFlags):
    """When alarms are raised. null or false turns one off."""

    drift: DriftRatio | Annotated[list[DriftRatio], Field(max_length=MAX_FLOORS)] | None = Field(
        1 / 400, description="Share of the storey's height: one for all, or one a storey"
    )
    comfort: Literal["office", "home"] | Annotated[float, Field(ge=1e-9, le=1e6)] | None = Field(
        "office", description="A curve against the first frequency, or a peak in m/s²"
    )
    stiffness: float | None = Field(0.04, ge=0.001, lt=1, description="Least share lost")
    sensors: bool = Field(True, description="Raise an alarm for a faulty sensor")
    silence: float | None = Field(60, ge=0.1, le=1e7, description="Seconds without any packet")
    hold: float = Field(60, ge=0, le=86400, description="Calm seconds that clear a motion alarm")

    @field_validator("drift", "comfort", "stiffness", "silence", mode="before")
    @classmethod
    def _false_is_off(cls, value: object) -> object:
        """TOML has no null."""
        return None if value is False else value

    @field_validator("drift", "comfort", mode="wrap")
    @classmethod
    def _one_message(
        cls, value: object, validate: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> object:
        """A union would give an error for each of its members."""
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(_CHOICES[str(info.field_name)]) from None


class StreamPolicy(NoFlags):
    """How much disorder in the packets is put up with."""

    wait: float = Field(5, ge=0, le=600, description="Seconds that samples wait for late ones")
    jitter: float = Field(0.05, ge=0, le=1, description="Largest error of a timestamp, s")
    max_gap: float = Field(30, ge=0, le=600, description="Longest gap predicted through, s")
    dead_after: float = Field(10, ge=0.1, le=86400, description="Seconds a sensor may be missing")
    schedule: float | None = Field(
        None, ge=1, le=1e7, description="Seconds from one record to the next; learned when absent"
    )


class Retention(NoFlags):
    """How long results are kept. The service's own setting applies where one is absent."""

    full_rate: float | None = Field(None, ge=1, le=7 * 86400, description="Seconds")
