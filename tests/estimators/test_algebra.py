"""Modes and exact discretisation, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.scenarios import sensors, shear, ten_storey
from estimators.discrete import (
    advance_covariance,
    propagate,
    ramp_input,
    steady_covariance,
    van_loan,
)
from estimators.dynamics import sensor_rows, storey_matrix

seeds = st.integers(0, 10_000)


def stable_system(seed):
    rng = np.random.default_rng(seed)
    a, root = rng.normal(size=(2, 4, 4))
    a -= (np.linalg.eigvals(a).real.max() + 0.3) * np.eye(4)
    return a, root @ root.T + 0.01 * np.eye(4), rng.normal(size=(2, 4))


def test_a_uniform_shear_frame_has_its_closed_form_modes():
    dynamics = ten_storey().dynamics
    omega = 2 * np.sqrt(2.45e8 / 9.87e4) * np.sin((2 * np.arange(1, 11) - 1) * np.pi / 42)
    assert dynamics.omega == pytest.approx(omega)
    assert dynamics.damping_ratios == pytest.approx(0.557 / (2 * omega) + 0.0034 * omega / 2)
    assert np.sum(dynamics.participation**2) == pytest.approx(10 * 9.87e4)


def test_every_description_of_one_structure_gives_the_same_matrices():
    mass, stiffness = 9.87e4 * np.eye(10), storey_matrix(np.full(10, 2.45e8))
    damping, modes = 0.002 * stiffness, ten_storey().dynamics
    descriptions = [
        shear(damping={"type": "rayleigh", "alpha": 0, "beta": 0.002}),
        shear(damping={"type": "dashpots", "coefficients": [0.002 * 2.45e8] * 10}),
        {
            "type": "matrices",
            "mass_matrix": mass.tolist(),
            "stiffness_matrix": stiffness.tolist(),
            "heights": [4] * 10,
            "damping": {"type": "matrix", "matrix": damping.tolist()},
        },
        {
            "type": "modal",
            "masses": [9.87e4] * 10,
            "heights": [4] * 10,
            "frequencies": modes.frequencies.tolist(),
            "damping_ratios": (0.001 * modes.omega).tolist(),
            "mode_shapes": (-7 * modes.shapes.T).tolist(),
        },
    ]
    for structure in descriptions:
        found = ten_storey(structure=structure).dynamics.matrices()
        for matrix, wanted in zip(found, (mass, damping, stiffness), strict=True):
            np.testing.assert_allclose(matrix, wanted, atol=1e-9 * wanted.max())


def test_sensors_read_their_floors():
    layout = sensors("acceleration", (0, 3)) + sensors("drift", (1, 3))
    rows = sensor_rows(ten_storey(structure=shear(3), sensors=layout).sensors, 3)
    assert rows.tolist() == [[0, 0, 0], [0, 0, 1], [1, 0, 0], [0, -1, 1]]


@given(seeds, st.sampled_from([1e-3, 0.3, 50]))
def test_discretised_noise_keeps_the_stationary_covariance(seed, step):
    a, intensity, _ = stable_system(seed)
    transition, noise = van_loan(a, intensity, step)
    stationary = scipy.linalg.solve_continuous_lyapunov(a, -intensity)
    np.testing.assert_allclose(transition, scipy.linalg.expm(a * step), atol=1e-10)
    wanted = stationary - transition @ stationary @ transition.T
    np.testing.assert_allclose(noise, wanted, atol=1e-9 * stationary.max())


@given(seeds, st.integers(1, 1000))
def test_many_steps_equal_one_long_one(seed, steps):
    a, intensity, _ = stable_system(seed)
    found = propagate(*van_loan(a, intensity, 0.01), steps)
    for matrix, wanted in zip(found, van_loan(a, intensity, 0.01 * steps), strict=True):
        np.testing.assert_allclose(matrix, wanted, atol=1e-8)


def test_a_ramped_input_matches_numerical_integration():
    a, _, b = stable_system(1)
    start, now, then = np.ones(4), np.array([1.0, -2]), np.array([3.0, 5])
    path = scipy.integrate.solve_ivp(
        lambda t, z: a @ z + b.T @ (now + (then - now) * t / 0.5),
        (0, 0.5),
        start,
        rtol=1e-10,
        atol=1e-12,
    )
    transition, first, second = ramp_input(a, b.T, 0.5)
    assert transition @ start + first @ now + second @ then == pytest.approx(path.y[:, -1], 1e-5)


@given(seeds)
def test_doubling_matches_the_riccati_recursion_and_its_limit(seed):
    a, intensity, h = stable_system(seed)
    f, q = van_loan(a, intensity, 0.1)
    p = np.eye(4)
    for _ in range(8):
        p = f @ np.linalg.inv(np.linalg.inv(p) + h.T @ h) @ f.T + q
    np.testing.assert_allclose(advance_covariance(f, q, h.T @ h, np.eye(4), 3), p, atol=1e-9)
    settled = scipy.linalg.solve_discrete_are(f.T, h.T, q, np.eye(2))
    np.testing.assert_allclose(steady_covariance(f, q, h.T @ h), settled, atol=1e-7)
