import json

import numpy as np
import pytest
import scipy.signal

from benchmarks.earthquakes import RATE, described, frame, outline, report, spline
from estimators.events import EventSettings, analyse, motion
from estimators.events.response_spectrum import response_spectrum
from estimators.geometry import corners
from estimators.simulation import Wind, Yielding, earthquake, simulate
from estimators.spec import Setup
from tests.estimators.events.shaken import SENSED, detect, error, peak_drifts, shaken, told

WEAK = Yielding(strength=0.2, weak_storey=5, weakness=0.3)


def inside(event, true):
    return abs(event.peak_drift_ratio - true) < 1.96 * event.peak_drift_ratio_std


@pytest.mark.parametrize("learned", [False, True])
def test_an_elastic_event_is_known_closely(learned):
    record, true = shaken(), described(frame(1), SENSED, RATE)
    (shaking,) = detect(told(), record.samples)
    setup = true if learned else told()
    event = analyse(setup, shaking, setup.dynamics, learned, origin=1000)
    assert error(event.peak_drift_ratio, peak_drifts(record)) < 0.04
    assert inside(event, peak_drifts(record)).all()
    assert np.median(event.peak_drift_ratio_std / event.peak_drift_ratio) < 0.1
    assert error(event.peak_acceleration, abs(record.truth["acceleration"]).max(axis=0)) < 0.03
    assert event.frequency_during == pytest.approx(true.dynamics.frequencies[0], rel=0.01)
    assert event.peak_ground_acceleration == pytest.approx(0.5, rel=0.01)
    assert abs(event.history_roof).max() == event.peak_displacement[-1]
    assert 1010 < event.start < 1012
    assert np.isnan(event.residual_drift_ratio).all()
    if learned:
        shear = abs(record.truth["acceleration"].sum(axis=1)).max() * 4e5
        assert event.peak_base_shear == pytest.approx(shear, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_weak_storey_between_sensors_is_inside_its_band(seed):
    record = shaken(4.0, WEAK, seed=seed)
    true, event = peak_drifts(record), report(told(), record.samples)
    by_hand = abs(np.diff(spline(told(), record.samples), prepend=0)).max(axis=0) / 3.5
    assert true[4] > 1.3 * by_hand[4]
    assert inside(event, true)[4]
    assert error(event.peak_drift_ratio, true) < error(by_hand, true) / 2
    assert event.inspect_first[0] == 5
    assert event.frequency_lowest < event.frequency_after


def test_a_drift_gauge_gives_its_storey_a_residual():
    sensors = [*told().model_dump()["sensors"], {"name": "d", "quantity": "drift", "floor": 5}]
    setup = Setup(sample_rate=RATE, structure=told().structure, sensors=sensors)
    record = shaken(4.0, WEAK)
    drift = record.truth["drift"][:, 4]
    event = report(setup, np.column_stack([record.samples, drift + 0.02]))
    assert event.residual_drift_ratio[4] == pytest.approx(drift[-1] / 3.5, rel=0.03)
    assert event.peak_drift_ratio[4] == pytest.approx(abs(drift).max() / 3.5, rel=0.02)
    assert np.isnan(np.delete(event.residual_drift_ratio, 4)).all()


def test_without_a_ground_sensor_the_bands_are_wide_and_say_why():
    event = report(told(SENSED[1:]), shaken().samples[:, 1:])
    assert inside(event, peak_drifts(shaken())).all()
    assert error(event.peak_drift_ratio, peak_drifts(shaken())) < 0.25
    assert event.peak_ground_acceleration is None
    assert any("ground's motion was not measured" in note for note in event.notes)


def spatial(places):
    sensors = [
        {"name": str(i), "quantity": "acceleration", "floor": f, "direction": way, "position": at}
        for i, (f, way, at) in enumerate(places)
    ]
    structure = {"type": "outline", "heights": [3.5] * 6, "plan": [36, 24]}
    return Setup(sample_rate=RATE, structure=structure, sensors=sensors)


def test_a_spatial_building_is_judged_at_its_worst_corner():
    three = [("x", [0, 11]), ("y", [-17, 0]), ("y", [17, 0])]
    places = [(0, "x", None), (0, "y", None)] + [(f, *at) for f in (2, 6) for at in three]
    ground = earthquake(RATE, start=3, duration=15, direction=30, seed=2)
    record = simulate(spatial(places), 30, None, ground=ground, seed=2, noise_share=0.002)
    event, drift = report(spatial(places), record.samples), record.truth["drift"] / 3.5
    at_corners = [drift[..., :2] + drift[..., 2:] * [-y, x] for x, y in corners([36, 24])]
    assert error(event.peak_corner_drift_ratio, np.max(np.abs(at_corners), axis=(0, 1, 3))) < 0.1
    assert inside(event, abs(drift).max(axis=0)).mean() > 0.85
    assert event.spectrum_acceleration.shape[1] == 2

    along_x = [i for i, (_, way, _) in enumerate(places) if way == "x"]
    event = report(spatial([places[i] for i in along_x]), record.samples[:, along_x])
    assert np.isnan(event.peak_drift_ratio[:, 1:]).all()
    assert error(event.peak_drift_ratio[:, 0], abs(drift[..., 0]).max(axis=0)) < 0.25


def test_offsets_spikes_and_a_dead_channel_leave_the_rest_right():
    samples = shaken().samples + np.array([9.81, -0.3, 0, 2])
    samples[[700, 2000], [0, 3]], samples[:, 2] = 40, 0.1
    event = report(told(), samples)
    assert error(event.peak_drift_ratio, peak_drifts(shaken())) < 0.1
    assert "'a2' is left out" in event.notes[0]


def test_clipping_is_noted():
    event = report(told(), np.clip(shaken().samples, -0.55, 0.55))
    assert any("'a3' seems to have clipped" in note for note in event.notes)


MODAL = {"type": "modal", "heights": [3.5] * 9, "masses": [4e5] * 9, "frequencies": [1.0]}
MODAL |= {"damping_ratios": [0.02], "mode_shapes": [list(range(1, 10))]}
ODD = {
    "one mode": (described(MODAL, SENSED, RATE), lambda x: x, True),
    "one storey": (outline([3.5], [0, 1], RATE), lambda x: x[:, [0, 3]], True),
    "one sensor": (told([9]), lambda x: x[:, 3:], True),
    "two seconds": (told(), lambda x: x[700:800], True),
    "twenty samples": (told(), lambda x: x[700:720], True),
    "reversed sensor": (told(), lambda x: x * [1, 1, -1, 1], True),
    "a rigid building": (told(), lambda x: x[:, [0, 0, 0, 0]], True),
    "three samples": (told(), lambda x: x[700:703], False),
    "only the ground": (told(), lambda x: x * [1, np.nan, 0, np.inf], False),
    "nothing": (told(), lambda x: x * np.nan, False),
}


@pytest.mark.parametrize("name", ODD)
def test_odd_data_gives_a_report_or_says_that_it_cannot(name):
    setup, spoil, known = ODD[name]
    limits = EventSettings(system="C1", code="low").limits(setup.structure.floors)
    event = analyse(setup, spoil(shaken().samples[:2000]), limits=limits)
    plain = json.loads(json.dumps(event.as_dict(), allow_nan=False))
    assert (None not in plain["peak_drift_ratio"] + plain["peak_drift_ratio_std"]) == known
    assert (plain["damage_state"] is not None) == known


def test_the_response_spectrum_is_that_of_damped_oscillators():
    ground = scipy.signal.resample(np.pad(earthquake(25, duration=8), (0, 125)), 5200)
    periods, found = response_spectrum(ground[::4, None], 100)
    for period, peak in zip(periods[10::10], found[10::10, 0], strict=True):
        w = 2 * np.pi / period
        moved = scipy.signal.lsim(([w**2], [1, 0.1 * w, w**2]), ground, np.arange(5200) / 400)[1]
        assert peak == pytest.approx(abs(moved).max(), rel=0.03)


@pytest.mark.slow
def test_imperial_county_shows_the_storey_that_failed(shared):
    samples = np.loadtxt(
        shared / "data/imperial-county/acceleration.csv", delimiter=",", skiprows=1
    )
    setup = outline([5.0] + [4.1] * 5, [0, 1, 3, 6], 100)
    limits = EventSettings(system="C1", code="moderate").limits(6)
    event = analyse(setup, detect(setup, samples[:, 1:])[0], limits=limits)
    assert event.peak_displacement[[0, -1]] == pytest.approx([0.089, 0.236], rel=0.04)
    assert event.frequency_lowest == pytest.approx(0.62, rel=0.15)
    assert (event.damage_state, event.inspect_first[0]) == ("moderate", 1)


@pytest.mark.parametrize(("yielding", "peak", "fitted"), [(None, 1.5, False), (WEAK, 4.0, True)])
def test_yielding_is_not_looked_for_in_what_the_wind_explains(yielding, peak, fitted, monkeypatch):
    setup, calls = described(frame(1), SENSED, RATE), []
    ground = earthquake(RATE, peak=peak, start=20, duration=15, seed=2)
    record = simulate(setup, 70, Wind(speed=45), ground=ground, yielding=yielding, seed=1)
    (shaking,) = detect(setup, record.samples)
    fit = motion.fit_chain
    monkeypatch.setattr(motion, "fit_chain", lambda *given: calls.append(given) or fit(*given))
    event = analyse(setup, shaking)
    assert bool(calls) == fitted
    if not fitted:
        monkeypatch.setattr(motion, "_GUST_FACTOR", 0)
        assert error(event.peak_drift_ratio, analyse(setup, shaking).peak_drift_ratio) < 0.03
        assert calls
