"""Spatial buildings, outlines and yielding storeys, against solutions made in other ways."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

from estimators import Setup
from estimators.simulation import (
    Record,
    Simulator,
    Wind,
    Yielding,
    earthquake,
    simulate,
    true_structure,
    weakened,
)

RATE = 50
OUTLINE = {"type": "outline", "heights": [4] * 4, "plan": [30, 20]}
SHEAR = {
    "type": "shear",
    "masses": [2e5, 2e5, 1.5e5],
    "stiffnesses": [1.5e8, 1.2e8, 1e8],
    "heights": [4] * 3,
    "damping": {"type": "rayleigh", "alpha": 0.5, "beta": 0},
}
SENSORS = [
    {"name": "a", "quantity": "acceleration", "floor": 4, "direction": 120, "position": [9, -7]},
    {"name": "gauge", "quantity": "drift", "floor": 2, "direction": "x", "position": [0, 10]},
    {"name": "ground", "quantity": "acceleration", "floor": 0, "direction": "y"},
    {"name": "up", "quantity": "acceleration", "floor": 4, "direction": "z"},
]  # fmt: skip


def setup(structure=OUTLINE):
    roof = [{"name": "roof", "quantity": "acceleration", "floor": 3}]
    sensors = SENSORS if "plan" in structure else roof
    return Setup(sample_rate=RATE, structure=structure, sensors=sensors)


def described(kind):
    dynamics = true_structure(setup().structure, RATE, 5).dynamics
    if kind == "modal":
        return OUTLINE | {
            "type": kind,
            "masses": dynamics.mass.diagonal().tolist(),
            "frequencies": dynamics.frequencies.tolist(),
            "damping_ratios": [0.02] * 12,
            "mode_shapes": dynamics.shapes.T.tolist(),
        }
    mass, _, stiffness = (matrix.tolist() for matrix in dynamics.matrices())
    matrices = {"type": kind, "mass_matrix": mass, "stiffness_matrix": stiffness}
    return OUTLINE | matrices | {"damping": {"type": "modal", "ratio": 0.02}}


@pytest.mark.parametrize("kind", ["outline", "matrices", "modal"])
def test_shaking_in_two_directions_gives_the_exact_response_at_every_sensor(kind):
    amplitude, omega = np.array([1, 0.5j]), 2 * np.pi * 2.2
    record = simulate(
        setup(OUTLINE if kind == "outline" else described(kind)),
        60,
        ground=lambda time: np.outer(np.exp(1j * omega * time), amplitude).real,
        noise_share=0,
    )
    mass, damping, stiffness = record.dynamics.matrices()
    ground = np.tile([*amplitude, 0], 4)
    moved = np.linalg.solve(stiffness + 1j * omega * damping - omega**2 * mass, -mass @ ground)
    x, y, turn = (ground - omega**2 * moved)[9:]
    oblique = -0.5 * (x + 7 * turn) + np.sqrt(0.75) * (y + 9 * turn)
    drift = moved[3:6] - moved[:3]
    wanted = np.array([oblique, drift[0] - 10 * drift[2], 0.5j])
    exact = np.outer(np.exp(1j * omega * record.time[-100:]), wanted).real
    assert_allclose(record.samples[-100:, :3] / abs(wanted), exact / abs(wanted), atol=3e-3)
    assert_allclose(record.samples[:, 3], 9.80665)


def test_oblique_wind_pushes_its_own_way_and_also_across_and_round():
    record = simulate(setup(), 300, Wind(direction=120), seed=2)
    total = record.truth["base_shear"]
    along, across = (total[:, :2] @ [[-0.5, -(0.75**0.5)], [0.75**0.5, -0.5]]).T
    speeds, width = 20 * (np.arange(4, 17, 4) / 10) ** 0.22, 30 * 0.75**0.5 + 10
    assert along.mean() == pytest.approx((1.23 * 1.3 * width * 2 * speeds**2).sum(), rel=0.25)
    assert abs(across.mean()) < 0.1 * along.mean()
    assert 0.2 < across.std() / along.std() < 0.6
    assert abs(np.corrcoef(np.diff([along, total[:, 2]]))[0, 1]) < 0.9
    stiffness, truth = record.dynamics.matrices()[2], record.truth
    static = np.linalg.solve(stiffness, truth["load"].mean(axis=0).ravel())
    assert_allclose(truth["displacement"].mean(axis=0).ravel(), static, rtol=0.02)
    assert record.samples[:, 3].std() > 0  # or the vertical channel would look stuck


def test_an_outline_becomes_another_building_for_each_seed_and_any_axis_may_come_first():
    assumed, first_axes, ratios = setup().dynamics, set(), []
    for seed in range(20):
        dynamics = true_structure(setup().structure, RATE, seed).dynamics
        energy = (dynamics.mass @ dynamics.shapes[:, 0] ** 2).reshape(4, 3).sum(axis=0)
        first_axes.add(energy.argmax())
        ratios.append(dynamics.omega[0] / assumed.omega[0])
        assert energy.max() < 0.9999  # eccentric
    assert first_axes == {0, 1, 2}
    assert 1 / 1.5 < min(ratios) < 0.8 < 1.25 < max(ratios) < 1.5


def test_an_outlines_storey_weakens_in_one_direction():
    sound = setup().structure
    weak = weakened(weakened(sound, 0.2, 2, "y"), 0.125, 2, "y")
    before, after = (true_structure(structure, RATE, 3) for structure in (sound, weak))
    assert_allclose(after.stiffness[:, ::2], before.stiffness[:, ::2])
    assert_allclose(
        true_structure(weakened(sound, 0.3, 2, "y"), RATE, 3).stiffness, after.stiffness
    )
    sound_drift, weak_drift = (
        np.diff(
            np.linalg.solve(s.dynamics.matrices()[2], np.tile([1, 1, 0], 4)).reshape(4, 3), 1, 0, 0
        )
        for s in (before, after)
    )
    x, y = (weak_drift / sound_drift).T[:2]
    assert abs(x - 1).max() < 0.05 < y[1] - 1
    assert y.argmax() == 1
    record = simulate(setup(), 1, Wind(), changes={0.5: weak}, seed=9, structure_seed=3)
    assert_allclose(record.dynamics.omega, after.dynamics.omega)


def test_yielding_storeys_follow_bilinear_springs_stepped_by_central_differences():
    yielding, ground = Yielding(strength=0.2, weak_storey=2), earthquake(RATE, peak=4, duration=8)
    ground = np.pad(scipy.signal.lfilter(*scipy.signal.butter(6, 12, fs=RATE), ground), (25, 75))
    record = simulate(setup(SHEAR), 10, ground=ground, yielding=yielding)
    masses, springs = np.array(SHEAR["masses"]), np.array(SHEAR["stiffnesses"])
    strengths = 0.2 * 9.80665 * 5.5e5 * np.array([1, 0.7 * 17 / 21, 9 / 21])
    fine, rows = 40, []
    x, v, previous, hysteretic = np.zeros((4, 3))
    for shaking in scipy.signal.resample(ground, fine * len(ground)):
        drift = np.diff(x, prepend=0)
        hysteretic = np.clip(hysteretic + springs * (drift - previous), -strengths, strengths)
        absolute = np.diff(0.05 * springs * drift + 0.95 * hysteretic, append=0) / masses - 0.5 * v
        v = v + (absolute - shaking) / (fine * RATE)
        x, previous = x + v / (fine * RATE), drift
        rows.append([drift, absolute])
    drift, absolute = np.array(rows)[::fine].transpose(1, 0, 2)
    assert abs(drift[:, 1]).max() > 3 * strengths[1] / springs[1]
    assert_allclose(record.truth["drift"], drift, atol=0.01 * abs(drift).max())
    assert_allclose(record.truth["acceleration"], absolute, atol=0.02 * abs(absolute).max())


def test_a_spatial_outline_yields_at_its_strength_whatever_the_blocks():
    ground = earthquake(RATE, peak=5, duration=4, direction=30)

    def source(strength):
        yielding = strength and Yielding(strength=strength, hardening=0)
        changes = {1: weakened(setup().structure, 0.1)}
        return Simulator(setup(), ground=ground, changes=changes, yielding=yielding)

    whole, parts = source(0.1).advance(250), source(0.1)
    assert_allclose(
        Record.join([parts.advance(50) for _ in range(5)]).samples, whole.samples, atol=1e-6
    )
    assert_allclose(source(50).advance(250).samples, source(None).advance(250).samples, atol=1e-9)
    dynamics, truth = whole.dynamics, whole.truth
    strained = truth["displacement"][50:].copy()
    strained[..., :2] -= truth["plastic_drift"][50:].cumsum(axis=1)
    forces = (strained.reshape(-1, 12) @ dynamics.matrices()[2]).reshape(-1, 4, 3)
    shear = abs(forces[:, ::-1, :2].cumsum(axis=1)[:, ::-1])
    used = shear / Yielding(strength=0.1).strengths(dynamics)[:, None]
    assert used.max() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: weakened(setup(SHEAR).structure, 0.1, 1, "x"), "only an outline with a plan"),
        (lambda: weakened(setup().structure, 0.1, 1, "z"), "no direction 'z'"),
        (lambda: simulate(setup(), 1, loads=np.zeros((50, 4))), r"shape \(samples, 4, 3\)"),
        (lambda: simulate(setup(SHEAR), 1, ground=np.zeros((50, 2))), r"shape \(samples,\)"),
        (lambda: Simulator(setup(), yielding=Yielding(strength=1, weak_storey=5)), "no storey 5"),
    ],
)
def test_impossible_requests_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
