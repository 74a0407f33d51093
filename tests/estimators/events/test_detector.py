import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.earthquakes import RATE, described, frame, outline
from estimators.events import EventDetector
from estimators.simulation import Wind, simulate
from estimators.state import StateError
from tests.estimators.events.shaken import SENSED, detect, shaken, told

LAYOUTS = {"ground and floors": [0, 1, 2, 3], "floors": [1, 2, 3], "roof": [3]}


def layout(name):
    return told([SENSED[column] for column in LAYOUTS[name]]), LAYOUTS[name]


def still(seconds, noise=1e-4):
    return np.random.default_rng(0).normal(0, noise, (seconds * RATE, 4))


@pytest.mark.parametrize("name", LAYOUTS)
def test_an_earthquake_is_one_event_that_is_handed_over_within_a_minute(name):
    setup, columns = layout(name)
    samples = shaken(start=70, seconds=170).samples[:, columns] + 9.81
    detector = EventDetector(setup)
    assert not detector.advance(samples[: 70 * RATE])
    assert not detector.shaking
    assert not detector.advance(samples[70 * RATE : 75 * RATE])
    assert detector.shaking
    (event,) = detector.advance(samples[75 * RATE : 150 * RATE])
    assert 70 < event.start / RATE < 73
    assert 80 < event.end / RATE < 110
    assert event.start - event.first == 60 * RATE
    np.testing.assert_array_equal(event.samples, samples[event.first :][: len(event.samples)])
    assert not detector.advance(samples[150 * RATE :]) + detector.finish()


@given(st.lists(st.integers(0, 8500), max_size=6))
def test_blocks_and_restarts_change_nothing(cuts):
    samples = shaken(start=70, seconds=170).samples
    (whole,), detector, found = detect(told(), samples), EventDetector(told()), []
    for block in np.split(samples, sorted(cuts)):
        found += detector.advance(block)
        state, detector = detector.save(), EventDetector(told())
        detector.restore(dict(sorted(state.items())))
    (event,) = found
    assert (event.first, event.start, event.end) == (whole.first, whole.start, whole.end)
    np.testing.assert_array_equal(event.samples, whole.samples)


def test_saved_chunks_are_shared_and_few():
    detector = EventDetector(told())
    detector.advance(still(200))
    before = detector.save()
    detector.advance(still(1))
    after = detector.save()
    chunks = [name for name in after if name.startswith("chunk/")]
    assert 30 <= len(chunks) <= 32
    assert all(after[name] is before[name] for name in chunks)
    with pytest.raises(StateError, match="other sensors"):
        EventDetector(told([0, 9])).restore(after)


@pytest.mark.parametrize("name", LAYOUTS)
def test_knocks_spikes_steps_and_noise_are_not_events(name):
    setup, columns = layout(name)
    samples, time = still(120), np.arange(RATE) / RATE
    for column in range(4):
        knock = 3 * np.sin(60 * time) * np.exp(-8 * time)
        samples[(10 + 20 * column) * RATE :][:RATE, column] += knock
    samples[[0, 95 * RATE]] = 50
    samples[100 * RATE : 101 * RATE] = np.nan
    if name != "roof":
        samples[110 * RATE :, columns[0]] += 0.3
    assert not detect(setup, samples[:, columns])
    assert not detect(setup, still(120, noise=0.02)[:, columns])


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_rising_storm_is_not_an_event(name):
    setup, columns = layout(name)
    true = described(frame(1), SENSED, RATE)
    record = simulate(true, 240, Wind(speed=60), strength=lambda t: np.clip(t / 120, 0.15, 1))
    assert abs(record.samples[:, -1]).max() > 0.2
    assert not detect(setup, record.samples[:, columns] + still(240)[:, columns])


def test_the_floors_stand_in_for_a_dead_ground_sensor():
    assert len(detect(told(), shaken().samples * [np.nan, 1, 1, 1])) == 1


def test_a_record_may_begin_in_the_shaking_and_a_gap_closes_it():
    detector = EventDetector(told())
    assert not detector.advance(shaken().samples[13 * RATE : 18 * RATE])
    (event,) = detector.skip(1000)
    assert (event.first, event.closed_by, detector.shaking) == (0, "gap", False)
    detector.advance(shaken().samples[: 30 * RATE])
    assert detector.finish()[0].first == 5 * RATE + 1000


def test_shaking_that_never_ends_is_one_bounded_event():
    samples = still(700)
    samples[10 * RATE :] += 0.1 * np.sin(np.arange(690 * RATE) / 3)[:, None]
    (event,) = detect(told(), samples)
    assert (event.closed_by, event.end - event.start) == (
        "duration",
        pytest.approx(300 * RATE, abs=9),
    )


def test_each_triggered_record_of_a_real_building_is_one_event(shared):
    detector, counts = EventDetector(outline([2.7] * 6, [0, 6], 100)), []
    for moved in np.load(shared / "data/san-bernardino/odd-events.npz").values():
        found = detector.advance(np.diff(moved[:, [0, 2]], 2, axis=0) * 100**2)
        counts.append(len(found + detector.skip(360_000)))
    assert counts == [1] * 11
