"""The `mvu` paper: a twenty-storey building in wind, with accelerometers."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from benchmarks.papers.page import Tables, table
from benchmarks.papers.runs import LATENT, Case, banded, figure
from benchmarks.scenarios import sensors, shear
from estimators import Setup
from estimators.simulation import Wind, simulate

EVERY_FLOOR = tuple(range(1, 21))
SEVEN = (3, 6, 9, 12, 15, 18, 20)
# Floors, and the paper's average error.
COUNTS = {
    EVERY_FLOOR: 0.84,
    (2, 4, 5, 6, 7, 9, 10, 11, 12, 14, 15, 16, 17, 19, 20): 2.60,
    (3, 4, 6, 8, 10, 12, 14, 16, 18, 20): 4.24,
    SEVEN: 4.81,
    (5, 10, 15, 20): 7.21,
}
PLACEMENTS = ((2, 5, 8, 11, 14, 17, 20), (1, 4, 7, 10, 13, 16, 19))
# Factors on frequency and damping ratio, and the paper's bound on the mean error of any floor.
MODEL_ERRORS = {
    "Frequencies -5%": (0.95, 1, "7.87"),
    "Frequencies +5%": (1.05, 1, "9.10"),
    "Damping -10%": (1, 0.9, "5.95"),
    "Damping +10%": (1, 1.1, "5.84"),
}
ROOF = sensors("displacement", [20])
COLUMNS = ["Paper", "`mvu`", "`latent-force`", "`mvu`, roof", "2 modes", "`latent-force`, roof"]


def structure(frequency: float = 1, damping: float = 1) -> dict[str, Any]:
    return shear(
        20,
        masses=[5e4] * 20,
        stiffnesses=[7.5e6 * frequency**2] * 20,
        heights=[4.8] * 20,
        damping={"type": "modal", "ratio": 0.0047 * damping},
    )


@cache
def case(seconds: float = 600) -> Case:
    layout = sensors("acceleration", EVERY_FLOOR) + ROOF
    setup = Setup.model_validate({"sample_rate": 20, "structure": structure(), "sensors": layout})
    wind = Wind(speed=10, width=5, drag=1.6, quadratic=True)
    return Case.of(setup, simulate(setup, seconds, wind, seed=1))


def _cells(floors: Sequence[int], frequency: float = 1, damping: float = 1) -> list[str]:
    told, cells = case().told(structure=structure(frequency, damping)), []
    for added in ([], ROOF):
        fitted = told.reading(sensors("acceleration", floors) + added)
        fewer = [fitted.run("mvu", modes=2)] if added else []
        for run in (fitted.run("mvu"), *fewer, fitted.run(LATENT)):
            late = run.part(300)
            cells.append(banded(run.errors("load", late).mean(), run.outside("load", late)))
    return cells


def _drift() -> str:
    full = case().reading(sensors("acceleration", EVERY_FLOOR))
    runs = [full.run("mvu", drift_cure="none"), full.run("mvu"), full.run(LATENT)]
    rows = [
        [f"{a} to {b} s", *(figure(run.errors("load", run.part(a, b)).mean()) for run in runs)]
        for a, b in ((0, 60), (60, 300), (300, 600))
    ]
    return table(["Time", "`mvu`, no cure", "`mvu`", "`latent-force`"], rows)


def tables() -> Tables:
    yield "mvu drift", _drift()
    rows = [[f"{len(floors)} sensors", paper, *_cells(floors)] for floors, paper in COUNTS.items()]
    rows += [
        [f"7 sensors, floors {floors[0]}, {floors[1]} ... {floors[-1]}", "", *_cells(floors)]
        for floors in PLACEMENTS
    ]
    rows += [
        [f"7 sensors, {name.lower()}", f"at most {paper}", *_cells(SEVEN, frequency, damping)]
        for name, (frequency, damping, paper) in MODEL_ERRORS.items()
    ]
    yield "mvu loads", table(["Case", *COLUMNS], rows)
