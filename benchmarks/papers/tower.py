"""The `modal-kalman` paper: the base shear of 68-storey towers, from six sensors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.papers.page import Tables, table
from benchmarks.papers.runs import LATENT, Case, Run, banded
from benchmarks.scenarios import sensors, shear
from estimators import Setup
from estimators.arrays import Array
from estimators.dynamics import solve_modes, storey_matrix
from estimators.simulation import Shedding, Wind, simulate

FLOORS = (18, 24, 36, 53, 59, 68)
FREQUENCIES = {
    "A": (0.189, 0.436, 0.692, 0.945, 1.211, 1.454),
    "B": (0.163, 0.377, 0.599, 0.818, 1.049, 1.259),
}
WINDS = {
    "along": Wind(speed=30.5, width=50),
    "across": Wind(speed=30.5, width=50, across=True, shedding=Shedding()),
}
# The paper's figures at a wind direction of 0°.
PAPER = {
    "displacement": {"A": (1.8, 1.0), "B": (1.3, 3.1)},
    "acceleration": {"A": (8.9, 1.1), "B": (5.7, 5.4)},
}
NO_NOISE = 1e-5  # a sensor cannot state a noise of zero
SECONDS, SETTLED = 1200, 300
COLUMNS = ["`modal-kalman`, rms", "history", "`latent-force`, rms", "history"]


def tapered(
    frequencies: Sequence[float], floors: int, mass: float, height: float
) -> dict[str, Any]:
    """A shear building with 5% damping, tapered in mass and stiffness to these frequencies."""
    omega, up = 2 * np.pi * np.array(frequencies), np.linspace(0, 1, floors)

    def storeys(x: Array) -> tuple[Array, Array]:
        return mass * (1 - x[0] * up), 1e10 * x[1] * (1 - x[2] * up)

    def misfit(x: Array) -> Array:
        masses, stiffnesses = storeys(x)
        found, _ = solve_modes(np.diag(masses), storey_matrix(stiffnesses))
        ratios: Array = np.log(found[: len(omega)] / omega)
        return ratios

    best = scipy.optimize.least_squares(misfit, [0.3, 1, 0.8], bounds=(0, [0.6, 10, 0.9]))
    masses, stiffnesses = storeys(best.x)
    beta = 0.1 / (omega[0] + omega[1])
    return shear(
        floors,
        masses=masses.tolist(),
        stiffnesses=stiffnesses.tolist(),
        heights=[height / floors] * floors,
        damping={"type": "rayleigh", "alpha": beta * omega[0] * omega[1], "beta": beta},
    )


@cache
def _exact(name: str, direction: str, seconds: float) -> Case:
    """Without noise, and about the mean: the paper estimates the fluctuating load only."""
    structure = tapered(FREQUENCIES[name], 68, mass=3e6, height=300)
    layout = sensors("displacement", FLOORS) + sensors("acceleration", FLOORS)
    setup = Setup.model_validate({"sample_rate": 10, "structure": structure, "sensors": layout})
    record = simulate(setup, seconds, WINDS[direction], noise_share=0, seed=1)
    truth = {field: values - values.mean(axis=0) for field, values in record.truth.items()}
    samples = record.samples.copy()
    samples[:, : len(FLOORS)] = truth["displacement"][:, np.array(FLOORS) - 1]
    return Case(setup, replace(record, samples=samples, truth=truth))


def case(name: str, direction: str, feedback: str, noise: float, seconds: float = SECONDS) -> Case:
    exact = _exact(name, direction, seconds).reading(sensors(feedback, FLOORS))
    levels = noise * exact.record.samples.std(axis=0)
    errors = levels * np.random.default_rng(1).standard_normal(exact.record.samples.shape)
    samples = exact.record.samples + errors
    return Case.of(exact.setup, replace(exact.record, samples=samples, noise=levels))


def rms_difference(run: Run) -> float:
    """The paper's measure, in percent: (exact rms - estimated rms) / exact rms."""
    late = run.part(SETTLED)
    estimated, exact = run.estimates["base_shear"][late], run.record.truth["base_shear"][late]
    return float(100 * (1 - estimated.std() / exact.std()))


def _cells(run: Run) -> list[str]:
    late = run.part(SETTLED)
    history = banded(float(run.errors("base_shear", late)), run.outside("base_shear", late))
    return [f"{rms_difference(run):.1f}", history]


def _both(told: Case, **settings: Any) -> list[str]:
    return _cells(told.run("modal-kalman", modes=6, **settings)) + _cells(
        told.run(LATENT, identify=False)
    )


def tables() -> Tables:
    rows = [
        [
            f"{name}, {direction}, {feedback}",
            paper,
            *_both(case(name, direction, feedback, NO_NOISE), noise_factor=1e-8),
        ]
        for feedback, towers in PAPER.items()
        for name, figures in towers.items()
        for direction, paper in zip(WINDS, figures, strict=True)
    ]
    yield "modal-kalman exact", table(["Case", "Paper, rms", *COLUMNS], rows)
    rows = []
    for feedback in PAPER:
        for direction in WINDS:
            told = case("A", direction, feedback, 0.05)
            fixed = _cells(told.run("modal-kalman", modes=6, noise_factor=1e-8))
            rows.append([f"A, {direction}, {feedback}", *fixed, *_both(told)])
    header = ["Case", "γ = 1e-8, rms", "history", "L-curve, rms", *COLUMNS[1:]]
    yield "modal-kalman noise", table(header, rows)
    rows = []
    for feedback in PAPER:
        for direction in WINDS:
            told = case("A", direction, feedback, NO_NOISE)
            counts = (1, 2, 3, 4, 5, 6, None)
            runs = [told.run("modal-kalman", modes=n, noise_factor=1e-8) for n in counts]
            rows.append(
                [f"A, {direction}, {feedback}", *(f"{rms_difference(r):.1f}" for r in runs)]
            )
    yield "modal-kalman modes", table(["Modes", *"123456", "By energy"], rows)
