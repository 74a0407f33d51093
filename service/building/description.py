"""A building as users describe it: an estimator's setup, plus units, limits and policies."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

from pydantic import (
    Field,
    model_validator,
)

from estimators import Options, Setup
from estimators.derived import Massing
from estimators.events import EventSettings
from estimators.latent.options import LatentForceOptions
from estimators.results import table_width
from estimators.spec import MAX_SENSORS
from estimators.spec.common import check_length
from service.building.channel import Channel
from service.building.environment import MAX_ENVIRONMENT, EnvironmentChannel
from service.building.policies import AlarmLimits, Retention, StreamPolicy
from service.building.response import INVERSE_TOLERANCE

ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
MAX_RESULT_VALUES = 8_000_000  # that one packet may turn into: this bounds a worker's memory
_TALLEST = 2000.0  # m


class Building(Setup):
    """A building: one horizontal direction of it or, with a plan, the whole."""

    id: str = Field(pattern=ID_PATTERN, description="Letters, digits, '.', '_' and '-'")
    name: str | None = Field(None, max_length=200, description="Shown in place of the id")
    simulated: bool = Field(False, description="Marks the data as not measured")
    sensors: Sequence[Channel] = Field(min_length=1, max_length=MAX_SENSORS)
    estimator: Options = LatentForceOptions()
    alarms: AlarmLimits = AlarmLimits()
    stream: StreamPolicy = StreamPolicy()
    history: Retention = Retention()
    events: EventSettings = EventSettings()
    environment: list[EnvironmentChannel] = Field([], max_length=MAX_ENVIRONMENT)

    @model_validator(mode="after")
    def _a_name_for_each_channel(self) -> Self:
        for number, channel in enumerate(self.environment, len(self.sensors)):
            if self.channel_names.index(channel.name) != number:
                raise ValueError(
                    f"environment channel {channel.name!r} has the name of another channel; "
                    "give each its own"
                )
        return self

    @model_validator(mode="after")
    def _limit_for_each_storey(self) -> Self:
        if isinstance(self.alarms.drift, list):
            check_length("alarms.drift", len(self.alarms.drift), self.structure.floors, "storey")
        return self

    @model_validator(mode="after")
    def _heights_in_metres(self) -> Self:
        # In millimetres they would pass every other check, and no drift would raise an alarm.
        if (height := sum(self.structure.heights)) > _TALLEST:
            raise ValueError(
                f"structure.heights add up to {height:g} m; give each storey's own height, in m"
            )
        return self

    @model_validator(mode="after")
    def _responses_can_be_undone(self) -> Self:
        for sensor in self.sensors:
            if sensor.response:
                _, error = sensor.response.inverse(self.sample_rate, self.lowest_frequency)
                if not error < INVERSE_TOLERANCE:
                    raise ValueError(
                        f"the response of sensor {sensor.name!r} cannot be undone to better than "
                        f"{error:.0%} at this sample rate; give its corner and damping alone"
                    )
        return self

    @cached_property
    def setup(self) -> Setup:
        """What the estimator is told, in SI units."""
        return Setup(
            sample_rate=self.sample_rate,
            structure=self.structure,
            sensors=[sensor.in_si() for sensor in self.sensors],
            loads=self.loads,
        )

    @cached_property
    def columns(self) -> dict[str, int]:
        """Each sensor's place in a frame, by name."""
        return {sensor.name: column for column, sensor in enumerate(self.sensors)}

    @cached_property
    def channel_names(self) -> list[str]:
        """All that a packet may carry: the sensors, then the environment channels."""
        return [*self.columns, *(channel.name for channel in self.environment)]

    @property
    def table_width(self) -> int:
        """The columns of its estimates."""
        return table_width(self.structure.floors, self.structure.axes)

    @cached_property
    def massing(self) -> Massing:
        return Massing.of(self)

    @property
    def lowest_frequency(self) -> float:
        """The first one as described, or half of it for an outline, whose own is a guess."""
        return float(self.dynamics.frequencies[0]) / (2 if self.structure.type == "outline" else 1)

    @property
    def max_samples(self) -> int:
        """The most samples that a channel of one packet may hold."""
        return MAX_RESULT_VALUES // max(self.table_width, len(self.channel_names), 40)

    def same_filter(self, other: "Building") -> bool:
        """Whether a running filter can go on unchanged under `other`."""
        return (
            self.setup == other.setup
            and self.estimator == other.estimator
            and [(s.scale_factor, s.response) for s in self.sensors]
            == [(s.scale_factor, s.response) for s in other.sensors]
        )

    def model_copy(self, *, update: Any = None, deep: bool = False) -> Self:
        # The inherited copy would keep the cached properties, stale after an update.
        # Channels pass whole: a dump would make every default look as if it had been given.
        channels = {"sensors": self.sensors, "environment": self.environment}
        return self.model_validate({**self.model_dump(), **channels, **(update or {})})
