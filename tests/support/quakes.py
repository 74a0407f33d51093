"""A small building in an earthquake, with its true motion."""

from functools import cache
from unittest.mock import patch

from estimators.simulation import Wind, earthquake, simulate
from service.building import Building
from service.packets import Packet
from service.pipeline import Pipeline, event_report
from tests.support.feeding import as_json

RATE, ONSET, SECONDS, EPOCH = 25, 70, 200, 1_767_225_600
NAMES = ["ground", "first", "third", "roof"]
CHEAP = {"method": "latent-force", "identify": False}
STRUCTURE = {
    "type": "shear",
    "masses": [2e5] * 4,
    "stiffnesses": [2e8, 1.8e8, 1.5e8, 1.2e8],
    "heights": [4] * 4,
    "damping": {"type": "modal", "ratio": 0.03},
}


def description(**changes):
    sensors = [
        {"name": name, "quantity": "acceleration", "floor": floor, "noise": 5e-5}
        for name, floor in zip(NAMES, (0, 1, 3, 4), strict=True)
    ]
    described = {"id": "shaken", "sample_rate": RATE, "structure": STRUCTURE, "sensors": sensors}
    described |= {"alarms": {"silence": None, "drift": None}}
    return described | {"events": {"system": "C1", "code": "moderate"}} | changes


def building(**changes):
    return Building(**description(**changes))


@cache
def record(peak=2.0):
    ground = earthquake(RATE, peak=peak, start=ONSET, duration=15, seed=2)
    return simulate(building().setup, SECONDS, Wind(speed=8), ground=ground, seed=1)


def packets(start=0, stop=SECONDS, size=250, samples=None, shift=0):
    """Of the seconds from `start` to `stop`, stamped `shift` seconds later."""
    samples = (record().samples if samples is None else samples)[: round(stop * RATE)]
    return [
        Packet(EPOCH + shift + i / RATE, dict(zip(NAMES, samples[i : i + size].T, strict=True)))
        for i in range(round(start * RATE), len(samples), size)
    ]


def true_drift_ratio():
    return abs(record().truth["drift"]).max(axis=0) / 4


def send(site, *span, **options):
    for packet in packets(*span, **options):
        site.post(as_json(packet)).raise_for_status()
    return site


def report_of(**changes):
    """Of a record with 10 s of lead-in."""
    pipeline = Pipeline(building(**{"estimator": CHEAP} | changes))
    for packet in packets(ONSET - 10, ONSET + 30):
        pipeline.push(packet)
    (row,) = pipeline.finish().events
    return row.report


triggered = cache(report_of)


def unanalysed():
    with patch.object(event_report, "analyse", side_effect=ValueError("no reason")):
        return report_of()
