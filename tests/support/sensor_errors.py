"""A five-storey building in wind, whose sensors and clocks the tests spoil."""

from functools import cache

import numpy as np

from estimators.simulation import Wind, simulate
from service.pipeline import Pipeline, Results
from tests.support.streams import RATE, building, field

STIFFNESS = 1.2e8
SENSORS = {f"a{floor}": ("acceleration", floor) for floor in (1, 3, 5)}
SENSORS["sway"] = ("displacement", 5)


def five(stiffness=STIFFNESS, sensors=SENSORS, **changes):
    """Its first mode is at 1.57 Hz."""
    structure = {"type": "shear", "masses": [1e5] * 5, "heights": [4] * 5}
    structure["stiffnesses"] = (np.ones(5) * stiffness).tolist()
    structure["damping"] = {"type": "modal", "ratio": 0.02}
    return building(sensors, structure=structure, alarms={"comfort": None}, **changes)


@cache
def record(seconds=240, stiffness=STIFFNESS, seed=1, noise=0.02):
    return simulate(five(stiffness).setup, seconds, Wind(speed=11), seed=seed, noise_share=noise)


def filtered(table, transfer):
    """Each column through a transfer function of s, from rest and without wrapping round."""
    count = 2 * len(table)
    s = 2j * np.pi * np.fft.rfftfreq(count, 1 / RATE)[:, None]
    return np.fft.irfft(np.fft.rfft(table, count, axis=0) * transfer(s), axis=0)[: len(table)]


def error(results, truth, name="base_shear"):
    """Relative, on the second half."""
    late = slice(len(truth[name]) // 2, -50)
    miss = field(results, name)[late] - truth[name][late]
    return np.linalg.norm(miss) / np.linalg.norm(truth[name][late])


def outside(results, truth):
    """The share of the second half's base shear that is outside its 95% band."""
    miss = abs(field(results, "base_shear") - truth["base_shear"])
    return np.mean((miss > 1.96 * field(results, "base_shear_std"))[len(miss) // 2 :])


def run_with_restarts(described, stream):
    """Saved and resumed after every packet."""
    pipeline, results = Pipeline(described), Results()
    for item in stream:
        results.extend(pipeline.push(item))
        state = pipeline.save().items()
        pipeline = Pipeline.resume(
            {name: np.frombuffer(a.tobytes(), a.dtype).reshape(a.shape) for name, a in state}
        )
    results.extend(pipeline.finish())
    return pipeline, results
