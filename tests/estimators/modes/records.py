"""Records with known modes, made in the frequency domain."""

from dataclasses import dataclass, replace

import numpy as np

from estimators import Setup
from estimators.modes.tracker import ModeTracker

ORDERS = {"displacement": 0, "velocity": 1, "acceleration": 2}


def setup_of(rate, sensors, floors=12):
    """`sensors` are (quantity, floor), with a direction if it is vertical."""
    keys = ("quantity", "floor", "direction")
    return Setup(
        sample_rate=rate,
        structure={"type": "outline", "heights": [3.5] * floors},
        sensors=[
            {"name": f"s{k}", **dict(zip(keys, sensor, strict=False))}
            for k, sensor in enumerate(sensors)
        ],
    )


@dataclass(frozen=True)
class Building:
    """Its modes have a shear beam's shapes, whatever their frequencies."""

    frequencies: tuple = (1.1, 3.4, 5.9)
    damping: float = 0.02
    rate: float = 25
    sensors: tuple = (("acceleration", 3), ("acceleration", 7), ("acceleration", 12))
    floors: int = 12
    noise: float = 0.02  # of each channel's std

    @property
    def setup(self):
        return setup_of(self.rate, self.sensors, self.floors)

    @property
    def shapes(self):
        """(sensors, modes)."""
        height = np.array([floor for _, floor in self.sensors]) / self.floors
        return np.sin(np.outer(height, np.arange(len(self.frequencies)) + 0.5) * np.pi)

    def scaled(self, factor):
        return replace(self, frequencies=tuple(factor * f for f in self.frequencies))

    def record(self, seconds, seed=0, load=None, ground=None):
        """`load` and `ground` give an amplitude spectrum from Hz. The load is white by default."""
        rng, count = np.random.default_rng(seed), round(seconds * self.rate)
        hertz = np.fft.rfftfreq(count, 1 / self.rate)[:, None]
        s, natural = 2j * np.pi * hertz, 2 * np.pi * np.array(self.frequencies)
        white = np.fft.rfft(rng.normal(size=(count, len(natural) + 1)), axis=0)
        shaking = white[:, :1] * (ground(hertz) if ground else 0)
        participation = 2 / np.pi / (np.arange(len(natural)) + 0.5)
        force = white[:, 1:] * (load(hertz) if load else 1) - shaking * participation
        modal = force / (s**2 + 2 * self.damping * natural * s + natural**2)
        orders = np.array([ORDERS[quantity] for quantity, _ in self.sensors])
        clean = np.fft.irfft(modal @ self.shapes.T * s**orders + shaking * (orders == 2), axis=0)
        return 1e-3 * (clean + self.noise * clean.std(axis=0) * rng.normal(size=clean.shape))


def feed(tracker, samples, block=10**9):
    """Every `Modes` that the samples bring."""
    published = []
    while len(samples):
        count = min(block, tracker.due)
        if modes := tracker.advance(samples[:count]):
            published.append(modes)
        samples = samples[count:]
    return published


def track(building, samples):
    return feed(ModeTracker(building.setup), samples)


def hump(centre, width):
    """The amplitude spectrum of a resonance, which is 1 at rest."""
    return lambda hertz: 1 / np.hypot(1 - (hertz / centre) ** 2, 2 * width * hertz / centre)
