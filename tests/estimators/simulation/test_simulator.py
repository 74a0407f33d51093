import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators import Setup
from estimators.simulation import Record, Shedding, Simulator, Wind, earthquake, simulate, weakened

MASS = np.diag([2e5, 1.5e5, 1e5])
STIFFNESS = np.array([[5e8, -2e8, 0], [-2e8, 3e8, -1e8], [0, -1e8, 1e8]])
DAMPING = np.array([[9e5, -1e5, 0], [-1e5, 1.5e5, -5e4], [0, -5e4, 5e4]])  # not classical
SHEAR = {
    "type": "shear",
    "masses": [2e5, 1.5e5, 1e5],
    "stiffnesses": [3e8, 2e8, 1e8],
    "heights": [4, 4, 4],
    "damping": {"type": "dashpots", "coefficients": [8e5, 1e5, 5e4]},
}
MATRICES = {
    "type": "matrices",
    "mass_matrix": MASS.tolist(),
    "stiffness_matrix": STIFFNESS.tolist(),
    "heights": [4, 4, 4],
    "damping": {"type": "matrix", "matrix": DAMPING.tolist()},
}
MODAL = {
    "type": "modal",
    "masses": [1e5, 1e5, 1e5],
    "heights": [4, 4, 4],
    "frequencies": [2.0],
    "damping_ratios": [0.02],
    "mode_shapes": [[1, 2, 3]],
}
SENSORS = [
    {"name": "roof", "quantity": "acceleration", "floor": 3},
    {"name": "ground", "quantity": "acceleration", "floor": 0},
    {"name": "gauge", "quantity": "drift", "floor": 2, "noise": 1e-6},
    {"name": "geophone", "quantity": "velocity", "floor": 1},
    {"name": "gnss", "quantity": "displacement", "floor": 3},
]


def building(structure=SHEAR, **more):
    return Setup(sample_rate=30, structure=structure, sensors=SENSORS, **more)


@pytest.mark.parametrize("structure", [SHEAR, MATRICES])
@pytest.mark.parametrize("frequency", [0.3, 2.98, 6.4, 9.9, 11.9])
def test_steady_response_is_exact_up_to_four_tenths_of_the_sample_rate(structure, frequency):
    s, force, shaking = 2j * np.pi * frequency, np.array([1e4, 0, -3e4]), 0.05
    record = simulate(
        building(structure),
        60,
        loads=lambda t: np.outer(np.exp(s * t).real, force),
        ground=lambda t: shaking * np.exp(s * t).real,
    )
    x = np.linalg.solve(STIFFNESS + s * DAMPING + s**2 * MASS, force - shaking * np.diag(MASS))
    exact = {"displacement": x, "velocity": s * x, "acceleration": s**2 * x + shaking}
    for name, amplitude in exact.items():
        expected = np.outer(np.exp(s * record.time[-300:]), amplitude).real
        assert record.truth[name][-300:] == pytest.approx(expected, abs=2e-3 * abs(expected).max())


def test_a_modal_structure_resonates_as_its_one_mode():
    push = np.array([0, 0, 1e3])
    record = simulate(building(MODAL), 60, loads=lambda t: np.outer(np.sin(4 * np.pi * t), push))
    static = 3 * 3 * 1e3 / (14e5 * (4 * np.pi) ** 2)
    amplitude = np.sqrt(2) * record.truth["displacement"][-300:, 2].std()
    assert amplitude == pytest.approx(static / (2 * 0.02), rel=1e-3)


def test_sensors_read_the_truth_with_their_own_noise_or_a_share_of_the_signal():
    record = simulate(building(), 300, Wind(), ground=earthquake(30, peak=0.1), noise_share=0.05)
    truth = record.truth
    clean = np.column_stack(
        [
            truth["acceleration"][:, 2],
            truth["ground"],
            truth["displacement"][:, 1] - truth["displacement"][:, 0],
            truth["velocity"][:, 0],
            truth["displacement"][:, 2],
        ]
    )
    expected = 0.05 * clean.std(axis=0)
    expected[2] = 1e-6
    assert record.noise == pytest.approx(expected)
    assert (record.samples - clean).std(axis=0) == pytest.approx(expected, rel=0.04)


