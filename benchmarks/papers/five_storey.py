"""The `kalman-rls` paper: five storeys under four shapes of load, with every state measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.papers.page import Tables, table
from benchmarks.papers.runs import LATENT, Case, Run, banded
from benchmarks.scenarios import sensors, shear
from estimators import Setup
from estimators.arrays import Array
from estimators.simulation import simulate

SECONDS = 10


@dataclass(frozen=True)
class Shape:
    load: Callable[[Array], Array]  # seconds, as a column, to (samples, 5) in N
    process_variance: float  # the paper's Q, in N²
    sample_rate: float = 1000


SHAPES = {
    "Sine": Shape(lambda t: 20 * np.sin(np.pi / 3 * (t - 10)) / [5, 4, 3, 2, 1], 1e-7),
    "Decaying sine": Shape(lambda t: 20 * np.exp(-t / 2) * np.sin(0.2 * t) * np.ones(5), 1e-2),
    "Decaying": Shape(lambda t: np.exp(-t) * [400, 450, 500, 550, 600], 1e-3),
    "Random": Shape(lambda t: np.random.default_rng(2).standard_normal((len(t), 5)), 1e-3, 100),
}
# The paper's worst floor, by shape and noise std. It plots the others without a figure.
NOISES = {
    ("Sine", 1e-7): "13.39",
    ("Sine", 1e-8): "",
    ("Decaying sine", 1e-5): "",
    ("Decaying sine", 1e-7): "",
    ("Decaying", 1e-5): "28.61",
    ("Decaying", 1e-7): "10.71",
    ("Random", 1e-7): "",
}
WEIGHTINGS = {0.95: 32.74, 0.55: 14.65, 0.15: 13.57}


def case(name: str, noise: float = 1e-7, seconds: float = SECONDS) -> Case:
    shape, floors = SHAPES[name], range(1, 6)
    structure = shear(
        5,
        masses=[345.6] * 5,
        stiffnesses=[34040] * 5,
        damping={"type": "dashpots", "coefficients": [2937] * 5},
    )
    layout = sensors("displacement", floors) + sensors("velocity", floors)
    setup = Setup.model_validate(
        {
            "sample_rate": shape.sample_rate,
            "structure": structure,
            "sensors": [sensor | {"noise": noise} for sensor in layout],
        }
    )
    load = shape.load(np.arange(round(seconds * shape.sample_rate))[:, None] / shape.sample_rate)
    stray = shape.process_variance**0.5 * np.random.default_rng(1).standard_normal(load.shape)
    record = simulate(setup, seconds, loads=load + stray, seed=1)
    return Case(setup, replace(record, truth=record.truth | {"load": load}))


def as_published(name: str, told: Case, weighting: float | str = "adaptive") -> Run:
    load_noise = SHAPES[name].process_variance ** 0.5
    return told.run("kalman-rls", load_noise=load_noise, weighting=weighting)


def _cell(run: Run) -> str:
    return banded(run.errors("load", run.part(0)).max(), run.outside("load", run.part(0)))


def tables() -> Tables:
    rows: list[list[object]] = []
    for (name, noise), paper in NOISES.items():
        told = case(name, noise)
        runs = as_published(name, told), told.run("kalman-rls"), told.run(LATENT, identify=False)
        rows.append([f"{name}, σ = {noise:g}", paper, *map(_cell, runs)])
    for weighting, published in WEIGHTINGS.items():
        run = as_published("Sine", case("Sine"), weighting)
        rows.append([f"Sine, σ = 1e-07, γ = {weighting}", published, _cell(run), "", ""])
    header = ["Case", "Paper", "`kalman-rls`, paper's Q", "`kalman-rls`", "`latent-force`"]
    yield "kalman-rls", table(header, rows)
