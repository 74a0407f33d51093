"""Hard cases for the default method, with known truth. The tests hold it to limits on these."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimators import Setup
from estimators.arrays import Array
from estimators.dynamics import storey_matrix
from estimators.simulation import Record, Shedding, Wind, earthquake, simulate

MEASURED = (2, 3, 4, 5, 7, 9, 10)
RAYLEIGH = {"type": "rayleigh", "alpha": 0.557, "beta": 0.0034}


@dataclass(frozen=True)
class Scenario:
    told: Setup  # all that the estimator is given, besides the samples
    true: Setup
    record: Record

    def reading(self, gains: Array | float = 1, offsets: Array | float = 0) -> "Scenario":
        """The same case through faulty sensors. A gain of NaN is a missing sample."""
        samples = self.record.samples * gains + offsets
        return replace(self, record=replace(self.record, samples=samples))

    def stating(self, **structure: Any) -> "Scenario":
        """The same case, with something else told of the structure."""
        told = self.told.model_dump()
        told["structure"] |= structure
        return replace(self, told=Setup.model_validate(told))


def sensors(quantity: str, floors: Sequence[int]) -> list[dict[str, Any]]:
    return [{"name": f"{quantity}_{n}", "quantity": quantity, "floor": n} for n in floors]


def shear(floors: int = 10, **changes: Any) -> dict[str, Any]:
    storeys = {"masses": 9.87e4, "stiffnesses": 2.45e8, "heights": 4.0}
    lists = {name: [value] * floors for name, value in storeys.items()}
    return {"type": "shear", **lists, "damping": RAYLEIGH} | changes


def ten_storey(**changes: Any) -> Setup:
    """Acceleration and drift on seven of ten floors, at 50 Hz."""
    layout = sensors("acceleration", MEASURED) + sensors("drift", MEASURED)
    return Setup.model_validate(
        {"sample_rate": 50, "structure": shear(), "sensors": layout} | changes
    )


def tower(floors: int = 68, **changes: Any) -> Setup:
    """Tapering storeys with a first mode near 13/floors Hz; six accelerometers and a roof GNSS."""
    structure = shear(
        floors,
        masses=[2.4e6] * floors,
        stiffnesses=np.linspace(8e9, 2.4e9, floors).tolist(),
        damping={"type": "modal", "ratio": 0.02},
    )
    measured = np.round(floors * np.array([0.26, 0.35, 0.53, 0.78, 0.87, 1])).astype(int).tolist()
    layout = sensors("acceleration", measured) + sensors("displacement", [floors])
    return Setup.model_validate(
        {"sample_rate": 10, "structure": structure, "sensors": layout} | changes
    )


def misjudged(
    true: Setup, record: Record, seed: int, scale: float = 1, noise: bool = True
) -> Setup:
    """As an engineer might state it: storeys up to 25% off, all times `scale`, damping 40% off."""
    told, rng = true.model_dump(), np.random.default_rng(seed)
    structure = told["structure"]
    if structure["type"] == "shear":
        factors = scale * rng.uniform(0.75, 1.25, true.structure.floors)
        structure["stiffnesses"] = (factors * structure["stiffnesses"]).tolist()
    elif structure["type"] == "matrices":
        structure["stiffness_matrix"] = (scale * np.array(structure["stiffness_matrix"])).tolist()
    elif structure["type"] == "modal":
        structure["frequencies"] = [f * scale**0.5 for f in structure["frequencies"]]
        structure["damping_ratios"] = [1.4 * ratio for ratio in structure["damping_ratios"]]
    damping = structure.get("damping", {})
    for name in damping.keys() - {"type"}:
        damping[name] = (1.4 * np.array(damping[name])).tolist()
    for sensor, level in zip(told["sensors"], record.noise.tolist(), strict=True):
        sensor["noise"] = level if noise else None
    return Setup.model_validate(told)


def in_wind(
    seed: int,
    true: Setup | None = None,
    wind: Wind | None = None,
    seconds: float = 600,
    scale: float = 1,
    noise: bool = True,
    **inputs: Any,
) -> Scenario:
    true = true or ten_storey()
    record = simulate(true, seconds, wind or Wind(), seed=seed, **inputs)
    return Scenario(misjudged(true, record, seed, scale, noise), true, record)


def with_noise(setup: Setup, accelerometer: float = 1e-4, other: float = 1e-6) -> Setup:
    """Noise that does not depend on the motion, for cases in which the motion changes."""
    told = setup.model_dump()
    for sensor in told["sensors"]:
        sensor["noise"] = accelerometer if sensor["quantity"] == "acceleration" else other
    return Setup.model_validate(told)


def bending(kind: str) -> Setup:
    """A twelve-storey core wall with a light frame, as `matrices` or as five `modal` modes."""
    z = 4.0 * np.arange(1, 13)
    low, high = np.minimum.outer(z, z), np.maximum.outer(z, z)
    stiffness = np.linalg.inv(low**2 * (3 * high - low) / 6 / 4e11) + storey_matrix(z * 0 + 5e7)
    structure = {
        "type": "matrices",
        "mass_matrix": (3e5 * np.eye(12)).tolist(),
        "stiffness_matrix": ((stiffness + stiffness.T) / 2).tolist(),
        "heights": [4.0] * 12,
        "damping": {"type": "modal", "ratio": 0.02},
    }
    layout = sensors("acceleration", (3, 6, 9, 12)) + sensors("displacement", [12])
    setup = ten_storey(structure=structure, sensors=layout)
    if kind == "matrices":
        return setup
    modes = setup.dynamics.lowest(5)
    structure = {
        "type": "modal",
        "masses": [3e5] * 12,
        "heights": [4.0] * 12,
        "frequencies": modes.frequencies.tolist(),
        "damping_ratios": [0.01, 0.02, 0.025, 0.03, 0.04],
        "mode_shapes": modes.shapes.T.tolist(),
    }
    return ten_storey(structure=structure, sensors=layout)


def shaker(seed: int) -> Scenario:
    """A random force on the roof alone, without wind."""
    true = ten_storey(loads={"floors": [10]})
    force = np.zeros((15000, 10))
    white = np.random.default_rng(seed + 1000).normal(0, 2e3, len(force))
    force[:, -1] = np.convolve(white, np.hanning(5), "same")
    record = simulate(true, 300, loads=force, seed=seed)
    return Scenario(misjudged(true, record, seed), true, record)


def quake(seed: int, measured: bool = True) -> Scenario:
    """A breeze, and for half a minute up to 0.2 g at the ground."""
    layout = ten_storey().model_dump()["sensors"] + sensors("acceleration", [0] * measured)
    ground = earthquake(50, peak=2, start=400 if measured else 200, seed=seed)
    return in_wind(seed, with_noise(ten_storey(sensors=layout)), Wind(speed=8), ground=ground)


def _tremor(seed: int) -> Scenario:
    ground = np.random.default_rng(seed + 1000).normal(0, 0.003, 30000)
    return in_wind(seed, wind=Wind(speed=5), ground=ground)


def _slow_gnss(seed: int) -> Scenario:
    layout = sensors("acceleration", (3, 6, 10)) + sensors("displacement", [10])
    gains = np.ones((30000, 4))
    gains[np.arange(30000) % 10 > 0, -1] = np.nan
    return in_wind(seed, ten_storey(sensors=layout)).reading(gains)


def _not_rayleigh(seed: int) -> Scenario:
    true = ten_storey(structure=shear(damping={"type": "modal", "ratio": 0.015}))
    return in_wind(seed, true).stating(damping=RAYLEIGH)


def _only_accelerometers() -> Setup:
    return ten_storey(sensors=sensors("acceleration", MEASURED))


def _across(share: float) -> Wind:
    return Wind(across=True, shedding=Shedding(frequency=share * 1.185, lift=0.03))


def _dampers() -> Setup:
    damping = {"type": "dashpots", "coefficients": [4e6] * 3 + [3e5] * 7}
    return ten_storey(structure=shear(damping=damping))


SCENARIOS: dict[str, Callable[[int], Scenario]] = {
    "davenport": in_wind,
    "kaimal": lambda seed: in_wind(seed, wind=Wind(spectrum="kaimal", exponent=0.33, decay=6)),
    "von-karman": lambda seed: in_wind(
        seed, wind=Wind(spectrum="von-karman", exponent=0.12, decay=16, quadratic=True)
    ),
    "shedding-below-first-mode": lambda seed: in_wind(seed, wind=_across(0.8)),
    "shedding-on-first-mode": lambda seed: in_wind(seed, wind=_across(0.97)),
    "rising-and-falling": lambda seed: in_wind(
        seed, with_noise(ten_storey()), strength=lambda t: np.exp(np.sin(t / 60))
    ),
    "calm-then-wind": lambda seed: in_wind(
        seed, with_noise(ten_storey()), strength=lambda t: np.clip((t - 150) / 60, 1e-3, 1)
    ),
    "wind-then-calm": lambda seed: in_wind(
        seed, with_noise(ten_storey()), strength=lambda t: np.clip((260 - t) / 60, 1e-3, 1)
    ),
    "earthquake": quake,
    "after-unmeasured-earthquake": lambda seed: quake(seed, measured=False),
    "unmeasured-tremor": _tremor,
    "bending-matrices": lambda seed: in_wind(seed, bending("matrices"), scale=1.3),
    "bending-modes": lambda seed: in_wind(seed, bending("modal"), scale=0.75),
    "dashpots": lambda seed: in_wind(seed, _dampers()),
    "not-rayleigh": _not_rayleigh,
    "shaker": shaker,
    "twice-too-stiff": lambda seed: in_wind(seed, scale=2),
    "twice-too-soft": lambda seed: in_wind(seed, scale=0.5),
    "accelerometers-twice-too-soft": lambda seed: in_wind(seed, _only_accelerometers(), scale=0.5),
    "no-stated-noise": lambda seed: in_wind(seed, noise=False),
    "velocity-sensors": lambda seed: in_wind(
        seed, ten_storey(sensors=sensors("velocity", MEASURED) + sensors("displacement", [10]))
    ),
    "slow-gnss": _slow_gnss,
    "gains-2%-off": lambda seed: in_wind(seed).reading(
        np.random.default_rng(seed).uniform(0.98, 1.02, 14)
    ),
    "tower": lambda seed: in_wind(seed, tower(), Wind(speed=30, width=50), seconds=1200),
}


def edge_sensors(floors: Sequence[int], plan: Sequence[float]) -> list[dict[str, Any]]:
    """Three accelerometers a floor: one along x, and two along y at opposite edges."""
    x, y = plan[0] / 2 - 1, plan[1] / 2 - 1
    places = {"x": ("x", [0, y]), "west": ("y", [-x, 0]), "east": ("y", [x, 0])}
    return [
        {"name": f"{name}_{floor}", "quantity": "acceleration", "floor": floor}
        | {"direction": direction, "position": position}
        for floor in floors
        for name, (direction, position) in places.items()
    ]


def spatial_outline(
    floors: int = 10, measured: Sequence[int] = (3, 7, 10), **changes: Any
) -> Setup:
    """36 by 24 m and 35 m high, with accelerometers at the edges and GNSS on the roof."""
    plan = [36.0, 24.0]
    roof = [
        {"name": f"gnss_{way}", "quantity": "displacement", "floor": floors, "direction": way}
        for way in "xy"
    ]
    structure = {"type": "outline", "heights": [35 / floors] * floors, "plan": plan}
    setup = {"sample_rate": 25, "structure": structure | {"masses": [6e6 / floors] * floors}}
    return Setup.model_validate(setup | {"sensors": edge_sensors(measured, plan) + roof} | changes)
