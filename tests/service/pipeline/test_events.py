"""Earthquakes through the pipeline."""

import numpy as np
import pytest

from service.pipeline import Pipeline, Results, event_report
from service.pipeline.timeouts import STOPPED
from tests.support import quakes
from tests.support.quakes import CHEAP, EPOCH, ONSET, RATE, building, packets, report_of, triggered


def run(sent, pipeline=None, resume=False, **changes):
    pipeline, results = pipeline or Pipeline(building(**changes)), Results()
    for packet in sent:
        results.extend(pipeline.push(packet))
        pipeline = Pipeline.resume(pipeline.save()) if resume else pipeline
    return pipeline, results


def reports(results):
    return [row.report for row in results.events]


@pytest.fixture(scope="module")
def whole():
    return run(packets())[1]


def test_an_event_is_reported_once_and_its_last_frequency_revised(whole):
    first, *later = whole.events
    report, true = later[-1].report, quakes.building().dynamics.frequencies[0]
    assert {row.report["id"] for row in whole.events} == {report["id"]}
    assert 0 < report["start"] - EPOCH - ONSET < 2
    assert first.samples.time[-1] - report["end"] < 31
    assert [row.samples for row in later] == [None] * len(later)
    np.testing.assert_allclose(report["peak_drift_ratio"], quakes.true_drift_ratio(), rtol=0.1)
    tracked = [r for r in whole.modes if r.time + r.modes.delay / RATE < report["start"]][-1]
    assert report["frequency_before"] == tracked.modes.modes[0].frequency
    assert min(report["recovery_time"]) > first.samples.time[-1]
    assert whole.modes[-1].modes.seconds < whole.modes[-1].time - report["end"]
    assert report["frequency_after"] == pytest.approx(true, rel=0.02)


@pytest.mark.slow
def test_the_advice_says_when_no_single_storey_decides_the_state():
    report = triggered()
    assert max(report["peak_drift_ratio"]) < report["drift_limits"][0]
    assert (report["damage_state"], "average drift" in report["advice"]) == ("slight", True)
    assert "average" not in report_of(events={"drift_limits": [1e-3, 2e-3, 0.1, 0.2]})["advice"]


def test_packet_sizes_and_restarts_change_nothing(whole):
    _, results = run(packets(size=173), resume=True)
    assert reports(results) == reports(whole)
    assert results.alarms == whole.alarms


@pytest.mark.parametrize("method", ["mvu", "particle"])
def test_the_published_methods_have_events_too(method):
    options = {"method": method} | ({"particles": 64} if method == "particle" else {})
    drift = report_of(estimator=options, loads={"floors": [3]})["peak_drift_ratio"]
    np.testing.assert_allclose(drift, quakes.true_drift_ratio(), rtol=0.1)


def test_a_record_that_stops_is_reported_without_waiting_for_the_next():
    pipeline, results = run(packets(ONSET - 10, ONSET + 30), estimator=CHEAP)
    assert not results.events
    assert pipeline.status()["shaking"]
    assert pipeline.deadline == STOPPED
    assert reports(pipeline.tick(STOPPED)) == [triggered()]
    assert (pipeline.deadline, pipeline.status()["shaking"]) == (None, None)
    pipeline, results = run(packets(ONSET - 10, ONSET + 30, shift=3600), pipeline, resume=True)
    (second,) = reports(results) + reports(pipeline.finish())
    assert second["start"] == pytest.approx(triggered()["start"] + 3600, abs=0.2)


@pytest.mark.slow
def test_a_stream_that_stalls_in_the_shaking_ends_with_the_same_event(whole):
    pipeline, _ = run(packets(0, ONSET + 4))
    (early,) = reports(pipeline.tick(STOPPED))
    assert "The samples stop before the shaking" in early["notes"][0]
    assert early["id"] == reports(whole)[0]["id"]
    assert reports(run(packets(ONSET + 4), pipeline)[1]) == reports(whole)


def test_comfort_is_quiet_in_an_earthquake_and_its_onset():
    sent = packets(ONSET - 1, 100, size=5)
    _, deaf = run(sent, estimator=CHEAP, events={"trigger": 100})
    (comfort,) = deaf.alarms
    pipeline, results = run(sent, estimator=CHEAP, events={"trigger": 1.0})
    assert comfort.time < pipeline.status()["shaking"]["start"]
    assert (results.alarms, pipeline.status()["open_alarms"]) == ([], 0)


def test_a_comfort_alarm_is_not_held_for_samples_that_never_come():
    pipeline, results = run(packets(ONSET - 1, ONSET + 5), estimator=CHEAP, events={"trigger": 100})
    assert not results.alarms
    assert [alarm.kind for alarm in pipeline.tick(pipeline.deadline).alarms] == ["comfort"]


def test_a_failed_analysis_keeps_the_samples_and_the_building_goes_on(monkeypatch):
    monkeypatch.setattr(event_report, "analyse", lambda *_: 1 / 0)
    _, results = run(packets(ONSET - 10, 130), estimator=CHEAP)
    row = results.events[0]
    assert "The analysis failed (ZeroDivisionError" in row.report["notes"][0]
    assert (row.report["damage_state"], row.report["peak_drift_ratio"]) == (None, [None] * 4)
    assert np.nanmax(abs(row.samples.values[:, 0])) > 1.9
    assert results.blocks[-1].time[-1] > EPOCH + 129


def test_replacing_a_failing_filter_does_not_lose_the_event():
    pipeline, _ = run(packets(ONSET - 10, ONSET + 30), estimator=CHEAP)
    assert reports(pipeline.restart()) == [triggered()]


def test_new_settings_keep_the_filter_and_apply_to_the_open_event():
    pipeline, _ = run(packets(ONSET - 10, ONSET + 30), estimator=CHEAP)
    events = {"trigger": 0.05, "drift_limits": [1e-5, 2e-5, 3e-5, 4e-5]}
    assert not pipeline.change(building(estimator=CHEAP, events=events))
    assert (pipeline.estimator.trigger, pipeline.estimator.samples_seen) == (0.05, 40 * RATE)
    assert reports(pipeline.finish())[0]["damage_state"] == "complete"


def test_a_sensor_that_was_turned_round_gives_the_true_drifts():
    pipeline, _ = run(packets(0, 100, samples=quakes.record().samples * [1, 1, -1, 1]))
    (report,) = reports(pipeline.finish())
    assert "Sensor 'third' points the wrong way" in report["notes"][-1]
    np.testing.assert_allclose(report["peak_drift_ratio"], quakes.true_drift_ratio(), rtol=0.1)


def test_a_stated_range_shows_clipping():
    sensors = quakes.description()["sensors"]
    sensors[3]["range"] = 0.99 * abs(quakes.record().samples[:, 3]).max()
    assert "'roof' seems to have clipped" in " ".join(report_of(sensors=sensors)["notes"])


def test_zeros_that_stand_for_lost_samples_are_no_earthquake():
    samples = quakes.record().samples + 0.5
    samples[500:540] = 0
    pipeline, results = run(packets(0, 40, samples=samples), estimator=CHEAP)
    assert not results.events + pipeline.finish().events
