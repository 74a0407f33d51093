"""The first mode from records that are mostly earthquakes."""

import numpy as np
import pytest
from scipy import signal

from estimators.modes.tracker import ModeTracker
from tests.estimators.modes.records import feed, setup_of


def lowest(rate, floors, samples):
    setup = setup_of(rate, [("acceleration", floor) for floor in floors], max(floors))
    return feed(ModeTracker(setup), samples)[-1].modes[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_well_damped_mode_is_found_in_one_short_earthquake(seed):
    rng, time = np.random.default_rng(seed), np.arange(6000) / 100
    ground = signal.lfilter(*signal.butter(2, 0.1), rng.normal(size=6000))
    ground *= 0.02 + np.exp(-(((time - 15) / 4) ** 2))
    s, natural = 2j * np.pi * np.fft.rfftfreq(6000, 0.01), 2 * np.pi * 4.4
    gain = 1 - 1.3 * s**2 / (s**2 + 0.24 * natural * s + natural**2)
    samples = np.column_stack([ground, np.fft.irfft(gain * np.fft.rfft(ground))])
    mode = lowest(100, (0, 6), samples + 1e-3 * rng.normal(size=samples.shape))
    assert mode.frequency == pytest.approx(4.4, rel=0.01)
    assert abs(mode.frequency - 4.4) < 3 * mode.frequency_std


def test_the_shake_table_lists_its_first_mode(shared):
    folder = shared / "data" / "shake-table"
    paths = [next(folder.glob(f"*_{name}.csv")) for name in ("ground", "1st", "3rd")]
    columns = [np.loadtxt(p, delimiter=",", skiprows=8, usecols=5, encoding="utf-8") for p in paths]
    mode = lowest(120, (0, 1, 3), np.column_stack(columns))
    assert abs(mode.frequency - 3.69) < 2 * mode.frequency_std < 0.2


def test_san_bernardino_lists_its_first_mode_after_every_earthquake(shared):
    tracker = ModeTracker(setup_of(100, [("acceleration", 0), ("acceleration", 6)], 6))
    for event in np.load(shared / "data" / "san-bernardino" / "odd-events.npz").values():
        feed(tracker, np.diff(event, 2, axis=0)[:, [0, 2]] * 100**2)
        assert tracker.modes.modes[0].frequency == pytest.approx(4.47, rel=0.06)
        tracker.skip(354_000)
