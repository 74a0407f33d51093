"""What the default method says when the building, its model or its sensors are not as told."""

from functools import cache

import numpy as np
import pytest

from benchmarks.accuracy import Outcome
from benchmarks.scenarios import (
    bending,
    in_wind,
    quake,
    sensors,
    shear,
    ten_storey,
    with_noise,
)
from estimators import Estimates, create_estimator
from estimators.latent.options import LatentForceOptions
from estimators.simulation import Wind, weakened
from service.pipeline.stiffness import StiffnessWatch

TRUE_STIFFNESS = 2.45e8
DRIFT_4 = 9


@cache
def sound():
    return in_wind(4, seconds=480)


def warned(outcome, words):
    return any(words in warning for warning in outcome.diagnostics.warnings)


def assert_in_band(outcome, name):
    """The band may exceed the signal only where the error does: a huge one would always pass."""
    figures = outcome.figures()
    assert figures[f"{name} outside band"] < 12
    assert figures[f"{name} std"] < max(100, figures[f"{name} error"])


def alarms(rows):
    watch = StiffnessWatch()
    return [(row.sample / 50, change) for row in rows for change in watch.update(row)]


def from_sample(first, channel, value, before):
    table = np.full(sound().record.samples.shape, float(before))
    table[first:, channel] = value
    return table


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "storey"), [(0.08, 6), (0.5, 1)])
def test_a_weakened_storey_raises_one_lasting_alarm_on_that_storey(loss, storey):
    changes = {240: weakened(ten_storey().structure, loss, storey)}
    outcome = Outcome.of(in_wind(4, seconds=480, changes=changes))
    ((time, change),) = alarms(outcome.rows)
    assert 240 < time < 330
    assert (change.raised, change.storey) == (True, storey)
    found = outcome.rows[-1].stiffness[storey - 1]
    assert found == pytest.approx((1 - loss) * TRUE_STIFFNESS, rel=0.025)


@pytest.mark.slow
def test_the_loads_band_widens_before_a_loss_has_been_identified():
    scenario = in_wind(4, seconds=255, changes={246: weakened(ten_storey().structure, 0.2, 4)})
    estimates = Outcome.of(scenario).estimates
    error = abs(estimates["load"] - scenario.record.truth["load"])[-200:, 3]
    assert error.mean() > 5 * estimates["load_std"][12000, 3]
    assert np.mean(error > 2.5 * estimates["load_std"][-200:, 3]) < 0.1


@pytest.mark.slow
def test_a_sensor_knocked_out_of_calibration_is_named_and_is_not_damage():
    outcome = Outcome.of(sound().reading(gains=from_sample(10000, DRIFT_4, 1.1, before=1)))
    assert alarms(outcome.rows) == []
    assert warned(outcome, "'drift_4' seems to read 1.10 times")
    assert outcome.figures()["stiffness error"] < 2


@pytest.mark.slow
def test_a_wrong_zero_is_named_and_stays_out_of_the_loads():
    offset = 0.5 * sound().record.samples[:, DRIFT_4].mean()
    outcome = Outcome.of(sound().reading(offsets=from_sample(0, DRIFT_4, offset, before=0)))
    assert warned(outcome, "steady reading of 'drift_4' fits no load")
    assert outcome.diagnostics.static_observed
    assert outcome.figures()["load error"] < 14


@pytest.mark.slow
def test_with_no_drift_sensor_zeroed_the_static_load_is_not_claimed():
    offsets = np.r_[np.zeros(7), np.random.default_rng(1).normal(0, 1e-3, 7)]
    outcome = Outcome.of(sound().reading(offsets=offsets))
    assert not outcome.diagnostics.static_observed
    assert outcome.figures()["base_shear outside band"] < 12
    assert outcome.figures()["base_shear error near resonance"] < 20


@pytest.mark.slow
def test_a_steady_push_on_one_floor_is_not_blamed_on_a_sensor():
    push = np.tile(np.eye(10)[5] * 1e5, (15000, 1))
    outcome = Outcome.of(in_wind(4, seconds=300, loads=push))
    assert outcome.diagnostics.warnings == ()
    assert outcome.figures()["base_shear error"] < 4
    assert_in_band(outcome, "load")


def test_unmeasured_ground_motion_is_named():
    ground = np.random.default_rng(5).normal(0, 0.02, 10000)
    outcome = Outcome.of(in_wind(4, wind=Wind(speed=2), seconds=200, ground=ground))
    assert warned(outcome, "ground seems to be moving")
    assert outcome.figures()["stiffness error"] < 2


@pytest.mark.slow
def test_a_clipping_ground_sensor_does_not_wreck_the_drifts():
    scenario = quake(4)
    clipped = np.ones_like(scenario.record.samples)
    clipped[abs(scenario.record.samples[:, -1]) > 1, -1] = np.nan
    drift = Outcome.of(scenario.reading(clipped)).estimates["drift"]
    peaks = abs(drift).max(axis=0) / abs(scenario.record.truth["drift"]).max(axis=0)
    assert peaks[1:] == pytest.approx(1, abs=0.1)
    assert 0.9 < peaks[0] < 1.5  # no sensor spans the first storey


@pytest.mark.slow
def test_splices_in_a_record_are_not_damage():
    setup = ten_storey(
        structure=shear(3, stiffnesses=[3e7] * 3, damping={"type": "modal", "ratio": 0.02}),
        sensors=sensors("acceleration", (1, 2, 3)) + sensors("drift", [1]),
    )
    scenario = in_wind(4, setup, seconds=170)
    rows = create_estimator(scenario.told).advance(np.tile(scenario.record.samples, (12, 1)))
    assert alarms(rows.parameters) == []
    assert rows.parameters[-1].stiffness == pytest.approx(3e7, rel=0.02)


