"""Winds, buildings and sensors beyond the acceptance cases."""

import numpy as np
import pytest

from benchmarks.accuracy import Outcome
from benchmarks.scenarios import SCENARIOS, in_wind
from estimators import Estimates, create_estimator
from estimators.results import table_width

# Percent: floor loads, base shear, worst storey stiffness.
USUAL = 12, 3, 2
LIMITS = {
    "von-karman": (16, 4, 2),
    "shedding-below-first-mode": (32, 9, 2),
    "shedding-on-first-mode": (32, 9, 2),
    "rising-and-falling": (14, 4, 2),
    "earthquake": (22, 14, 1),
    "bending-matrices": (27, 12, None),
    "bending-modes": (27, 12, None),
    "shaker": (4, 4, 1),
    # They miss the slow gusts, so this is the total near resonance. Single floors stay unknown.
    "accelerometers-twice-too-soft": (None, 50, 3),
    "velocity-sensors": (17, 4, 3),
    "slow-gnss": (30, 10, 8),
    "gains-2%-off": (12, 4, 3),
    "tower": (24, 8, None),  # seven sensors cannot fix 68 storeys
}
QUICK = "davenport", "shaker", "accelerometers-twice-too-soft"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in SCENARIOS]
)
def test_estimates_are_close_and_their_bands_honest(name):
    outcome = Outcome.of(SCENARIOS[name](11))
    figures = outcome.figures()
    load, shear, stiffness = LIMITS.get(name, USUAL)
    if load:
        assert figures["load error"] < load
        assert figures["base_shear error"] < shear
    else:
        assert figures["base_shear error near resonance"] < shear
        assert figures["displacement error near resonance"] < 20
        assert figures["load error"] < 110  # no worse than an estimate of zero
    assert figures["load outside band"] < 12
    assert figures["load std"] < (3 * load if load else 110)  # a huge band would cover any error
    assert figures["frequency error"] < 1
    assert figures["frequency stds off"] < 3
    assert figures["damping stds off"] < 3
    assert figures.get("stiffness stds off", 0) < 2.5
    assert figures["alarms"] == 0
    assert outcome.diagnostics.model_fits
    if stiffness:
        assert figures["stiffness error"] < stiffness
    assert outcome.rows[-1].converged == (name != "tower")


def test_an_estimate_of_zero_is_100_percent_off_and_fails_each_scenario():
    scenario = in_wind(1, seconds=30)
    rows = np.zeros((len(scenario.record.samples), table_width(10)))
    estimator = create_estimator(scenario.told)
    nothing = Outcome(
        scenario, Estimates(0, rows, rows), [estimator.parameters], estimator.diagnostics
    ).figures()
    for name in ("load", "base_shear"):
        assert nothing[f"{name} error"] == pytest.approx(100, rel=0.2)
        assert nothing[f"{name} error near resonance"] == pytest.approx(100)
    assert max(max(limits[0] or 0, limits[1]) for limits in [USUAL, *LIMITS.values()]) <= 50


def test_damping_leaves_a_wrong_rule_although_no_one_pool_is_decisive():
    """Held to Rayleigh's rule, this record's first mode would read 2.8 ± 0.2% for 1.5%."""
    outcome = Outcome.of(SCENARIOS["not-rayleigh"](1))
    assert outcome.figures()["damping stds off"] < 2
    assert outcome.diagnostics.model_fits
