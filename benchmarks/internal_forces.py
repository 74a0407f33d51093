"""How wide the bands of the internal forces are: python -m benchmarks.internal_forces

Each figure is the rms of the stated standard deviation over that of the true error, in the second
half of ten minutes of wind on the ten-storey building.
"""

import numpy as np

from benchmarks.accuracy import Outcome
from benchmarks.scenarios import in_wind, sensors, ten_storey
from estimators.derived import DERIVED_FIELDS, Massing, derive

_ALL = range(1, 11)
LAYOUTS = {
    "Acceleration and drift on seven floors": ten_storey().model_dump()["sensors"],
    "Acceleration on every floor, and the roof's displacement": (
        sensors("acceleration", _ALL) + sensors("displacement", [10])
    ),
    "Acceleration on three floors, and the roof's displacement": (
        sensors("acceleration", [3, 7, 10]) + sensors("displacement", [10])
    ),
    "Acceleration on three floors, and the first storey's drift": (
        sensors("acceleration", [3, 7, 10]) + sensors("drift", [1])
    ),
}


def main() -> None:
    print("| Sensors | Storey shear: least, most | Base moment |\n|---|---:|---:|")
    for name, layout in LAYOUTS.items():
        scenario = in_wind(1, ten_storey(sensors=layout))
        estimates, true, truth = (
            Outcome.of(scenario).estimates,
            scenario.true,
            scenario.record.truth,
        )
        found = derive(estimates, Massing.of(true), DERIVED_FIELDS[:4])
        _, damping, stiffness = true.dynamics.matrices()
        forces = truth["displacement"] @ stiffness + truth["velocity"] @ damping
        wanted = {
            "storey_shear": forces[:, ::-1].cumsum(axis=1)[:, ::-1],
            "base_moment": forces @ true.dynamics.levels,
        }
        half = slice(len(estimates) // 2, None)
        shear, moment = (
            np.linalg.norm(found[f"{field}_std"][half], axis=0)
            / np.linalg.norm((found[field] - value)[half], axis=0)
            for field, value in wanted.items()
        )
        print(f"| {name} | {shear.min():.1f}, {shear.max():.1f} | {moment:.1f} |", flush=True)


if __name__ == "__main__":
    main()
