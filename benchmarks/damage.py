"""False alarms through the seasons, and what losses are found: python -m benchmarks.damage"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from benchmarks.seasons import DAY, FLOORS, PERIOD, SETUP, Record, Weather, tracked_records
from estimators.arrays import Array
from estimators.damage import Loss
from estimators.damage.monitor import DamageMonitor

LOSSES, WITHIN = (0.03, 0.05, 0.1, 0.2), 10  # days
A_DAY = round(DAY / PERIOD)


@dataclass
class Site:
    weather: Weather
    pool: list[Record]
    thermometer: bool
    rng: np.random.Generator
    monitor: DamageMonitor = field(default_factory=lambda: DamageMonitor(SETUP))

    def run(self, first: int, last: int, left: Array | float = 1.0) -> Iterator[tuple[float, Loss]]:
        """Each loss that is raised in these records, and its time."""
        monitor, known = self.monitor, set(self.monitor.losses.open)
        for index in range(first, last):
            if self.thermometer:
                monitor.read("temperature", np.array([index * PERIOD]), self.weather.air[[index]])
            errors = self.pool[self.rng.integers(len(self.pool))]
            for time, modes in self.weather.record(index, errors, left):
                monitor.update(time, modes)
                for number in monitor.losses.open.keys() - known:
                    known.add(number)
                    yield time, monitor.losses.open[number]

    def trial(self, first: int, storey: int, loss: float) -> tuple[float, bool, int, float]:
        """Hours to the alarm, whether its range holds the storey, its width, and its size."""
        copy = Site(self.weather, self.pool, self.thermometer, np.random.default_rng(first))
        copy.monitor.restore(self.monitor.save())
        left = 1 - loss * (np.arange(1, FLOORS + 1) == storey)
        for time, found in copy.run(first, first + WITHIN * A_DAY, left):
            low, high = found.storeys
            return (time - first * PERIOD) / 3600, low <= storey <= high, high - low + 1, found.size
        return np.inf, False, 0, 0.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buildings", type=int, default=10, help="each is watched for a year")
    parser.add_argument("--seed", type=int, default=0)
    args, pool = parser.parse_args(), tracked_records(200)
    false, stated = [], []
    trials: dict[tuple[bool, float], list[tuple[float, bool, int, float]]] = {}
    for number in range(args.seed, args.seed + args.buildings):
        weather, thermometer = Weather.drawn(365, number), number % 2 == 0
        site = Site(weather, pool, thermometer, np.random.default_rng(number))
        # Each storey is weakened once a year, in a copy of the monitor.
        starts = np.linspace(0, 365 * A_DAY, FLOORS + 2).astype(int).tolist()
        for part, (first, last) in enumerate(pairwise(starts)):
            for loss in LOSSES * (part > 0):
                found = site.trial(first, (part + number) % FLOORS + 1, loss)
                trials.setdefault((thermometer, loss), []).append(found)
            false += [(number, time / DAY, loss) for time, loss in site.run(first, last)]
        stated.append(site.monitor.smallest_losses())
    print(f"False alarms in {args.buildings} building-years: {len(false)}")
    for number, day, alarm in false:
        print(f"- building {number}, day {day:.0f}: {alarm.size:.0%} in storeys {alarm.storeys}")
    print(f"\nStated smallest loss by storey, median: {np.median(np.array(stated), 0).round(2)}\n")
    print(
        f"| Thermometer | Loss | Found in a day | In {WITHIN} days | Median delay | Right place "
        "| Median range | Median size |\n|---|---|---|---|---|---|---|---|"
    )
    for (thermometer, loss), rows in sorted(trials.items(), reverse=True):
        hours, right, width, size = np.array(rows).T
        seen = np.isfinite(hours)
        cells = ["Yes" if thermometer else "No", f"{loss:.0%}"]
        cells += [f"{count} of {len(rows)}" for count in ((hours <= 24).sum(), seen.sum())]
        if seen.any():
            cells += [f"{np.median(hours[seen]):.2g} h", f"{right.sum():.0f} of {seen.sum()}"]
            cells += [f"{np.median(width[seen]):g}", f"{np.median(size[seen]):.1%}"]
        print("| " + " | ".join(cells + [""] * (8 - len(cells))) + " |")


if __name__ == "__main__":
    main()
