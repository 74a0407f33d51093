"""Validated descriptions of a structure, its sensors and its loads."""

from estimators.spec.common import MAX_FLOORS, MAX_SAMPLE_RATE, MAX_SENSORS, Spec
from estimators.spec.damping import Damping, Dashpots, MatrixDamping, ModalDamping, Rayleigh
from estimators.spec.setup import ConvertedGeophone, Loads, Quantity, Sensor, Setup
from estimators.spec.structure import (
    MatrixStructure,
    ModalStructure,
    OutlineStructure,
    ShearStructure,
    Structure,
)

__all__ = [
    "MAX_FLOORS",
    "MAX_SAMPLE_RATE",
    "MAX_SENSORS",
    "ConvertedGeophone",
    "Damping",
    "Dashpots",
    "Loads",
    "MatrixDamping",
    "MatrixStructure",
    "ModalDamping",
    "ModalStructure",
    "OutlineStructure",
    "Quantity",
    "Rayleigh",
    "Sensor",
    "Setup",
    "ShearStructure",
    "Spec",
    "Structure",
]
