import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from estimators.events import STATES, EventSettings
from estimators.events.damage import assess

LIMITS = EventSettings(system="C1", code="moderate").limits(6)


@pytest.mark.parametrize(
    ("system", "code", "floors", "name", "average"),
    [
        ("c1", "moderate", 6, "C1M", (0.0033, 0.0058, 0.0156, 0.04)),
        ("S1", "high", 8, "S1H", (0.003, 0.006, 0.015, 0.04)),
        ("S1L", "pre", 8, "S1L", (0.0048, 0.0076, 0.0162, 0.04)),
        ("URM", "low", 3, "URMM", (0.002, 0.004, 0.01, 0.0233)),
        ("W1", "high", 5, "W1,", (0.004, 0.012, 0.04, 0.1)),
    ],
)
def test_thresholds_are_the_published_ones(system, code, floors, name, average):
    limits = EventSettings(system=system, code=code).limits(floors)
    assert limits.average == pytest.approx(average, abs=1e-4)
    assert name in limits.source


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"system": "C9", "code": "low"}, "not a Hazus building type"),
        ({"system": "W1H", "code": "low"}, "no type W1H"),
        ({"system": "URM", "code": "high"}, "only at the code levels"),
        ({"system": "C1"}, "system and code together"),
        ({"drift_limits": [0.5, 1, 2, 5]}, "1% is 0.01"),
        ({"drift_limits": [0.01]}, "four drift ratios"),
        ({"drift_limits": {"slight": 0.01}}, "exactly the keys"),
        ({"drift_limits": [0.01, 0.02, 0.03, 0.04], "code": "low"}, "not both"),
    ],
)
def test_bad_settings_name_their_cause(settings, message):
    with pytest.raises(ValidationError, match=message):
        EventSettings(**settings)


def test_a_drift_at_a_threshold_has_even_odds_of_passing_it():
    damage = assess(np.array([0.001, 0.0087]), np.zeros(2), 0.001, LIMITS)
    assert damage.probabilities["none"] + damage.probabilities["slight"] == pytest.approx(0.5)
    assert (damage.severity, damage.inspect_first) == (pytest.approx(2), (2, 1))


def test_even_drift_is_judged_by_its_average():
    assert assess(np.full(6, 0.007), np.zeros(6), 0.003, LIMITS).state == "slight"
    assert assess(np.full(6, 0.007), np.zeros(6), 0.007, LIMITS).state == "moderate"


@given(st.floats(0, 0.3), st.floats(0, 1))
def test_states_are_exhaustive_and_severity_sorts(drift, doubt):
    def judged(ratio, limits=LIMITS):
        return assess(np.array([ratio]), np.array([ratio * doubt]), ratio / 2, limits)

    damage = judged(drift)
    assert sum(damage.probabilities.values()) == pytest.approx(1)
    assert min(damage.probabilities.values()) >= 0
    assert damage.state == STATES[int(damage.severity)]
    assert judged(drift + 0.001).severity > damage.severity
    assert judged(drift, None).state is None
    assert "safe" not in damage.advice.lower()
