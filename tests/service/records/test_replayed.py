"""What the reader passes on is what the pipeline needs."""

import numpy as np
import pytest

from estimators.simulation import Wind, simulate
from service.building import Building
from service.cli import main
from tests.support.feeding import EXAMPLE, RATE, ROOT

BUILDING = Building(**EXAMPLE)


def replayed(folder, rate, kept=slice(None)):
    """The example building, sampled at `rate` and stamped to the millisecond."""
    true = BUILDING.model_copy(update={"sample_rate": rate})
    record = simulate(true.setup, 240, Wind(speed=20), noise_share=0.02, seed=1)
    table = np.column_stack(
        [record.time.round(3), record.samples / [s.scale_factor for s in true.sensors]]
    )
    np.savetxt(folder / "r.csv", table[kept], "%.9g", ",", header="time,first,roof,sway")
    files = [ROOT / "examples" / "building.json", folder / "r.csv", "--out", folder]
    assert main(["replay", *map(str, files), "--format", "npz"]) == 0
    return np.load(folder / "estimates.npz"), np.load(folder / "parameters.npz")


@pytest.mark.slow
@pytest.mark.parametrize("error", [-0.04, 0.04])
def test_a_logger_that_runs_off_its_rate_gives_the_true_frequency(tmp_path, error):
    estimates, parameters = replayed(tmp_path, RATE * (1 + error))
    assert parameters["frequency"][-1] == pytest.approx(BUILDING.dynamics.frequencies, rel=0.005)
    assert estimates["time"][-1] == pytest.approx(240, abs=0.1)


def test_lost_rows_are_estimated_through_and_do_not_read_as_a_slow_clock(tmp_path):
    kept = np.arange(12_000) % 400 != 200
    estimates, parameters = replayed(tmp_path, RATE, kept)
    np.testing.assert_allclose(estimates["time"], np.arange(12_000) / RATE, atol=1e-9)
    assert parameters["frequency"][-1] == pytest.approx(BUILDING.dynamics.frequencies, rel=0.005)
