"""The stages together: results depend on the samples alone, and survive gaps and changes."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from estimators import StateError
from estimators.results import ESTIMATE_FIELDS
from service.packets import Packet
from service.pipeline import EstimationError, Pipeline, Results
from service.pipeline.document import pack, unpack
from service.pipeline.pipeline import FORMAT_VERSION
from tests.support.streams import (
    EPOCH,
    NAMES,
    RATE,
    SENSORS,
    building,
    description,
    feed,
    field,
    in_wind,
    packet,
    packets,
    raised,
    relative_error,
    run,
)

EVENTFUL = {"estimator": {"lag": 0.2}, "alarms": {"comfort": 0.012, "drift": 1e-4, "hold": 3}}


def faulty():
    """A record with one of each fault."""
    table = in_wind()
    table[:, 0] += 9.81
    table[:, 1] *= -1
    table[400, 2] = 5
    table[900:1500, 3] = np.nan
    table[1700:2000, 2] = table[1700, 2]
    table[2300:, 0] += 0.5
    return table


def stored(state):
    """A state as a store gives it back: copies that cannot be written to."""
    return {k: np.frombuffer(a.tobytes(), a.dtype).reshape(a.shape) for k, a in state.items()}


def assert_same(found, wanted):
    for name in ("time", *ESTIMATE_FIELDS):
        scale = abs(field(wanted, name)).max()
        assert_allclose(field(found, name), field(wanted, name), rtol=0, atol=1e-12 * scale)
    assert [row.time for row in found.parameters] == [row.time for row in wanted.parameters]
    assert_allclose(
        found.parameters[-1].parameters.stiffness, wanted.parameters[-1].parameters.stiffness
    )
    assert {(a.id, a.cleared) for a in found.alarms} == {(a.id, a.cleared) for a in wanted.alarms}
    assert wanted.statistics
    for window, other in zip(found.statistics, wanted.statistics, strict=True):
        assert_allclose(window.table, other.table, rtol=1e-9)


@pytest.fixture(scope="module")
def reference():
    return run(building(**EVENTFUL), faulty(), 3000)


def test_the_reference_run_meets_every_fault(reference):
    faults = [alarm.fault for alarm in raised(reference[1], "sensor")]
    assert sorted(faults) == ["dead", "offset", "reversed", "stuck"]
    assert raised(reference[1], "comfort")
    assert_array_equal(field(reference[1], "time"), EPOCH + np.arange(3000) / RATE)


@pytest.mark.parametrize("size", [1, 7, 500])
def test_packet_size_does_not_matter(reference, size):
    pipeline, results = run(building(**EVENTFUL), faulty(), size)
    assert_same(results, reference[1])
    assert pipeline.status()["sensors"] == reference[0].status()["sensors"]


def test_saving_and_resuming_changes_nothing(reference):
    pipeline, results = Pipeline(building(**EVENTFUL)), Results()
    for item in packets(faulty(), 70):
        pipeline = Pipeline.resume(stored(pipeline.save()))
        results.extend(pipeline.push(item))
    results.extend(pipeline.finish())
    assert_same(results, reference[1])


def test_a_saved_state_is_not_changed_by_later_packets():
    pipeline, stream = Pipeline(building(**EVENTFUL)), packets(faulty(), 100)
    feed(pipeline, stream[:5])
    state = pipeline.save()
    copy = stored(state)
    feed(pipeline, stream[5:])
    for name, array in state.items():
        assert_array_equal(array, copy[name], err_msg=name)
    assert pipeline.save()["building"] is state["building"]


def test_estimates_do_not_depend_on_later_samples():
    whole = field(run(building(), faulty())[1], "load")
    for rows in (401, 1703, 2310):  # each ends on samples in doubt
        assert_allclose(field(run(building(), faulty()[:rows])[1], "load"), whole[:rows], atol=1e-6)


def test_a_state_of_another_building_or_a_later_release_is_refused():
    state = Pipeline(building()).save()
    Pipeline(building(alarms={"drift": 0.001})).restore(state)
    with pytest.raises(StateError, match="other sensors"):
        Pipeline(building(sample_rate=40)).restore(state)
    with pytest.raises(StateError, match="upgrade"):
        Pipeline.resume(
            state | {"pipeline": pack(unpack(state["pipeline"]) | {"version": FORMAT_VERSION + 1})}
        )


def test_units_and_scales_give_the_results_of_si():
    described = description()
    changes = [{"unit": "g"}, {"unit": "gal"}, {"unit": "mg", "scale": -0.25}, {"unit": "mm"}]
    for sensor, change in zip(described["sensors"], [*changes, {"unit": "in"}], strict=True):
        sensor |= change
    raw = in_wind() / [9.80665, 0.01, -0.25 * 9.80665e-3, 1e-3, 0.0254]
    results = run(building().model_validate(described), raw[:500])[1]
    assert_allclose(results.frames[0].values, in_wind()[:250], rtol=1e-14)
    wanted = field(run(building(), in_wind()[:500])[1], "load")
    assert relative_error(field(results, "load"), wanted) < 1e-6


def test_the_first_parameters_are_the_starting_model(reference):
    first = reference[1].parameters[0]
    assert first.time == EPOCH
    assert first.parameters.stiffness == pytest.approx([3e7] * 3)


def test_a_short_gap_is_predicted_through_with_growing_uncertainty():
    pipeline, stream = Pipeline(building()), packets(in_wind(), 100)
    results = feed(pipeline, stream[:20] + stream[21:])
    assert pipeline.waiting
    results.extend(pipeline.release())
    assert_array_equal(field(results, "time"), EPOCH + np.arange(3000) / RATE)
    std = field(results, "displacement_std")[:, 2]
    assert std[2099] > std[2010] > 2 * std[1999]
    assert std[2200] < std[2010]


def test_a_gap_of_years_keeps_the_parameters_and_releases_the_lagged_estimates():
    table, later = in_wind(240), EPOCH + 5 * 365 * 86400
    soft = description()["structure"] | {"stiffnesses": [2.4e7] * 3}
    pipeline = Pipeline(building(structure=soft, estimator={"lag": 0.5}))
    results = feed(pipeline, [*packets(table[:6000], 500), packet(later, table[9000:9050])])
    results.extend(pipeline.finish())
    wanted = np.r_[EPOCH + np.arange(6000) / RATE, later + np.arange(50) / RATE]
    assert_allclose(field(results, "time"), wanted, rtol=0, atol=1e-6)
    assert pipeline.parameters.stiffness == pytest.approx([3e7] * 3, rel=0.03)
    assert [window.samples for window in results.statistics] == [6000, 50]


def test_a_reversed_sensor_does_not_spoil_the_stiffness():
    table = in_wind(240)
    table[:, 1] = 0.05 - table[:, 1]
    pipeline, results = run(building(), table)
    assert pipeline.parameters.stiffness == pytest.approx([3e7] * 3, rel=0.015)
    assert pipeline.status()["sensors"]["a2"]["status"] == "reversed"
    assert raised(results, "stiffness") == []
    wanted = field(run(building(), in_wind(240))[1], "base_shear")
    assert relative_error(field(results, "base_shear")[6000:], wanted[6000:]) < 0.03


def test_a_coarse_quiet_gateway_that_is_resampled_is_not_called_stuck():
    table = in_wind(240) * np.interp(np.arange(12000), [3000, 4000], [1, 1e-3])[:, None]
    steps = table[:3000].std(axis=0) / 2
    table = np.round(table / steps) * steps
    stream = packets(table[:, :3], 50, NAMES[:3], EPOCH + 0.007) + packets(
        table[:, 3:], 50, NAMES[3:]
    )
    results = feed(Pipeline(building()), sorted(stream, key=lambda item: item.start))
    assert raised(results, "sensor") == []


def test_statistics_cover_ten_minutes_of_the_clock():
    pipeline = Pipeline(building())
    results = feed(pipeline, packets(in_wind(), 70, start=EPOCH - 20))
    (first,) = results.statistics
    (second,) = pipeline.finish().statistics
    assert (first.start, first.end, first.samples) == (EPOCH - 600, EPOCH, 1000)
    assert (second.start, second.end, second.samples) == (EPOCH, EPOCH + 600, 2000)
    found, load = second.fields(), field(results, "load")[1000:]
    wanted = {
        "mean": load.mean(axis=0),
        "rms": np.sqrt((load**2).mean(axis=0)),
        "std": load.std(axis=0),
        "min": load.min(axis=0),
        "max": load.max(axis=0),
        "peak": abs(load).max(axis=0),
    }
    for measure, values in wanted.items():
        assert_allclose(found[f"load_{measure}"], values)
    assert found["base_shear_mean"] == pytest.approx(load.sum(axis=1).mean())


def test_new_sensors_start_a_new_filter_while_time_goes_on():
    table, pipeline = in_wind(), Pipeline(building(**EVENTFUL))
    before = feed(pipeline, packets(table[:1000], 100))
    fewer = building({name: SENSORS[name] for name in NAMES[1:]}, **EVENTFUL)
    before.extend(pipeline.change(fewer))
    assert {a.id for a in before.alarms if a.raised} == {a.id for a in before.alarms if a.cleared}
    pipeline = Pipeline.resume(stored(pipeline.save()))
    after = feed(pipeline, packets(table, 100)[8:])  # with repeats, and the sensor that has gone
    after.extend(pipeline.finish())
    times = np.r_[field(before, "time"), field(after, "time")]
    assert_allclose(times, EPOCH + np.arange(3000) / RATE, rtol=0, atol=1e-6)
    assert list(pipeline.status()["sensors"]) == NAMES[1:]
    assert after.statistics[0].samples == 3000
    assert not {a.id for a in after.alarms} & {a.id for a in before.alarms}


def test_a_model_with_other_floors_gets_statistics_of_its_own():
    pipeline = Pipeline(building())
    feed(pipeline, packets(in_wind()[:500], 500))
    lists = {key: [value] * 4 for key, value in (("masses", 1e5), ("stiffnesses", 5e7))}
    taller = building(structure=description()["structure"] | lists | {"heights": [3] * 4})
    (old,) = pipeline.change(taller).statistics
    feed(pipeline, packets(in_wind(), 500)[1:2])
    (new,) = pipeline.finish().statistics
    assert (old.start, new.start) == (EPOCH, pytest.approx(EPOCH + 9.99, abs=1e-3))
    assert len(new.fields()["load_mean"]) == 4


def test_a_restart_keeps_the_baseline_and_time():
    pipeline, stream = Pipeline(building()), packets(in_wind(240), 500)
    feed(pipeline, stream[:12])
    baseline = pipeline.status()["baseline"]
    pipeline.restart()
    assert pipeline.status()["baseline"] == baseline
    assert baseline["stiffness"] == pytest.approx([3e7] * 3, rel=0.03)
    assert field(feed(pipeline, stream[11:13]), "time")[0] == pytest.approx(EPOCH + 120, abs=1e-6)


def test_an_estimate_that_is_not_finite_is_never_published(monkeypatch):
    pipeline = Pipeline(building())
    estimator = pipeline._chain.estimator
    advance = estimator.advance

    def failing(samples):
        progress = advance(samples)
        progress.estimates.std[-1, 0] = np.nan
        return progress

    monkeypatch.setattr(estimator, "advance", failing)
    with pytest.raises(EstimationError, match="not finite"):
        pipeline.push(packet(EPOCH, in_wind()[:10]))


def test_the_status_is_plain_json_from_the_start(reference):
    fresh = Pipeline(building()).status()
    assert {sensor["status"] for sensor in fresh["sensors"].values()} == {"waiting"}
    for status in (fresh, reference[0].status()):
        assert json.loads(json.dumps(status, allow_nan=False)) == status


@pytest.mark.parametrize("seed", range(3))
def test_packets_taken_together_leave_the_very_state_of_those_taken_singly(seed):
    """A worker joins whichever happen to wait, and its successor may take them again otherwise."""
    random, described = np.random.default_rng(seed), building(alarms={"silence": 20})
    stream = packets(faulty(), 25, rate=RATE * (1.004 if seed == 1 else 1))
    stream[20], stream[21] = stream[21], stream[20]
    del stream[40]
    if seed == 2:  # from here on, two gateways
        halves = (NAMES[:2], NAMES[2:])
        stream[90:] = [
            Packet(whole.start, {name: whole.channels[name] for name in names})
            for whole in stream[90:]
            for names in halves
        ]
    arrivals = np.cumsum(np.where(np.arange(len(stream)) % 31 == 30, 25, 0.5)).tolist()
    singly, together, wanted, found = Pipeline(described), Pipeline(described), Results(), Results()
    timed = list(zip(stream, arrivals, strict=True))
    for pair in timed:
        wanted.extend(singly.push(*pair))
    while timed:
        count = random.integers(1, 9)
        found.extend(together.push_all(timed[:count]))
        del timed[:count]
    assert len(found.blocks) < 0.9 * len(wanted.blocks) or seed == 1
    assert sum(alarm.fault == "silent" for alarm in wanted.alarms) >= 4
    assert sorted(map(repr, found.alarms)) == sorted(map(repr, wanted.alarms))
    assert_array_equal(field(found, "load"), field(wanted, "load"))
    state = together.save()
    assert state.keys() == singly.save().keys()
    for name, array in singly.save().items():
        assert_array_equal(state[name], array, name)
