"""Everything an estimator is told about a building."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from estimators.dynamics import Dynamics
from estimators.spec.common import MAX_FLOORS, MAX_SAMPLE_RATE, MAX_SENSORS, Spec
from estimators.spec.structure import Structure

Quantity = Literal["acceleration", "velocity", "displacement", "drift", "tilt"]
SensorKind = Literal["gnss", "mems", "force-balance", "piezoelectric", "geophone", "other"]
Direction = Literal["x", "y", "z"] | Annotated[float, Field(ge=-360, le=360)]
Floor = Annotated[int, Field(ge=0, le=MAX_FLOORS)]


class Sensor(Spec):
    """Acceleration is absolute; displacement and velocity are relative to the ground.

    Tilt is the lean of the storey below the floor, in radians, positive along the direction.
    """

    name: str = Field(min_length=1, max_length=128)
    quantity: Quantity
    floor: Floor = Field(description="0 is the ground; for drift, the floor above the storey")
    noise: float | None = Field(None, ge=1e-15, le=1e12, description="Std; learned when absent")
    direction: Direction | None = Field(
        None,
        description='"x", "y", "z" for a vertical channel, or degrees counter-clockwise from x',
    )
    position: list[Annotated[float, Field(ge=-2000, le=2000)]] | None = Field(
        None, min_length=2, max_length=2, description="[x, y] from the plan's centre, m"
    )
    kind: SensorKind | None = Field(None, description="Says what slow errors to expect")

    @field_validator("direction", mode="wrap")
    @classmethod
    def _one_message(cls, value: object, validate: ValidatorFunctionWrapHandler) -> object:
        """A union would give an error for each of its members."""
        try:
            return validate(value)
        except ValidationError:
            raise ValueError('give "x", "y", "z", or degrees from -360 to 360') from None

    @property
    def angle(self) -> float | None:
        """The `bearing` of a sensor of horizontal motion. None if vertical or a tiltmeter."""
        return None if self.quantity == "tilt" else self.bearing

    @property
    def bearing(self) -> float | None:
        """Radians counter-clockwise from x, from 0 up to 2π. None for a vertical channel."""
        direction = self.direction or 0.0
        if isinstance(direction, str):
            return {"x": 0.0, "y": math.pi / 2, "z": None}[direction]
        return math.radians(direction % 360)

    @model_validator(mode="after")
    def _ground_is_acceleration(self) -> Self:
        if self.floor == 0 and self.quantity != "acceleration" and self.bearing is not None:
            raise ValueError(
                f"sensor {self.name!r} measures {self.quantity} on floor 0, the ground, where "
                "only acceleration can be used; floors count from 1"
            )
        return self

    @model_validator(mode="after")
    def _tilt_is_horizontal(self) -> Self:
        if self.quantity == "tilt" and self.bearing is None:
            raise ValueError(f"tiltmeter {self.name!r} needs the horizontal direction of its lean")
        return self

    @model_validator(mode="after")
    def _receivers_give_position(self) -> Self:
        if self.kind == "gnss" and self.quantity not in ("displacement", "velocity"):
            raise ValueError(
                f"sensor {self.name!r} is of kind gnss, which measures displacement or velocity, "
                f"not {self.quantity}"
            )
        return self


class ConvertedGeophone(Sensor):
    """An acceleration worked out from a geophone, whose noise grows both ways from its corner."""

    corner: float = Field(gt=0, description="Hz")


class Loads(Spec):
    floors: list[Floor] = Field(max_length=MAX_FLOORS, description="Floors that can be loaded")


class Setup(Spec):
    """A structure with its sensors. Samples have a column for each sensor, in this order."""

    sample_rate: float = Field(ge=1e-6, le=MAX_SAMPLE_RATE, description="Hz")
    structure: Structure
    sensors: Sequence[Sensor] = Field(min_length=1, max_length=MAX_SENSORS)
    loads: Loads | None = Field(None, description="Every floor when absent")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        floors = self.structure.floors
        for name, count in Counter(sensor.name for sensor in self.sensors).items():
            if count > 1:
                raise ValueError(f"{count} sensors are named {name!r}; give each its own name")
        for sensor in self.sensors:
            if sensor.floor > floors:
                raise ValueError(
                    f"sensor {sensor.name!r} is on floor {sensor.floor}, "
                    f"but the structure's floors are 1 to {floors}"
                )
        if all(sensor.floor == 0 for sensor in self.sensors):
            raise ValueError("every sensor is on the ground; add one on a floor")
        horizontal = [self.sensors[column] for column in self.horizontal]
        if not any(sensor.floor for sensor in horizontal):
            if self.tiltmeters:
                raise ValueError("tiltmeters show only the slow sway; add an accelerometer")
            raise ValueError("every sensor on a floor is vertical; add a horizontal one")
        self._check_places([sensor for sensor in self.sensors if sensor.bearing is not None])
        loaded = self.loads.floors if self.loads else []
        if len(set(loaded)) < len(loaded) or not all(1 <= floor <= floors for floor in loaded):
            raise ValueError(f"loads.floors must be different floors from 1 to {floors}")
        if not loaded and self.loads and all(sensor.floor for sensor in horizontal):
            raise ValueError("loads.floors is empty, so a sensor on floor 0 must measure the input")
        self._check_time_scales()
        return self

    def _check_places(self, horizontal: list[Sensor]) -> None:
        plan = self.structure.plan
        if plan is None:
            aimed = [sensor for sensor in horizontal if sensor.direction is not None]
            for sensor in aimed:
                if sensor.bearing != aimed[0].bearing:
                    raise ValueError(
                        f"sensors {aimed[0].name!r} and {sensor.name!r} point different ways, but "
                        "a building without structure.plan has one direction; add the plan, or "
                        "turn an opposite sensor round with a negative scale"
                    )
            return
        for sensor in horizontal:
            if sensor.direction is None:
                raise ValueError(
                    f"sensor {sensor.name!r} needs a direction, because the structure has a plan"
                )
            # A floor need not be a rectangle about its centre, so there is a margin.
            if any(
                abs(at) > 0.75 * size for at, size in zip(sensor.position or (), plan, strict=False)
            ):
                raise ValueError(
                    f"sensor {sensor.name!r} is at {sensor.position}, outside the plan of "
                    f"{plan[0]:g} by {plan[1]:g} m; measure its position from the plan's centre"
                )

    def _check_time_scales(self) -> None:
        first = self.dynamics.frequencies[0]
        if not 2.5 * first <= self.sample_rate <= 1e5 * first:
            raise ValueError(
                f"sample_rate is {self.sample_rate:g} Hz but the first mode is at {first:.3g} Hz; "
                "sample 2.5 to 100,000 times a period, and give masses in kg and stiffness in N/m"
            )
        ratio = self.dynamics.damping_ratios[0]
        if ratio >= 1:
            raise ValueError(
                f"structure.damping gives the first mode {ratio:.3g} times critical damping, "
                "so it could not vibrate; check the damping's units"
            )

    @cached_property
    def dynamics(self) -> Dynamics:
        """As described. For an outline, what is assumed until there are data."""
        return Dynamics.of(self.structure, self.sample_rate)

    @property
    def horizontal(self) -> list[int]:
        """The columns that a method uses: all but vertical sensors and tiltmeters."""
        return [column for column, sensor in enumerate(self.sensors) if sensor.angle is not None]

    @property
    def tiltmeters(self) -> list[int]:
        """Their columns. `estimators.wind.WholeLoad` uses them."""
        return [column for column, sensor in enumerate(self.sensors) if sensor.quantity == "tilt"]

    def horizontal_only(self) -> Self:
        """Without vertical sensors and tiltmeters."""
        if len(self.horizontal) == len(self.sensors):
            return self
        return self.model_copy(update={"sensors": [self.sensors[i] for i in self.horizontal]})

    @property
    def loaded_floors(self) -> list[int]:
        """Counted from 1, rising."""
        if self.loads is None:
            return list(range(1, self.structure.floors + 1))
        return sorted(self.loads.floors)

    def __eq__(self, other: object) -> bool:
        # The cached dynamics hold arrays, which the inherited comparison trips over.
        return isinstance(other, type(self)) and self.model_dump() == other.model_dump()
