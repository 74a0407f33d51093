"""Event reports beside double integration with a spline: python -m benchmarks.earthquakes [DATA]

DATA is the folder of measured records, ../shared/data by default. Without it, only the simulated
buildings are run.
"""

import argparse
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from estimators.arrays import Array
from estimators.events import Event, EventDetector, analyse
from estimators.simulation import Yielding, earthquake, simulate
from estimators.spec import Setup
from service.records.accelerograms import parse

FLOORS, SENSED, RATE, SEEDS = 9, (0, 3, 6, 9), 50, range(1, 7)
# The peak ground acceleration in m/s², and how the storeys yield.
SHAKING = {
    "elastic": (0.5, None),
    "yielding": (4.0, Yielding(strength=0.2)),
    "storey 5 is 30% weaker": (4.0, Yielding(strength=0.2, weak_storey=5, weakness=0.3)),
}


def described(structure: dict[str, Any], floors: Sequence[int], rate: float) -> Setup:
    sensors = [
        {"name": f"a{i}", "quantity": "acceleration", "floor": f} for i, f in enumerate(floors)
    ]
    return Setup.model_validate({"sample_rate": rate, "structure": structure, "sensors": sensors})


def outline(heights: list[float], floors: Sequence[int], rate: float) -> Setup:
    return described({"type": "outline", "heights": heights}, floors, rate)


def report(setup: Setup, samples: Array) -> Event:
    detector = EventDetector(setup)
    (shaking,) = detector.advance(samples) + detector.finish()
    return analyse(setup, shaking)


def spline(setup: Setup, samples: Array) -> Array:
    """(samples, floors): integrate twice above 0.1 Hz, and pass a spline through the floors."""
    at = np.array([sensor.floor for sensor in setup.sensors])
    means = np.column_stack([samples[:, at == floor].mean(axis=1) for floor in np.unique(at)])
    count = len(samples) + round(120 * setup.sample_rate)
    omega = 2 * np.pi * np.fft.rfftfreq(count, 1 / setup.sample_rate)[:, None]
    relative = np.fft.rfft(means - means[:, :1], count, axis=0)
    moved = np.fft.irfft(-relative * omega**2 / (omega**4 + (0.2 * np.pi) ** 4), count, axis=0)
    levels = np.r_[0, setup.dynamics.levels]
    return np.asarray(CubicSpline(levels[np.unique(at)], moved[: len(samples)], axis=1)(levels[1:]))


def frame(seed: int) -> dict[str, Any]:
    scatter = np.random.default_rng(seed).uniform(0.9, 1.1, FLOORS)
    return {
        "type": "shear",
        "heights": [3.5] * FLOORS,
        "masses": [4e5] * FLOORS,
        "stiffnesses": (7e8 * np.linspace(1, 0.55, FLOORS) * scatter).tolist(),
        "damping": {"type": "modal", "ratio": 0.03},
    }


def simulated() -> Iterator[str]:
    yield "| Building | Shaking | Error | Spline's | Worst ratio | Median std | Outside | Time |"
    yield "|---" * 8 + "|"
    told = outline([3.5] * FLOORS, SENSED, RATE)
    for kind in ("frame", "wall and frame"):
        for name, (peak, yielding) in SHAKING.items():
            rows = []
            for seed in SEEDS:
                true = described(frame(seed), SENSED, RATE) if kind == "frame" else told
                ground = earthquake(RATE, peak=peak, start=5, duration=25, seed=seed)
                record = simulate(
                    true, 50, None, ground=ground, yielding=yielding, seed=seed, noise_share=0.002
                )
                began = time.process_time()
                event = report(told, record.samples)
                took = time.process_time() - began
                truth = abs(record.truth["drift"]).max(axis=0) / 3.5
                by_hand = abs(np.diff(spline(told, record.samples), prepend=0)).max(axis=0) / 3.5
                found, std = event.peak_drift_ratio, event.peak_drift_ratio_std
                errors = np.linalg.norm([found - truth, by_hand - truth], axis=1)
                outside = np.sum(abs(found - truth) > 1.96 * std)
                rows.append(
                    [*errors / np.linalg.norm(truth), np.median(std / truth), outside, took]
                )
            ours, theirs, stds, outside, times = np.transpose(rows)
            yield (
                f"| {kind} | {name} | {ours.mean():.1%} | {theirs.mean():.1%} "
                f"| {max(ours / theirs):.2f} | {np.median(stds):.0%} "
                f"| {outside.sum():.0f} of {FLOORS * len(SEEDS)} | {np.median(times):.2f} s |"
            )


