"""Winds, buildings and sensors beyond the acceptance cases."""

import pytest

from benchmarks.accuracy import Outcome
from benchmarks.scenarios import SCENARIOS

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
    "accelerometers-twice-too-soft": (110, 110, 3),  # they do not see the slow gusts
    "velocity-sensors": (17, 4, 3),
    "slow-gnss": (30, 10, 8),
    "gains-2%-off": (12, 4, 3),
    "tower": (24, 8, None),  # seven sensors cannot fix 68 storeys
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_estimates_are_close_and_their_bands_honest(name):
    outcome = Outcome.of(SCENARIOS[name](11))
    figures = outcome.figures()
    load, shear, stiffness = LIMITS.get(name, USUAL)
    assert figures["load error"] < load
    assert figures["base_shear error"] < shear
    assert figures["load outside band"] < 12
    assert figures["frequency error"] < 1
    assert figures["frequency stds off"] < 3
    assert figures["damping stds off"] < 3
    assert figures.get("stiffness stds off", 0) < 2.5
    assert figures["alarms"] == 0
    assert outcome.diagnostics.model_fits
    if stiffness:
        assert figures["stiffness error"] < stiffness
    assert outcome.rows[-1].converged == (name != "tower")
