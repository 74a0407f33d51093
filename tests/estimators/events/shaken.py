"""Small buildings in simulated earthquakes."""

from functools import cache

import numpy as np

from benchmarks.earthquakes import RATE, described, frame, outline
from estimators.events import EventDetector
from estimators.simulation import earthquake, simulate

SENSED = (0, 3, 6, 9)


def told(floors=SENSED):
    return outline([3.5] * 9, floors, RATE)


@cache
def shaken(peak=0.5, yielding=None, start=10, seconds=70, seed=1):
    """A nine-storey frame, with an accelerometer on each of SENSED."""
    ground = earthquake(RATE, peak=peak, start=start, duration=20, seed=seed)
    true = described(frame(seed), SENSED, RATE)
    return simulate(
        true, seconds, None, ground=ground, yielding=yielding, seed=seed, noise_share=0.002
    )


def detect(setup, samples):
    detector = EventDetector(setup)
    return detector.advance(samples) + detector.finish()


def peak_drifts(record):
    return abs(record.truth["drift"]).max(axis=0) / 3.5


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)