def measured(data: Path) -> Iterator[str]:
    yield "| Building | Figure | Agency's | Swayline | Spline |"
    yield "|---" * 5 + "|"
    acceleration, moved = (
        np.loadtxt(data / "imperial-county" / f"{name}.csv", delimiter=",", skiprows=1)[:, 1:]
        for name in ("acceleration", "displacement")
    )
    peaks = 1000 * abs(moved - moved[:, :1]).max(axis=0)
    for name, floor, used in ("floor 1", 1, 4), ("roof", 3, 4), ("floor 3, withheld", 2, 3):
        columns = [c for c in range(4) if used == 4 or c != floor]
        at = np.array([0, 1, 3, 6])
        setup, samples = (
            outline([5.0] + [4.1] * 5, at[columns].tolist(), 100),
            acceleration[:, columns],
        )
        ours = 1000 * report(setup, samples).peak_displacement[at[floor] - 1]
        theirs = 1000 * abs(spline(setup, samples)[:, at[floor] - 1]).max()
        cells = " | ".join(f"{peak:.0f} mm" for peak in (peaks[floor], ours, theirs))
        yield f"| Imperial County | Peak of {name} | {cells} |"

    setup, errors = outline([2.7] * 6, [0, 6], 100), []
    for moved in np.load(data / "san-bernardino" / "odd-events.npz").values():
        samples = np.diff(moved[:, [0, 2]], 2, axis=0) * 100**2
        found = [report(setup, samples).peak_displacement, abs(spline(setup, samples)).max(axis=0)]
        errors.append(np.array(found)[:, [1, 5]] / abs(moved[:, 1:] - moved[:, :1]).max(axis=0) - 1)
    rms = np.sqrt(np.mean(np.square(errors), axis=0)).T
    for name, (ours, theirs) in zip(("floor 2, withheld", "roof"), rms, strict=True):
        figure = f"Peak of {name}: rms error in {len(errors)} events"
        yield f"| San Bernardino | {figure} | | {ours:.1%} | {theirs:.1%} |"

    def channel(place: str, kind: str) -> Array:
        path = data / "berkeley" / f"1103.HN2.NP.{place}_{kind}.smc"
        # A displacement file has the layout of an accelerogram.
        lines = ["2 CORRECTED ACCELEROGRAM", *path.read_text().splitlines()[1:]]
        return parse(path, lines)[0].values * (-0.01 if place[0] == "B" else 0.01)

    setup = outline([4.0] * 13, [0, 0, 3, 3, 13], 200)
    samples = np.column_stack([channel(place, "a") for place in ("BE", "BW", "4E", "4W", "RC")])
    roof = channel("RC", "d") - (channel("BE", "d") + channel("BW", "d")) / 2
    three = (
        abs(roof).max(),
        report(setup, samples).peak_displacement[-1],
        abs(spline(setup, samples)[:, -1]).max(),
    )
    yield "| Berkeley | Peak of roof | " + " | ".join(f"{1000 * v:.2f} mm" for v in three) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"))
    data = parser.parse_args().data
    for table in [measured(data)] * data.is_dir() + [simulated()]:
        for line in table:
            print(line, flush=True)
        print()


if __name__ == "__main__":
    main()
