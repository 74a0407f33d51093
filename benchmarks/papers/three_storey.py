"""The `particle` paper: three storeys of unknown stiffness, with El Centro as a roof load."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.papers.page import Tables, table
from benchmarks.papers.runs import LATENT, Case, Run, banded, figure
from benchmarks.scenarios import sensors, shear
from estimators import Setup
from estimators.arrays import Array
from estimators.simulation import simulate

RATE, SECONDS, RUNS = 200, 30, 10
STIFFNESS, GUESS = 500.0, 590.0  # the paper draws its guesses from 400 to 800 N/m
INTERVALS = (0.1, 0.3, 0.5, 1, 1.5, 2, 3)
PUBLISHED: dict[str, Any] = {
    "particles": 16_000,
    "proposal": "prior",
    "model_error": 0.2,
    "load_step": 2.5,
    "cutoff": 0.1,
    "correction_interval": 1,
}


def read_load(path: Path) -> Array:
    """The paper's load in N, at its sample rate: a hundred times the acceleration in g."""
    time, acceleration = np.loadtxt(path, unpack=True)
    load: Array = 100 * np.interp(np.arange(RATE * SECONDS) / RATE, time, acceleration)
    return load


def structure(stiffness: float) -> dict[str, Any]:
    damping = {"type": "rayleigh", "alpha": 0.178, "beta": 0.009}
    return shear(3, masses=[20] * 3, stiffnesses=[stiffness] * 3, damping=damping)


def case(roof_load: Array) -> Case:
    setup = Setup.model_validate(
        {
            "sample_rate": RATE,
            "structure": structure(STIFFNESS),
            "sensors": sensors("acceleration", (1, 2, 3)),
            "loads": {"floors": [3]},
        }
    )
    loads = np.outer(roof_load, [0, 0, 1])
    record = simulate(setup, len(loads) / RATE, loads=loads, noise_share=0.05, seed=1)
    return Case.of(setup, record).told(structure=structure(GUESS))


def load_mse(run: Run) -> float:
    return float(np.mean((run.estimates["load"] - run.record.truth["load"])[:, -1] ** 2))


def repeated(told: Case, runs: int = RUNS, /, **settings: Any) -> list[Run]:
    return [told.run("particle", seed=seed, **settings) for seed in range(runs)]


def _cells(runs: Sequence[Run]) -> list[str]:
    squares = [load_mse(run) for run in runs]
    # Only the roof is loaded, and the other floors' zeros are never outside their band.
    outside = np.mean([3 * run.outside("load", run.part(0)) for run in runs])
    errors, stds = np.array([run.stiffness(np.full(3, STIFFNESS)) for run in runs]).swapaxes(0, 1)
    return [
        banded(float(np.mean(squares)), float(outside)),
        figure(max(squares)),
        figure(errors.mean()),
        f"{figure(errors.max())} [{stds.max():.1f}]",
    ]


def tables(roof_load: Array) -> Tables:
    told = case(roof_load)
    rows = [
        ["Paper, no correction, one run", "237.6", "", "4.2", "8.8"],
        ["Paper, every 1 s", "1.13", "1.88", "6.3", "14.6"],
        [
            "As published, no correction",
            *_cells(repeated(told, **PUBLISHED, drift_correction=False)),
        ],
    ]
    for interval in INTERVALS:
        runs = repeated(told, **PUBLISHED | {"correction_interval": interval})
        rows.append([f"As published, every {interval} s", *_cells(runs)])
    rows.append(["`particle`, no options", *_cells(repeated(told))])
    rows.append(["`latent-force`, one run", *_cells([told.run(LATENT)])])
    header = ["Case", "Load MSE, mean", "worst", "Stiffness, mean", "worst"]
    yield "particle", table(header, rows)
