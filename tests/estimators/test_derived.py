import numpy as np
import pytest

from estimators import Estimates, Setup
from estimators.derived import DERIVED_FIELDS, Massing, derive, field_shape
from estimators.geometry import corners
from estimators.results import output_matrix
from estimators.simulation import Wind, simulate
from tests.support.frames import building, create, on, run, shear, told

PLAN, HEIGHTS = [30, 12], [5, 4, 3]


def spatial(coupling):
    """With `coupling`, the centre of mass is off the plan's centre."""
    mass = np.kron(np.eye(3), [[1e5, 0, coupling], [0, 1e5, 0], [coupling, 0, 9e6]])
    structure = {"type": "matrices", "heights": HEIGHTS, "plan": PLAN, "mass_matrix": mass.tolist()}
    structure["stiffness_matrix"] = (200 * mass).tolist()
    structure["damping"] = {"type": "modal", "ratio": 0.02}
    sensor = {"name": "roof", "quantity": "acceleration", "floor": 3, "direction": "x"}
    return Setup(sample_rate=50, structure=structure, sensors=[sensor])


def estimates_of(load, displacement, acceleration):
    table = output_matrix(load.T, displacement.T, 0 * load.T, acceleration.T, np.cumsum(HEIGHTS)).T
    return Estimates(0, table, abs(table), axes=3)


@pytest.mark.parametrize("coupling", [0, 2e5])
def test_internal_forces_are_those_of_the_storeys_springs(coupling):
    setup, rng = spatial(coupling), np.random.default_rng(0)
    springs, acceleration = 1e5 * rng.normal(size=(7, 3, 3)), rng.normal(size=(7, 9))
    restoring = -np.diff(springs, axis=1, append=0).reshape(7, 9)
    load = acceleration @ setup.dynamics.mass + restoring
    found = derive(estimates_of(load, 0 * load, acceleration), Massing.of(setup), DERIVED_FIELDS)
    np.testing.assert_allclose(found["storey_shear"], springs)
    moments = np.cumsum(HEIGHTS) @ restoring.reshape(7, 3, 3)
    np.testing.assert_allclose(found["base_moment"][:, :2], moments[:, :2])
    np.testing.assert_allclose(found["base_moment"][:, 2], springs[:, 0, 2])
    assert all(found[name].shape[1:] == field_shape(name, 3, 3) for name in DERIVED_FIELDS)


def test_corner_drift_is_the_largest_of_the_four_corners():
    motion = np.random.default_rng(1).normal(size=(20, 9)) * np.tile([1, 1, 0.1], 3)
    estimates = estimates_of(0 * motion, motion, 0 * motion)
    along_x, along_y, twist = np.moveaxis(estimates["drift"], 2, 0)
    each = [np.stack([along_x - y * twist, along_y + x * twist], 2) for x, y in corners(PLAN)]
    found = derive(estimates, Massing.of(spatial(0)), ["corner_drift"])
    np.testing.assert_allclose(found["corner_drift"], np.abs(each).max(axis=0))


@pytest.mark.parametrize(
    "sensors",
    [
        on("acceleration", [2, 4, 6]) + on("displacement", [6]),
        on("acceleration", range(1, 7)) + on("drift", [1, 4]),
    ],
)
def test_the_bands_of_the_internal_forces_hold_the_truth_in_wind(sensors):
    setup = building(sensors, shear(6, 8e7))
    record = simulate(setup, 120, Wind(speed=20), seed=2)
    estimates = run(create(told(setup, record), "latent-force"), record.samples)
    found = derive(estimates, Massing.of(setup), DERIVED_FIELDS[:4])
    _, damping, stiffness = setup.dynamics.matrices()
    restoring = record.truth["displacement"] @ stiffness + record.truth["velocity"] @ damping
    truth = {
        "storey_shear": restoring[:, ::-1].cumsum(axis=1)[:, ::-1],
        "base_moment": restoring @ setup.dynamics.levels,
    }
    half = slice(len(estimates) // 2, None)
    for name, wanted in truth.items():
        miss, std = (found[name] - wanted)[half], found[f"{name}_std"][half]
        assert np.mean(abs(miss) > 1.96 * std) < 0.07, name
        assert np.linalg.norm(std) < 0.3 * np.linalg.norm(wanted[half] - wanted.mean(axis=0)), name
