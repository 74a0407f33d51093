"""A sensor as users describe it: with its unit, scale, range and response."""

import math
from typing import Self

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from estimators import Sensor
from estimators.spec import ConvertedGeophone
from service.building.flags import NoFlags
from service.building.response import Response
from service.building.units import si_factor


class Channel(Sensor, NoFlags):
    """A sensor, with how its values are sent. `noise` and `range` are in `unit`."""

    unit: str | None = Field(None, max_length=40, description="SI when absent")
    scale: float = Field(1.0, description="Raw value to `unit`; negative flips the sensor")
    range: float | None = Field(
        None, gt=0, le=1e18, description="In `unit`: a value this large, either way, is clipped"
    )
    column: str | None = Field(
        None, min_length=1, max_length=256, description="In a record; the name when absent"
    )
    file: str | None = Field(
        None, min_length=1, max_length=256, description="Pattern over the records' file names"
    )
    response: Response | None = Field(None, description="Of a geophone or seismometer")

    @field_validator("scale")
    @classmethod
    def _usable_scale(cls, scale: float) -> float:
        if not 1e-18 <= abs(scale) <= 1e18:
            raise ValueError("scale must be between 1e-18 and 1e18 in size, and not zero")
        return scale

    @model_validator(mode="after")
    def _convertible(self) -> Self:
        factor = si_factor(self.unit, self.quantity)
        if self.noise is not None and not 1e-15 <= self.noise * factor <= 1e12:
            raise ValueError(f"noise is {self.noise * factor:g} in SI units; give 1e-15 to 1e12")
        return self

    @model_validator(mode="after")
    def _ground_is_acceleration(self) -> Self:
        if self.response and self.quantity != "velocity":
            raise ValueError(
                f"sensor {self.name!r} measures {self.quantity}, and only a velocity sensor "
                "takes a response"
            )
        self.in_si()  # a geophone may stand on the ground, since it gives an acceleration
        return self

    @property
    def scale_factor(self) -> float:
        """From a raw value to SI: `scale` times the unit's factor."""
        return self.scale * si_factor(self.unit, self.quantity)

    @property
    def full_scale(self) -> float:
        """The range in SI; infinite where none is given."""
        return (self.range or math.inf) * si_factor(self.unit, self.quantity)

    def in_si(self) -> Sensor:
        noise = self.noise and self.noise * si_factor(self.unit, self.quantity)
        fields = self.model_dump(include=set(Sensor.model_fields)) | {"noise": noise}
        if self.response:
            # Its readings are turned into acceleration, whose noise is then learned.
            fields |= {"quantity": "acceleration", "noise": None}
            return ConvertedGeophone(**fields, corner=self.response.mean_corner)
        return Sensor(**fields)
