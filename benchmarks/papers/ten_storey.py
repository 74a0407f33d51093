"""The `modal-emvu` paper: ten storeys with unknown stiffness, and the 234 m tower."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from benchmarks.papers.page import Tables, table
from benchmarks.papers.runs import LATENT, Case, Run, banded, figure
from benchmarks.papers.tower import tapered
from benchmarks.scenarios import MEASURED, misjudged, sensors, shear, ten_storey
from estimators import Setup
from estimators.arrays import Array
from estimators.design.reduce import reduce
from estimators.simulation import Wind, simulate
from estimators.spec import ShearStructure

# The paper's worst floor load and worst storey stiffness, by sensor floors and by seconds.
SETS = {
    (1, 2, 3, 5, 6, 7, 8, 9, 10): (2.98, 2.86),
    (1, 3, 4, 5, 6, 8, 9, 10): (3.47, 3.44),
    MEASURED: (4.56, 4.30),
    (1, 2, 4, 6, 8, 10): (5.33, 5.98),
    (2, 4, 6, 8, 10): (7.08, 6.74),
    (1, 4, 6, 9): (10.78, 10.46),
}
DURATIONS = {1: (14.23, 7.62), 10: (7.68, 6.99), 30: (4.58, 4.52), 60: (4.55, 4.30), 600: ("", "")}
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "`modal-emvu`, all free": ("modal-emvu", {"hold_unidentifiable": False}),
    "`modal-emvu`": ("modal-emvu", {}),
    "`modal-emvu`, load prior": ("modal-emvu", {"load_prior": True}),
    "`latent-force`": (LATENT, {}),
}

TOWER_FLOORS = (12, 24, 36, 48, 58)
TOWER_MASSES = (3.62e7, 2.38e7, 2.30e7, 2.11e7, 1.16e7)
TOWER_STIFFNESSES = (9.53e8, 2.52e8, 2.30e8, 2.04e8, 1.74e8)
TOWER_FREQUENCIES = (0.19, 0.49, 0.77, 1.07, 1.35)
TOWER_WIND = Wind(speed=39.6 / 23.4**0.22, width=39)
TOWER_FREQUENCY_ERRORS = (2.48, 4.16, 2.34, 15.50, 26.10)


def pairs(floors: Sequence[int]) -> list[dict[str, Any]]:
    return sensors("acceleration", floors) + sensors("drift", floors)


@cache
def case(seconds: float = 60) -> Case:
    true = ten_storey(sensors=pairs(range(1, 11)))
    record = simulate(true, seconds, Wind(), seed=1)
    return Case(misjudged(true, record, seed=1), record)


def _runs(told: Case) -> list[Run]:
    return [told.run(method, **settings) for method, settings in METHODS.values()]


def _cells(runs: Sequence[Run], truth: Array, seconds: float) -> tuple[list[str], list[str]]:
    """The worst floor's load over the second half of that time, and the worst storey at its end."""
    loads, storeys = [], []
    for run in runs:
        late, (errors, stds) = run.part(seconds / 2, seconds), run.stiffness(truth, seconds)
        loads.append(banded(run.errors("load", late).max(), run.outside("load", late)))
        storeys.append(f"{figure(errors.max())} [{stds.max():.1f}]")
    return loads, storeys


def tower_stand_in() -> ShearStructure:
    return ShearStructure.model_validate(tapered(TOWER_FREQUENCIES, 58, mass=2.2e6, height=234))


def _tower_cases() -> dict[str, tuple[Case, Array]]:
    """The five-mass model with its own motion, then with that of the 58 storeys."""
    full = tower_stand_in()
    reduction, layout = reduce(full, TOWER_FLOORS), pairs((1, 3, 5))
    reduced = ten_storey(sample_rate=10, structure=reduction.structure, sensors=layout)
    given = reduced.model_dump()
    given["structure"] |= {"masses": TOWER_MASSES, "stiffnesses": TOWER_STIFFNESSES}
    five = Setup.model_validate(given)
    own = simulate(five, 1200, TOWER_WIND, seed=1)

    tall = simulate(ten_storey(sample_rate=10, structure=full), 1200, TOWER_WIND, seed=1).truth
    kept = np.array(TOWER_FLOORS) - 1
    drifts = np.diff(tall["displacement"][:, kept], prepend=0)
    clean = np.hstack([tall["acceleration"][:, kept[::2]], drifts[:, ::2]])
    noise = 0.02 * clean.std(axis=0)
    samples = clean + noise * np.random.default_rng(1).standard_normal(clean.shape)
    loads = {"load": tall["load"] @ reduction.load_map.T}
    other = replace(own, samples=samples, noise=noise, truth=loads)
    return {
        name: (Case(misjudged(setup, record, seed=1), record), np.array(stiffnesses))
        for name, setup, record, stiffnesses in (
            ("Tower, motion of five masses", five, own, TOWER_STIFFNESSES),
            ("Tower, motion of 58 storeys", reduced, other, reduction.structure.stiffnesses),
        )
    }


def tables() -> Tables:
    truth = np.array(shear()["stiffnesses"])
    found: dict[str, tuple[Sequence[object], tuple[list[str], list[str]]]] = {}
    for floors, paper in SETS.items():
        runs = _runs(case().reading(pairs(floors)))
        found[f"{len(floors)} sets, 60 s"] = paper, _cells(runs, truth, 60)
    runs = _runs(case(600).reading(pairs(MEASURED)))
    for seconds, published in DURATIONS.items():
        found[f"7 sets, first {seconds} s of 600"] = published, _cells(runs, truth, seconds)
    for name, (told, stiffnesses) in _tower_cases().items():
        found[name] = (5.89, 5.40), _cells(_runs(told), stiffnesses, 1200)
    for kind, quantity in enumerate(("loads", "stiffness")):
        rows = [[name, figures[kind], *cells[kind]] for name, (figures, cells) in found.items()]
        yield f"modal-emvu {quantity}", table(["Case", "Paper", *METHODS], rows)
    errors = 100 * abs(reduce(tower_stand_in(), TOWER_FLOORS).frequency_errors)
    rows = [["Paper", *TOWER_FREQUENCY_ERRORS], ["`reduce`", *map(figure, errors)]]
    yield "modal-emvu reduction", table(["Mode", "1", "2", "3", "4", "5"], rows)