def test_in_wind_the_building_starts_loaded_and_moving():
    runs = [simulate(building(), 10, Wind(), seed=seed).truth for seed in range(30)]
    velocity = np.array([run["velocity"][:, 2] for run in runs])
    assert velocity[:, :10].std() == pytest.approx(velocity[:, 150:].std(), rel=0.3)
    shear = np.mean([run["base_shear"][0] for run in runs])
    assert np.mean([run["drift"][0, 0] for run in runs]) * 3e8 == pytest.approx(shear, rel=0.1)


def test_wind_acts_on_loaded_floors_with_the_square_of_its_strength():
    setup = building(loads={"floors": [3]})
    steady = simulate(setup, 5, Wind())
    rising = simulate(setup, 5, Wind(), strength=lambda t: 1 + t)
    assert not steady.truth["load"][:, :2].any()
    expected = steady.truth["base_shear"] * (1 + steady.time) ** 2
    assert rising.truth["base_shear"] == pytest.approx(expected)


def test_a_weakened_storey_drifts_further_without_a_jump():
    setup = building()
    changes = {60: weakened(setup.structure, 0.2, storey=2)}
    drift = simulate(setup, 120, loads=np.full((4000, 3), 1e4), changes=changes).truth["drift"]
    assert drift[1800] == pytest.approx([3e4 / 3e8, 2e4 / 2e8, 1e4 / 1e8], rel=1e-3)
    assert drift[-1] == pytest.approx([3e4 / 3e8, 2e4 / 1.6e8, 1e4 / 1e8], rel=1e-3)


@pytest.mark.parametrize("structure", [SHEAR, MATRICES, MODAL])
def test_losing_19_percent_everywhere_lowers_frequencies_by_a_tenth(structure):
    setup = building(structure)
    record = simulate(setup, 1, Wind(), changes={0.5: weakened(setup.structure, 0.19)})
    assert record.dynamics.frequencies == pytest.approx(0.9 * setup.dynamics.frequencies)


@settings(max_examples=10)
@given(st.lists(st.integers(1, 60), min_size=1, max_size=6))
def test_block_size_does_not_matter(sizes):
    setup = building()

    def start():
        changes = {1: weakened(setup.structure, 0.1, 1)}
        wind = Wind(shedding=Shedding())
        return Simulator(setup, wind, ground=earthquake(30, duration=3), changes=changes, seed=4)

    simulator = start()
    pieces = Record.join([simulator.advance(size) for size in sizes])
    whole = start().advance(sum(sizes))
    assert pieces.time == pytest.approx(whole.time)
    assert pieces.samples == pytest.approx(whole.samples, rel=1e-8, abs=1e-12)


def test_an_earthquake_starts_on_time_reaches_its_peak_and_leaves_the_ground_at_rest():
    ground = earthquake(50, peak=2, start=10)
    assert len(ground) == 2000
    assert not ground[:500].any()
    assert abs(ground).max() == pytest.approx(2)
    velocity = np.cumsum(ground) / 50
    assert abs(velocity[-1]) < 0.03 * abs(velocity).max()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: simulate(building(), 1, loads=np.ones((30, 2))), r"shape \(samples, 3\)"),
        (lambda: simulate(building(), 1, ground=np.full(30, np.nan)), "ground must be finite"),
        (lambda: simulate(building(), 0, Wind()), "at least one sample"),
        (lambda: weakened(building().structure, 0.1, 4), "no storey 4"),
        (lambda: weakened(building().structure, 10, 1), "share of the stiffness"),
        (lambda: weakened(building(MODAL).structure, 0.1, 1), "no storey stiffness"),
    ],
)
def test_impossible_requests_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
