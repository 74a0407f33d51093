"""Small buildings, their records, and ways to put them through the pipeline's stages."""

from functools import cache

import numpy as np

from estimators.simulation import Wind, simulate
from service.building import Building
from service.packets import Packet
from service.pipeline import Pipeline, Results
from service.pipeline.clean import Cleaner

RATE = 50
EPOCH = 1_700_000_400.0  # a multiple of 600
SENSORS = {
    "a1": ("acceleration", 1),
    "a2": ("acceleration", 2),
    "a3": ("acceleration", 3),
    "d1": ("drift", 1),
    "x3": ("displacement", 3),
}
NAMES = list(SENSORS)


def description(sensors=SENSORS, **changes):
    """Three storeys, with a first mode at 1.23 Hz."""
    return {
        "id": "three",
        "sample_rate": RATE,
        "structure": {
            "type": "shear",
            "masses": [1e5] * 3,
            "stiffnesses": [3e7] * 3,
            "heights": [4] * 3,
            "damping": {"type": "modal", "ratio": 0.02},
        },
        "sensors": [
            {"name": name, "quantity": quantity, "floor": floor}
            for name, (quantity, floor) in sensors.items()
        ],
    } | changes


def building(sensors=SENSORS, **changes):
    return Building.model_validate(description(sensors, **changes))


@cache
def _in_wind(seconds, rate):
    return simulate(building(sample_rate=rate).setup, seconds, Wind(speed=15), seed=3).samples


def in_wind(seconds=60, rate=RATE):
    """(samples, sensors) of the usual building."""
    return _in_wind(seconds, rate).copy()


def packet(start, table, names=NAMES):
    return Packet(start, dict(zip(names, table.T, strict=True)))


def packets(table, size, names=NAMES, start=EPOCH, rate=RATE):
    firsts = range(0, len(table), size)
    return [packet(start + first / rate, table[first : first + size], names) for first in firsts]


def feed(pipeline, stream):
    results = Results()
    for item in stream:
        results.extend(pipeline.push(item))
    return results


def run(described, table, size=250):
    """The pipeline after a whole record, and all its results."""
    pipeline = Pipeline(described)
    stream = packets(table, size, list(described.columns), rate=described.sample_rate)
    results = feed(pipeline, stream)
    results.extend(pipeline.finish())
    return pipeline, results


def field(results, name):
    return np.concatenate([block.fields()[name] for block in results.blocks])


def raised(results, kind):
    return [alarm for alarm in results.alarms if alarm.raised and alarm.kind == kind]


def clean(table, described=None, keeps_offsets=True, resolution=None):
    """The cleaned samples, and each sensor's report by name."""
    described = described or building()
    cleaner, parts = Cleaner(described, keeps_offsets=keeps_offsets), []
    if resolution is not None:
        cleaner.note_resolution(resolution)
    done = 0
    while done < len(table):
        left = cleaner.round_left
        parts.append(cleaner.clean(np.ascontiguousarray(table[done : done + left]))[0])
        done += len(parts[-1])
        if len(parts[-1]) == left:
            cleaner.end_round(described.dynamics.frequencies[0])
    return np.concatenate(parts), dict(zip(described.columns, cleaner.report(), strict=True))


def relative_error(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)
