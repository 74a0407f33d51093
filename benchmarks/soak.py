"""A day of changing wind on a sound building, through the whole pipeline. It must raise nothing."""

import argparse
from collections import Counter
from dataclasses import dataclass

import numpy as np

from benchmarks.scenarios import MEASURED, in_wind, sensors, ten_storey, with_noise
from estimators import Setup
from estimators.arrays import Array
from estimators.simulation import Simulator, Wind
from service.building import Building
from service.packets import Packet
from service.pipeline import Pipeline

_BLOCK = 3000


@dataclass(frozen=True)
class Day:
    alarms: Counter[str]  # raised, by kind
    errors: Array  # (rows, storeys), of stiffness, relative
    stds: Array


def weather(times: Array) -> Array:
    """The wind's speed over 20 m/s: from a calm to a storm, with squalls."""
    return np.exp(
        1.6 * np.sin(times / 4700) + 0.5 * np.sin(times / 610) + 0.25 * np.sin(times / 53) - 1.8
    )


def soak(true: Setup, hours: float, seed: int) -> Day:
    true = with_noise(true)
    told = in_wind(seed, true, seconds=1).told.model_dump()
    pipeline = Pipeline(
        Building.model_validate(told | {"id": "sound", "alarms": {"comfort": None}})
    )
    simulator = Simulator(true, Wind(speed=20), strength=weather, seed=seed)
    names, alarms, rows = [sensor.name for sensor in true.sensors], Counter[str](), []
    for _ in range(round(hours * 3600 * true.sample_rate / _BLOCK)):
        record = simulator.advance(_BLOCK)
        channels = dict(zip(names, record.samples.T.copy(), strict=True))
        results = pipeline.push(Packet(float(record.time[0]), channels))
        alarms.update(alarm.kind for alarm in results.alarms if alarm.raised)
        rows += [row.parameters for row in results.parameters if row.parameters.converged]
    stiffness = np.array([[row.stiffness, row.stiffness_std] for row in rows]) / 2.45e8
    return Day(alarms, stiffness[:, 0] - 1, stiffness[:, 1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    layouts = {
        "Acceleration and drift": ten_storey(),
        "Acceleration alone": ten_storey(sensors=sensors("acceleration", MEASURED)),
    }
    print(
        "| Sensors | Stiffness alarms | Sensor alarms | Stiffness error, rms % | Outside band, % |"
    )
    print("|---|---:|---:|---:|---:|")
    for name, setup in layouts.items():
        day = soak(setup, args.hours, args.seed)
        error, outside = np.sqrt(np.mean(day.errors**2)), np.mean(abs(day.errors) > 1.96 * day.stds)
        counts = f"{day.alarms['stiffness']} | {day.alarms['sensor']}"
        print(f"| {name} | {counts} | {100 * error:.2f} | {100 * outside:.1f} |", flush=True)


if __name__ == "__main__":
    main()
