import numpy as np
import pytest

from estimators import Parameters
from service.pipeline.stiffness import StiffnessWatch


def row(stiffness=(1, 1, 1), std=0.003, frequency=1.0, frequency_std=0.001):
    ones = np.ones(3)
    return Parameters(
        sample=1,
        frequency=frequency * np.array([1, 3, 5]),
        frequency_std=frequency_std * np.array([1, 3, 5]),
        damping_ratio=0.02 * ones,
        damping_ratio_std=0.002 * ones,
        stiffness=np.array(stiffness, dtype=float),
        stiffness_std=std * ones,
    )


@pytest.fixture
def watch():
    learned = StiffnessWatch()
    for _ in range(4):
        assert learned.baseline is None
        learned.update(row())
    assert learned.baseline["stiffness"] == pytest.approx([1, 1, 1])
    return learned


def test_a_loss_is_raised_once_and_clears_at_half_the_limit(watch):
    (raised,) = watch.update(row([1, 0.9, 1]))
    assert (raised.raised, raised.storey, raised.loss) == (True, 2, pytest.approx(0.1))
    assert watch.update(row([1, 0.97, 1])) == []
    (cleared,) = watch.update(row([1, 0.99, 1]))
    assert (cleared.raised, cleared.storey) == (False, 2)


@pytest.mark.parametrize("found", [row([1, 0.97, 1]), row([1, 0.9, 1], std=0.03), row([1, 1.2, 1])])
def test_a_small_loss_an_uncertain_one_and_a_gain_raise_nothing(watch, found):
    assert watch.update(found) == []


def test_a_vague_row_does_not_clear_an_alarm(watch):
    watch.update(row([1, 0.9, 1]))
    assert watch.update(row(std=0.15)) == []


def test_a_loss_that_no_storey_shows_is_raised_on_one_mode(watch):
    (raised,) = watch.update(row(std=0.2, frequency=0.95))
    assert (raised.storey, raised.mode) == (None, 1)


def test_a_slow_decline_does_not_drag_the_baseline_along(watch):
    changes = [c for k in np.linspace(1, 0.9, 500) for c in watch.update(row([k, 1, 1]))]
    assert [(change.storey, round(change.loss, 2)) for change in changes] == [(1, 0.04)]


def test_vague_or_disagreeing_rows_make_no_baseline():
    watch = StiffnessWatch()
    for k in (1, 1.2, 1, 1.2, 1, 1.2):
        watch.update(row([k, 1, 1]))
    assert watch.baseline is None
    watch.reset()
    for _ in range(9):
        watch.update(row(frequency_std=0.1))
    assert watch.baseline is None


def test_a_reset_takes_the_present_state_as_sound(watch):
    watch.update(row([1, 0.9, 1]))
    watch.reset()
    assert [watch.update(row([1, 0.9, 1])) for _ in range(6)] == [[]] * 6
    assert watch.baseline["stiffness"] == pytest.approx([1, 0.9, 1])


def test_a_restored_watch_goes_on(watch):
    again = StiffnessWatch()
    again.restore(watch.save())
    assert [change.storey for change in again.update(row([0.9, 1, 1]))] == [1]
