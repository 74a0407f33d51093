"""A building in wind or an earthquake, with its sensors and its truth."""

from estimators.simulation.earthquake import earthquake
from estimators.simulation.simulator import (
    Record,
    Simulator,
    noise_levels,
    simulate,
    weakened,
)
from estimators.simulation.wind import Shedding, Wind

__all__ = [
    "Record",
    "Shedding",
    "Simulator",
    "Wind",
    "earthquake",
    "noise_levels",
    "simulate",
    "weakened",
]