@pytest.mark.slow
def test_a_sensor_on_the_wrong_floor_is_a_misfit_with_wider_bands():
    samples = sound().record.samples.copy()
    samples[:, 0] = samples[:, 4] + 1e-4 * np.random.default_rng(0).normal(size=len(samples))
    outcome = Outcome.of(sound().reading(gains=0, offsets=samples))
    assert outcome.diagnostics.model_fits is False
    assert not outcome.rows[-1].converged
    usual = Outcome.of(sound()).rows[-1].stiffness_std
    assert np.all(outcome.rows[-1].stiffness_std > 2 * usual)
    assert outcome.figures()["stiffness stds off"] < 2.5


@pytest.mark.slow
def test_a_core_wall_stated_as_a_shear_frame_is_given_a_wall_and_says_so():
    scenario = in_wind(4, bending("matrices"), seconds=240)
    told = scenario.told.model_dump()
    told["structure"] = shear(12, masses=[3e5] * 12, stiffnesses=[2.9e8] * 12)
    outcome = Outcome.of(type(scenario)(ten_storey(**told), scenario.true, scenario.record))
    assert warned(outcome, "not those of a shear frame")
    true = scenario.true.dynamics.frequencies[:3]
    assert outcome.rows[-1].frequency[:3] == pytest.approx(true, rel=0.01)
    assert not any(row.converged for row in outcome.rows)
    assert_in_band(outcome, "load")
    assert_in_band(outcome, "displacement")


@pytest.mark.slow
def test_stiffness_does_not_wander_in_a_calm():
    scenario = in_wind(
        4, with_noise(ten_storey()), seconds=500, strength=lambda t: np.clip(11 - t / 15, 1e-4, 1)
    )
    outcome = Outcome.of(scenario)
    calm = [row for row in outcome.rows if row.sample > 280 * 50]
    assert len(calm) > 2
    assert calm[-1].stiffness == pytest.approx(calm[0].stiffness, rel=1e-6)
    assert np.all(calm[-1].stiffness_std >= calm[0].stiffness_std)
    assert warned(outcome, "too still")


def test_too_many_missing_samples_are_named():
    holes = np.where(np.random.default_rng(0).random((24000, 14)) < 0.2, np.nan, 1)
    estimator = create_estimator(sound().told)
    assert estimator.advance(sound().reading(holes).record.samples[:3000]).parameters == []
    assert "miss no more than 4%" in estimator.diagnostics.warnings[0]


def test_the_static_load_is_claimed_only_while_a_sensor_of_it_reports():
    samples = sound().record.samples[:1500].copy()
    samples[900:, 7:] = np.nan
    estimator = create_estimator(sound().told)
    estimator.advance(samples[:1300])
    assert estimator.diagnostics.static_observed
    estimator.advance(samples[1300:])
    assert not estimator.diagnostics.static_observed


@pytest.mark.parametrize(("before", "after"), [(1e-12, 1e-12), (1e-200, 1), (1, 1e6), (1, 0)])
def test_absurd_scales_give_finite_results(before, after):
    samples = sound().record.samples[:3200] * np.repeat([before, after], 1600)[:, None]
    estimates = create_estimator(sound().told).advance(samples).estimates
    assert np.isfinite(estimates.values).all()
    assert np.isfinite(estimates.std).all()


def test_a_loggers_code_for_no_value_is_a_missing_sample():
    coded, missing = sound().record.samples[:600].copy(), sound().record.samples[:600].copy()
    coded[300, 2], missing[300, 2] = 9.9e37, np.nan
    found, wanted = (create_estimator(sound().told).advance(each) for each in (coded, missing))
    np.testing.assert_array_equal(found.estimates.values, wanted.estimates.values)


def test_relearning_forgets_bad_samples():
    estimator = create_estimator(sound().told)
    estimator.advance(sound().record.samples[:5000] * np.r_[np.ones(7), np.full(7, 1.5)])
    estimator.relearn()
    assert estimator.parameters.stiffness == pytest.approx(sound().told.structure.stiffnesses)
    estimator.advance(sound().record.samples[5000:14000])
    assert estimator.parameters.stiffness == pytest.approx(TRUE_STIFFNESS, rel=0.02)
    assert estimator.diagnostics.warnings == ()


@pytest.mark.slow
def test_a_kilohertz_record_is_decimated_for_identification():
    figures = Outcome.of(in_wind(4, ten_storey(sample_rate=1000), seconds=50)).figures()
    assert figures["stiffness error"] < 4
    assert figures["load outside band"] < 12
    assert figures["load std"] < 100


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 0.4])
def test_restoring_at_any_stage_of_identification_changes_nothing(lag):
    samples = sound().record.samples.copy()
    samples[np.random.default_rng(0).random(samples.shape) < 0.002] = np.nan
    samples[15000:15040] = np.nan
    options = LatentForceOptions(lag=lag)
    whole = create_estimator(sound().told, options).advance(samples)
    state, blocks, rows = None, [], []
    for part in np.array_split(samples, 31):
        estimator = create_estimator(sound().told, options)
        if state:
            estimator.restore({name: array.copy() for name, array in state.items()})
        progress = estimator.advance(part)
        state, blocks, rows = (
            estimator.save(),
            [*blocks, progress.estimates],
            rows + progress.parameters,
        )
    joined = Estimates.join(blocks)
    assert np.max(abs(joined.values - whole.estimates.values) / joined.std) < 1e-6
    np.testing.assert_allclose(joined.std, whole.estimates.std, rtol=1e-6)
    assert [row.sample for row in rows] == [row.sample for row in whole.parameters]
    np.testing.assert_allclose(rows[-1].stiffness, whole.parameters[-1].stiffness, rtol=1e-9)
