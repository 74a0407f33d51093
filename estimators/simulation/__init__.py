"""A building in wind or an earthquake, with its sensors and its truth."""

from estimators.simulation.earthquake import earthquake
from estimators.simulation.sensors import noise_levels
from estimators.simulation.simulator import Record, Simulator, simulate
from estimators.simulation.structures import TrueStructure, true_structure, weakened
from estimators.simulation.wind import Shedding, Wind
from estimators.simulation.yielding import Yielding

__all__ = [
    "Record",
    "Shedding",
    "Simulator",
    "TrueStructure",
    "Wind",
    "Yielding",
    "earthquake",
    "noise_levels",
    "simulate",
    "true_structure",
    "weakened",
]
