"""A small spatial building: as it is, and as its engineer describes it."""

import numpy as np

from estimators.dynamics import storey_matrix
from service.building import Building

RATE, PLAN, HEIGHTS, MASS = 25, [24, 12], [4, 4, 4], 3e5
_PLACES = {"north": ("x", [0, 6]), "west": ("y", [-11, 0]), "east": ("y", [11, 0])}


def _building(identity, structure):
    sensors = [
        {"name": name, "quantity": "acceleration", "floor": 3, "noise": 2e-5}
        | {"direction": direction, "position": position}
        for name, (direction, position) in _PLACES.items()
    ]
    structure |= {"heights": HEIGHTS, "plan": PLAN}
    alarms = {"comfort": None, "silence": None}
    return Building(
        id=identity, sample_rate=RATE, structure=structure, sensors=sensors, alarms=alarms
    )


def outline(identity="spatial"):
    return _building(identity, {"type": "outline"})


def truth():
    """Its first modes are near 1.5, 1.9 and 2.5 Hz, and it twists as it sways along y."""
    inertia = np.diag([MASS, MASS, MASS * np.dot(PLAN, PLAN) / 12])
    storey = 1.35e8 * np.array([[1, 0, 0], [0, 1.7, 2], [0, 2, 160]])
    structure = {"type": "matrices", "damping": {"type": "modal", "ratio": 0.02}}
    structure["mass_matrix"] = np.kron(np.eye(3), inertia).tolist()
    structure["stiffness_matrix"] = np.kron(storey_matrix(np.ones(3)), storey).tolist()
    return _building("truth", structure)
