"""Stated errors against real ones, under loads that are not the typical one."""

from functools import cache

import numpy as np
import pytest

from estimators.methods import METHODS
from estimators.results import FLOOR_FIELDS, TOTAL_FIELDS
from estimators.simulation import Shedding, Wind, simulate
from tests.support.frames import building, create, on, outside_band, run, shear, told


@cache
def case(name):
    setup = building(on("acceleration", (1, 3, 4)) + on("drift", (1, 2, 4)))
    if name == "accelerometers":
        setup = building(on("acceleration", (1, 2, 3, 4)))
    inputs = {
        "white": {"loads": 1e4 * np.random.default_rng(0).standard_normal((4000, 4))},
        "shedding": {"wind": Wind(across=True, shedding=Shedding(frequency=0.5))},
    }.get(name, {"wind": Wind()})
    record = simulate(setup, 100, **inputs, seed=1)
    factors = np.array([1.1, 0.88, 1.05, 1.12]) if name == "misjudged" else 1
    return told(setup, record, structure=shear(stiffness=4e7 * factors)), record


@pytest.mark.parametrize("method", [name for name in METHODS if name != "latent-force"])
@pytest.mark.parametrize("name", ["white", "shedding", "misjudged", "accelerometers"])
def test_four_errors_in_five_are_inside_the_band(name, method):
    if (name, method) == ("accelerometers", "kalman-rls"):
        pytest.skip("kalman-rls cannot run on accelerometers alone")
    setup, record = case(name)
    estimator = create(setup, method)
    estimates, about_mean = run(estimator, record.samples), name == "accelerometers"
    for field in FLOOR_FIELDS + TOTAL_FIELDS:
        assert outside_band(estimates, record, field, about_mean) < 0.2, field
