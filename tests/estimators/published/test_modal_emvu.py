import numpy as np
import pytest

from estimators import UnsuitableError
from estimators.published.parametrisation import parametrise
from estimators.simulation import Wind, simulate
from tests.support.frames import RAYLEIGH, building, create, described_as, error, on, shear, told

SENSORS = on("acceleration", (1, 3, 4)) + on("drift", (1, 2, 4))
WRONG = shear(stiffness=4e7 * np.array([1.2, 0.8, 1.15, 1.25]))
DASHPOTS = {"type": "dashpots", "coefficients": [3e5, 1e5, 5e4, 5e4]}


@pytest.mark.parametrize("kind", ["storeys", "modes"])
@pytest.mark.parametrize("damping", [RAYLEIGH, {"type": "modal", "ratio": 0.02}, DASHPOTS])
def test_analytic_sensitivities_equal_finite_differences(kind, damping):
    unknowns = parametrise(building(SENSORS, shear(damping=damping)), 3, kind)
    theta = np.random.default_rng(0).normal(0, 0.2, unknowns.size)
    found = unknowns.sensitivities(theta, unknowns.dynamics(theta))
    for j, step in enumerate(1e-5 * np.eye(unknowns.size)):
        up, down = (unknowns.dynamics(theta + sign * step).lowest(3) for sign in (1, -1))
        for analytic, high, low in (
            (found.squares[j], up.omega**2, down.omega**2),
            (found.shapes[j], up.shapes, down.shapes),
            (found.damping[j], up.damping, down.damping),
        ):
            np.testing.assert_allclose(analytic, (high - low) / 2e-5, atol=1e-7 * abs(high).max())


def learn(loads, structure, **settings):
    setup = building(SENSORS, loads=loads)
    record = simulate(setup, 60, Wind(), seed=1)
    estimator = create(told(setup, record, structure=structure), "modal-emvu", **settings)
    return estimator.advance(record.samples), estimator.parameters, record


def test_storey_stiffness_and_rayleigh_damping_are_learned_under_one_load():
    damping = {"type": "rayleigh", "alpha": 0.35, "beta": 0.003}
    progress, row, record = learn([4], WRONG | {"damping": damping})
    assert row.converged
    np.testing.assert_allclose(row.stiffness, 4e7, rtol=0.02)
    assert np.all(abs(row.stiffness - 4e7) < 3 * row.stiffness_std)
    assert abs(row.alpha - 0.25) < 3 * row.alpha_std < 0.25
    assert abs(row.beta - 0.002) < 3 * row.beta_std < 0.002
    assert error(progress.estimates, record, "load") < 0.03


def test_frequencies_and_damping_ratios_are_learned_under_one_load():
    _, row, record = learn([4], described_as("modal", shear(stiffness=4.8e7)))
    assert row.stiffness is None
    np.testing.assert_allclose(row.frequency, record.dynamics.frequencies, rtol=0.02)
    assert np.all(
        abs(row.damping_ratio - record.dynamics.damping_ratios) < 3 * row.damping_ratio_std
    )


@pytest.mark.parametrize("hold", [True, False])
def test_with_a_free_load_on_every_floor_nothing_is_shown_as_converged(hold):
    progress, row, _ = learn(None, WRONG, hold_unidentifiable=hold)
    assert not any(each.converged for each in [*progress.parameters, row])
    assert np.all(abs(np.log(row.stiffness / 4e7)) < 3 * row.stiffness_std / row.stiffness)
    assert np.array_equal(row.stiffness, WRONG["stiffnesses"]) == hold


def test_the_load_prior_makes_that_layout_identifiable():
    _, row, _ = learn(None, WRONG, load_prior=True)
    np.testing.assert_allclose(row.stiffness, 4e7, rtol=0.08)


def test_storey_stiffness_is_refused_for_a_structure_without_storeys():
    with pytest.raises(UnsuitableError, match="only a shear structure"):
        create(
            building(SENSORS, described_as("modal", shear())), "modal-emvu", parameters="storeys"
        )
