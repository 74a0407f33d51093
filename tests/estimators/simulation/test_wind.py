import numpy as np
import pytest
import scipy.integrate
import scipy.signal

from estimators.simulation import Shedding, Wind
from estimators.simulation.wind import WindLoads

HEIGHTS = np.full(4, 10.0)
SPEEDS = 20 * (np.cumsum(HEIGHTS) / 10) ** 0.22
MEAN_LOADS = 0.5 * 1.23 * 1.3 * 24 * HEIGHTS * SPEEDS**2


def draw(wind, rate, seconds, strength=1.0, seed=1):
    source = WindLoads(wind, HEIGHTS, rate, np.random.default_rng(seed))
    return source.draw(np.full(round(rate * seconds), strength))


def gusts(wind, rate, seconds):
    return (draw(wind, rate, seconds) / MEAN_LOADS - 1) * SPEEDS / 2


def band_means(frequencies, values, edges):
    bands = np.digitize(frequencies, edges)
    return np.array([values[bands == band].mean() for band in range(1, len(edges))])


def davenport(f):
    x = 1200 * f / 20
    return 4 * 0.01 * 20**2 * x**2 / (f * (1 + x**2) ** (4 / 3))


def kaimal(f):
    n = f * 40 / SPEEDS[-1]
    return 0.01 * 20**2 * 200 * n / (f * (1 + 50 * n) ** (5 / 3))


def von_karman(f):
    n = f * 100 * np.sqrt(40 / 30) / SPEEDS[-1]
    return 6 * 0.01 * 20**2 * 4 * n / (f * (1 + 70.8 * n**2) ** (5 / 6))


@pytest.mark.parametrize(
    ("name", "target"), [("davenport", davenport), ("kaimal", kaimal), ("von-karman", von_karman)]
)
def test_gusts_have_the_target_spectrum_over_three_decades(name, target):
    roof = gusts(Wind(spectrum=name), 10, 100_000)[:, -1]
    f, power = (values[1:] for values in scipy.signal.welch(roof, 10, nperseg=2**14))
    ratios = band_means(f, power / target(f), np.geomspace(0.004, 4.9, 9))
    assert ratios == pytest.approx(1, abs=0.08)
    assert ratios[3:] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("floor", [1, 3])
def test_coherence_decays_with_frequency_and_distance(floor):
    speed = gusts(Wind(), 10, 50_000)
    f, cross = scipy.signal.csd(speed[:, 0], speed[:, floor], 10, nperseg=2**12)
    power = scipy.signal.welch(speed[:, [0, floor]], 10, nperseg=2**12, axis=0)[1]
    found = cross.real / np.sqrt(power.prod(axis=1))
    target = np.exp(-10 * f * 10 * floor / SPEEDS[[0, floor]].mean())
    assert band_means(f, found - target, np.geomspace(0.005, 4, 9)) == pytest.approx(0, abs=0.03)


def test_mean_loads_follow_the_power_law():
    assert draw(Wind(), 2, 50_000).mean(axis=0) == pytest.approx(MEAN_LOADS, rel=0.01)


def test_gusts_are_at_full_strength_from_the_first_sample():
    first = [draw(Wind(), 10, 0.1, seed=seed)[0, 0] for seed in range(200)]
    variance = scipy.integrate.quad(davenport, 0, 5, points=[0.01, 0.1])[0]
    assert np.std(first) == pytest.approx(2 * MEAN_LOADS[0] * variance**0.5 / 20, rel=0.15)


def test_the_square_of_the_gust_skews_the_load():
    load = draw(Wind(quadratic=True), 2, 50_000)[:, 0]
    assert np.mean((load - load.mean()) ** 3) / load.std() ** 3 > 0.4


@pytest.mark.parametrize("strength", [1, 0.5])
def test_shedding_has_no_mean_and_follows_the_wind_speed(strength):
    wind = Wind(across=True, drag=0, shedding=Shedding(bandwidth=0.03))
    roof = draw(wind, 2, 50_000, strength)[:, -1]
    f, power = scipy.signal.welch(roof, 2, nperseg=2048)
    assert f[power.argmax()] == pytest.approx(0.11 * strength * SPEEDS[-1] / 24, rel=0.03)
    assert roof.std() == pytest.approx(0.3 / 1.3 * MEAN_LOADS[-1] * strength**2, rel=0.08)
    assert abs(roof.mean()) < 0.02 * roof.std()


def test_shedding_faster_than_the_samples_is_refused():
    with pytest.raises(ValueError, match="too fast for a sample rate"):
        draw(Wind(shedding=Shedding(frequency=3)), 5, 1)
