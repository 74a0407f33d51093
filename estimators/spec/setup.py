"""Everything an estimator is told about a building."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from estimators.dynamics import Dynamics
from estimators.spec.common import MAX_FLOORS, MAX_SAMPLE_RATE, MAX_SENSORS, Spec
from estimators.spec.structure import Structure

Quantity = Literal["acceleration", "velocity", "displacement", "drift"]
Floor = Annotated[int, Field(ge=0, le=MAX_FLOORS)]


class Sensor(Spec):
    """Acceleration is absolute; displacement and velocity are relative to the ground."""

    name: str = Field(min_length=1, max_length=128)
    quantity: Quantity
    floor: Floor = Field(description="0 is the ground; for drift, the floor above the storey")
    noise: float | None = Field(None, ge=1e-15, le=1e12, description="Std; learned when absent")

    @model_validator(mode="after")
    def _ground_is_acceleration(self) -> Self:
        if self.floor == 0 and self.quantity != "acceleration":
            raise ValueError(
                f"sensor {self.name!r} measures {self.quantity} on floor 0, the ground, where "
                "only acceleration can be used; floors count from 1"
            )
        return self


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
        loaded = self.loads.floors if self.loads else []
        if len(set(loaded)) < len(loaded) or not all(1 <= floor <= floors for floor in loaded):
            raise ValueError(f"loads.floors must be different floors from 1 to {floors}")
        if not loaded and self.loads and all(sensor.floor for sensor in self.sensors):
            raise ValueError("loads.floors is empty, so a sensor on floor 0 must measure the input")
        self._check_time_scales()
        return self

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
        return Dynamics.of(self.structure)

    @property
    def loaded_floors(self) -> list[int]:
        """Counted from 1, rising."""
        if self.loads is None:
            return list(range(1, self.structure.floors + 1))
        return sorted(self.loads.floors)

    def __eq__(self, other: object) -> bool:
        # The cached dynamics hold arrays, which the inherited comparison trips over.
        return isinstance(other, type(self)) and self.model_dump() == other.model_dump()
