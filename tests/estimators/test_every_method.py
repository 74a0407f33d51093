"""What the one interface promises, for all six methods."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators import Estimates, StateError, UnsuitableError
from estimators.design import review
from estimators.methods import METHODS
from estimators.results import FLOOR_FIELDS, TOTAL_FIELDS
from estimators.simulation import Wind, earthquake, simulate
from tests.support.frames import (
    building,
    create,
    described_as,
    error,
    on,
    options,
    outside_band,
    run,
    shear,
    told,
)

FIELDS = FLOOR_FIELDS + TOTAL_FIELDS
SENSORS = on("acceleration", (1, 3, 4)) + on("drift", (1, 2, 4))
every_method = pytest.mark.parametrize("method", METHODS)


@cache
def case(name):
    """In `roof` the parameters can be learned, and in `accelerometers` the load would drift."""
    setup = {
        "wind": building(SENSORS),
        "roof": building(SENSORS, loads=[4]),
        "accelerometers": building(on("acceleration", (1, 2, 3, 4)), loads=[4]),
    }[name]
    return setup, simulate(setup, 100, Wind(), seed=3)


def small(setup, method):
    if method == "kalman-rls" and all(s.quantity == "acceleration" for s in setup.sensors):
        pytest.skip("kalman-rls cannot run on accelerometers alone")
    return create(setup, method, **({"particles": 600} if method == "particle" else {}))


def with_holes(samples):
    holed = samples.copy()
    holed[np.random.default_rng(0).random(holed.shape) < 0.02] = np.nan
    holed[:3], holed[500:560] = np.nan, np.nan
    holed[700:1100, 0] = np.nan
    return holed


def assert_same(found, wanted):
    assert (found.first, len(found)) == (wanted.first, len(wanted))
    for one, other in ((found.values, wanted.values), (found.std, wanted.std)):
        assert np.all(abs(one - other) <= 1e-9 * abs(other).max(axis=0))


def assert_same_rows(found, wanted):
    assert [row.sample for row in found] == [row.sample for row in wanted]
    for one, other in zip(found, wanted, strict=True):
        for name, value in other.fields().items():
            np.testing.assert_allclose(one.fields()[name], value, rtol=1e-9)


@cache
def in_one_block(name, method):
    setup, record = case(name)
    samples = with_holes(record.samples)[:1300]
    return setup, samples, small(setup, method).advance(samples)


@every_method
@pytest.mark.parametrize("name", ["roof", "accelerometers"])
def test_block_size_does_not_matter(name, method):
    setup, samples, whole = in_one_block(name, method)
    estimator = small(setup, method)
    cuts = np.cumsum([1] * 90 + [7] * 40 + [0, 500])
    parts = [estimator.advance(block) for block in np.split(samples, cuts)]
    assert_same(Estimates.join([part.estimates for part in parts]), whole.estimates)
    assert_same_rows([row for part in parts for row in part.parameters], whole.parameters)


@every_method
@pytest.mark.parametrize("name", ["roof", "accelerometers"])
def test_restoring_equals_continuing(name, method):
    setup, samples, whole = in_one_block(name, method)
    estimator, parts = small(setup, method), []
    for block in np.split(samples, [0, 2, 41, 530, 720, 1111]):
        parts.append(estimator.advance(block))
        saved = estimator.save()
        before = {key: array.copy() for key, array in saved.items()}
        estimator.advance(samples[:50])
        for key, array in saved.items():
            np.testing.assert_array_equal(array, before[key], err_msg=f"{key} was written to")
            before[key].flags.writeable = False
        estimator = small(setup, method)
        estimator.restore(before)
    assert_same(Estimates.join([part.estimates for part in parts]), whole.estimates)
    assert_same_rows([row for part in parts for row in part.parameters], whole.parameters)


@every_method
def test_another_methods_state_is_refused(method):
    setup, _ = case("wind")
    other = small(setup, METHODS[METHODS.index(method) - 1])
    with pytest.raises(StateError, match="another method"):
        small(setup, method).restore(other.save())


@every_method
@pytest.mark.parametrize(
    ("kind", "stated"), [("shear", False), ("matrices", True), ("modal", True)]
)
def test_the_name_alone_gives_good_estimates_inside_their_bands(method, kind, stated):
    setup, record = case("wind")
    setup = told(setup, record if stated else None, structure=described_as(kind, shear()))
    estimator = create(setup, method)
    estimates = run(estimator, record.samples)
    assert len(estimates) == len(record.samples)
    assert estimator.diagnostics.static_observed
    assert error(estimates, record, "base_shear") < 0.25
    assert error(estimates, record, "displacement") < 0.12
    for field in FIELDS:
        assert outside_band(estimates, record, field) < 0.15, field
    assert (estimator.parameters.stiffness is not None) == (kind == "shear")


@every_method
def test_missing_samples_are_survived_and_widen_the_band(method):
    setup, record = case("wind")
    estimates = run(small(told(setup, record), method), with_holes(record.samples))
    assert np.isfinite(estimates.values).all()
    assert np.isfinite(estimates.std).all()
    std = estimates["velocity_std"][:, -1]
    assert std[559] > 2 * std[499]
    assert error(estimates, record, "displacement") < 0.12
    assert outside_band(estimates, record, "load") < 0.15


@every_method
def test_a_dead_sensor_is_done_without(method):
    setup, record = case("wind")
    samples = record.samples.copy()
    samples[400:, [1, 4]] = np.nan
    estimates = run(small(told(setup, record), method), samples)
    assert error(estimates, record, "displacement") < 0.25
    for field in FIELDS:
        assert outside_band(estimates, record, field) < 0.2, field


@every_method
def test_a_gap_of_years_keeps_the_parameters(method):
    setup, record = case("roof")
    estimator = small(told(setup, record, structure=shear(stiffness=4.4e7)), method)
    done = len(estimator.advance(record.samples[:2000]).estimates)
    before = estimator.parameters
    assert done + len(estimator.skip(10**10)) == 2000
    np.testing.assert_allclose(estimator.parameters.stiffness, before.stiffness)
    after = run(estimator, record.samples[2500:])
    assert (after.first, len(after)) == (2000 + 10**10, 1500)
    truth = record.truth["displacement"][-500:]
    assert np.linalg.norm(after["displacement"][-500:] - truth) < 0.15 * np.linalg.norm(truth)


@every_method
def test_a_ground_accelerometer_keeps_an_earthquake_out_of_the_loads(method):
    setup = building(SENSORS + on("acceleration", [0]))
    setup = told(setup, simulate(setup, 40, Wind(), ground=np.full(9, 0.02), seed=1))
    shaking = earthquake(40, peak=0.5, start=40, duration=20)
    record = simulate(setup, 60, Wind(), ground=shaking, seed=1)
    estimates, during = run(small(setup, method), record.samples), slice(1600, 2400)
    miss = (estimates["base_shear"] - record.truth["base_shear"])[during]
    assert np.linalg.norm(miss) < 0.6 * np.linalg.norm(4e5 * record.truth["ground"][during])
    assert outside_band(estimates, record, "load") < 0.15


@every_method
def test_accelerometers_alone_stay_bounded_and_say_so(method):
    setup, record = case("accelerometers")
    estimator = small(setup, method)
    estimates = run(estimator, record.samples)
    assert not estimator.diagnostics.static_observed
    assert "static load is not observed" in review(setup, options({"method": method}))[0]
    assert abs(estimates["load"][2000:]).max() < 1.5 * abs(record.truth["load"]).max()
    assert error(estimates, record, "velocity") < 0.4


@pytest.mark.slow
@every_method
def test_covariances_stay_positive_through_storm_calm_and_silence(method):
    """Over 1,300 first periods, in which the load falls a thousandfold and comes back."""
    setup, record = case("roof")
    setup = told(setup, record, sample_rate=16)
    long = simulate(setup, 1200, Wind(), strength=lambda t: np.where(abs(t - 600) < 300, 0.03, 1))
    samples = long.samples.copy()
    samples[8000:9000] = np.nan
    estimator, checked = small(setup, method), 0
    for block in np.split(samples, 12):
        estimates = estimator.advance(block).estimates
        assert np.isfinite(estimates.values).all()
        assert np.isfinite(estimates.std).all()
        assert (estimates["displacement_std"] > 0).all()
        assert (estimator.parameters.stiffness_std > 0).all()
        for name, array in estimator.save().items():
            if name.endswith(("covariance", "information")) and array.ndim == 2:
                scale = np.sqrt(np.maximum(abs(np.diag(array)), 1e-300))
                assert np.linalg.eigvalsh(array / np.outer(scale, scale))[0] > -1e-6, name
                checked += 1
    assert checked or method == "modal-kalman"  # its covariances are three numbers for each mode
    truth = long.truth["displacement"][estimates.first :][: len(estimates)]
    assert np.linalg.norm(estimates["displacement"] - truth) < 0.1 * np.linalg.norm(truth)
    np.testing.assert_allclose(estimator.parameters.stiffness, 4e7, rtol=0.08)


@every_method
@pytest.mark.parametrize("value", [0.0, 1e-20, 1e6])
def test_constant_readings_give_finite_results(method, value):
    setup, _ = case("roof")
    estimator = small(setup, method)
    estimates = run(estimator, np.full((300, len(SENSORS)), value))
    assert np.isfinite(estimates.values).all()
    assert np.isfinite(estimates.std).all()
    assert np.isfinite(np.hstack(list(estimator.parameters.fields().values()))).all()


@pytest.mark.slow
@every_method
@settings(max_examples=8)
@given(st.data())
def test_any_layout_either_runs_or_is_refused_by_review_too(method, data):
    floors = data.draw(st.integers(1, 6))
    quantities = st.sampled_from(["acceleration", "velocity", "displacement", "drift"])
    places = data.draw(
        st.sets(st.tuples(quantities, st.integers(1, floors)), min_size=1, max_size=5)
    )
    grounded = data.draw(st.booleans())
    sensors = [on(q, [n])[0] for q, n in sorted(places)] + on("acceleration", [0] * grounded)
    loads = data.draw(
        st.none() | st.sets(st.integers(1, floors), min_size=1 - grounded).map(sorted)
    )
    kind = data.draw(st.sampled_from(["shear", "matrices", "modal"]))
    structure = described_as(kind, shear(floors), data.draw(st.integers(1, floors)))
    setup = building(sensors, structure, loads, data.draw(st.sampled_from([12, 40, 400])))
    try:
        review(setup, options({"method": method}))
    except UnsuitableError:
        with pytest.raises(UnsuitableError, match=r"add one on floor|loads.floors is empty"):
            create(setup, method)
        return
    estimator = create(setup, method, **({"particles": 200} if method == "particle" else {}))
    samples = 1e-3 * np.random.default_rng(0).standard_normal((450, len(sensors)))
    estimates = run(estimator, samples)
    assert len(estimates) == 450
    assert np.isfinite(estimates.values).all()
    assert np.isfinite(estimates.std).all()
