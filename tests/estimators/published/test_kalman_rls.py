import numpy as np
import pytest

from benchmarks.papers import five_storey
from estimators import UnsuitableError
from estimators.simulation import simulate
from tests.support.frames import building, create, error, on, run, told


def worst_floor(name, weighting="adaptive"):
    found = five_storey.as_published(name, five_storey.case(name, seconds=6), weighting)
    return found.errors("load", found.part(0)).max()


@pytest.mark.parametrize(("name", "limit"), [("Sine", 13.4), ("Decaying", 10.8)])
def test_the_papers_cases_are_within_the_papers_errors(name, limit):
    assert worst_floor(name) <= limit


def test_a_heavier_constant_weighting_follows_more_slowly():
    assert worst_floor("Sine", 0.15) < worst_floor("Sine", 0.95) < worst_floor("Sine", 1)


@pytest.mark.parametrize("weighting", ["adaptive", 0.15])
def test_a_long_calm_neither_blows_it_up_nor_puts_it_to_sleep(weighting):
    layout = [
        sensor | {"noise": 1e-6} for sensor in on("displacement", (2, 4)) + on("velocity", [4])
    ]
    setup = building(layout, loads=[4])
    loads = np.outer(np.arange(12_000) >= 11_800, [0, 0, 0, 1e4])
    record = simulate(setup, 300, loads=loads)
    found = run(create(setup, "kalman-rls", weighting=weighting), record.samples)
    assert abs(found["load"][40:11_700]).max() < 500
    assert error(found, record, "load", slice(11_820, None)) < 0.1


def test_a_sensor_that_returns_brings_back_the_patterns_it_sees():
    setup = building(on("displacement", (2, 4)), loads=[2, 4])
    record = simulate(setup, 40, loads=np.outer(np.ones(1600), [0, -1e4, 0, 2e4]), noise_share=1e-3)
    samples = record.samples.copy()
    samples[300:900, 0] = np.nan
    found = run(create(told(setup, record), "kalman-rls"), samples)
    assert abs(found["load"][400:900]).max() < 4e4
    assert error(found, record, "load", slice(1200, None)) < 0.05


def test_accelerometers_alone_are_refused():
    with pytest.raises(UnsuitableError, match="displacement or drift sensor"):
        create(building(on("acceleration", (1, 2, 3, 4))), "kalman-rls")
