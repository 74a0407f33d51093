"""Records of a few minutes every few hours."""

import numpy as np
import pytest

from service.building import Building
from service.packets import Packet
from service.pipeline import Pipeline
from service.pipeline.schedule import Schedule
from tests.support import streams
from tests.support.streams import EPOCH, NAMES, RATE

PERIOD, ROWS = 7200, 500


def run(slots, length, **stream):
    """The silence alarms' slots, with ticks as a worker makes them, and the last status."""
    alarms = {"drift": None, "comfort": None}
    pipeline = Pipeline(Building(**streams.description(alarms=alarms) | {"stream": stream}))
    wind, rng, raised = streams.in_wind(90), np.random.default_rng(1), []

    def note(results, now):
        found = [a for a in results.alarms if a.raised and a.fault == "silent"]
        raised.extend(round((now - EPOCH) / PERIOD, 1) for _ in found)

    for slot in slots:
        start = EPOCH + slot * PERIOD + rng.uniform(0, 20)
        for first in range(0, ROWS, length):
            arrived = start + (first + length) / RATE
            while (due := pipeline.deadline) is not None and due <= arrived:
                note(pipeline.tick(due), due)
            channels = dict(zip(NAMES, wind[first : first + length].T, strict=True))
            note(pipeline.push(Packet(start + first / RATE, channels), arrived), arrived)
        pipeline = Pipeline.resume(pipeline.save())
    pipeline.release()
    return raised, pipeline.status()["stream"]


@pytest.mark.parametrize("length", [100, ROWS])
def test_a_stated_schedule_alarms_only_for_the_missed_record(length):
    raised, stream = run([0, 1, 2, 3, 5, 6, 7], length, schedule=PERIOD)
    assert raised == [4.1]
    assert (stream["warnings"], stream["late_samples"], stream["clock_steps"]) == ([], 0, 0)


@pytest.mark.parametrize("length", [100, ROWS])
def test_a_schedule_is_learned_from_three_records_and_outlasts_a_missed_one(length):
    raised, stream = run([0, 1, 2, 3, 5, 6, 7], length)
    assert raised == [0, 1, 4.1]
    assert stream["warnings"] == []
    assert stream["schedule"] == pytest.approx(PERIOD, abs=20)


@pytest.mark.parametrize(
    "spans",
    [
        [(day * 86400, day * 86400 + 80000) for day in range(6)],  # off every night
        [(start, start + 60) for start in (0, 5000, 6000, 30000, 90000)],  # triggered
        [(0, 300), (7200, 7500), (14400, 14700), (21600, 30000)],  # then left on
    ],
)
def test_outages_triggers_and_streams_are_no_schedule(spans):
    schedule = Schedule()
    for span in spans:
        schedule.note(*span)
    assert schedule.period is None
