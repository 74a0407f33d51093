import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.report.summaries import Envelope, Peaks

SIZES = st.lists(st.integers(1, 400), min_size=1, max_size=12)


def fed(summary, sizes, seed):
    rng, count = np.random.default_rng(seed), sum(sizes)
    time = 1.7e9 + np.arange(count) / 50 + 100 * (np.arange(count) > 700)
    values, std = rng.normal(size=(count, 3)), rng.random((count, 3))
    for block in np.split(np.arange(count), np.cumsum(sizes)[:-1]):
        summary.add(time[block], values[block], std[block])
    return time, values, std


@given(SIZES, st.integers(0, 99))
def test_an_envelope_is_few_real_samples_in_order_and_holds_every_peak(sizes, seed):
    envelope = Envelope(3, 1 / 50, most_spans=20)
    time, values, std = fed(envelope, sizes, seed)
    for signal, (times, kept, stds) in enumerate(envelope.points().transpose(1, 0, 2)):
        rows = np.searchsorted(time, times)
        assert len(rows) <= 42
        assert (np.diff(rows) >= 0).all()
        assert (kept == values[rows, signal]).all()
        assert (stds >= std[rows, signal]).all()
        near = abs(time[:, None] - times) <= max(np.ptp(time) / 10, 0.05)
        assert (np.where(near, kept, -np.inf).max(axis=1) >= values[:, signal]).all()
        assert (np.where(near, kept, np.inf).min(axis=1) <= values[:, signal]).all()


def test_an_envelope_does_not_grow_with_the_record():
    envelope = Envelope(3, 1 / 50, most_spans=20)
    fed(envelope, [50] * 2000, 0)
    assert len(pickle.dumps(envelope)) < 12_000


@given(SIZES, st.integers(0, 99))
def test_peaks_keep_their_sign_time_and_uncertainty(sizes, seed):
    peaks = Peaks(3, settling=0)
    time, values, std = fed(peaks, sizes, seed)
    rows, found = abs(values).argmax(axis=0), peaks.measures()
    assert (found["peak"] == values[rows, range(3)]).all()
    assert (found["peak_std"] == std[rows, range(3)]).all()
    assert (found["peak_time"] == time[rows]).all()
    assert (found["low"] == values.min(axis=0)).all()
    assert found["mean"] == pytest.approx(values.mean(axis=0))


def test_a_wild_value_is_no_peak_while_the_filter_settles():
    values, std = np.ones((100, 3)), np.full((100, 3), 0.1)
    values[2, 0], std[2, 0] = 50, 40  # wild
    values[2, 1], std[2, 1] = 50, 10  # early, but beyond doubt
    values[50, 2], std[50, 2] = 50, 40  # uncertain, but no transient
    peaks = Peaks(3, settling=1)
    for start in (0, 100):
        for rows in np.split(np.arange(100), 50):
            peaks.add(start + rows / 10, values[rows], std[rows])
    assert peaks.measures()["peak"].tolist() == [1, 50, 50]
