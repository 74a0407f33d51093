"""The speed of the published methods on their papers' buildings: python -m benchmarks.methods"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from benchmarks.papers import five_storey, ten_storey, three_storey, tower, twenty_storey
from benchmarks.papers.runs import Case
from benchmarks.scenarios import MEASURED, sensors
from benchmarks.timing import RATIO_HEADER, cpu_seconds, ratio_row
from estimators import Estimates, Options, create_estimator
from estimators.arrays import Array
from estimators.simulation import earthquake

PACKET = 0.5  # seconds


def stream(case: Case, method: str, **settings: Any) -> Array:
    """The roof's load from a new estimator that is fed packet by packet."""
    options: Options = TypeAdapter(Options).validate_python({"method": method, **settings})
    estimator, samples = create_estimator(case.setup, options), case.record.samples
    size = round(PACKET * case.setup.sample_rate)
    blocks = [
        estimator.advance(samples[first : first + size]).estimates
        for first in range(0, len(samples), size)
    ]
    return Estimates.join([*blocks, estimator.pending()])["load"][:, -1]


def numpy_particles(case: Case, count: int = 16_000) -> Array:
    """The roof's load by the paper's equations 4 to 8 and 12, vectorised, without correction."""
    random, record, step = np.random.default_rng(0), case.record, 1 / case.setup.sample_rate
    mass, alpha, beta = 20, 0.178, 0.009
    # Rows: displacements, velocities, stiffnesses, the load.
    z = np.zeros((10, count))
    z[6:9] = random.uniform(400, 800, (3, count))
    motion = np.hstack([record.truth["displacement"], record.truth["velocity"]]).std(axis=0)
    walk = np.concatenate([0.002 * motion, [0.1, 0.1, 0.1, 2.5]])[:, None]
    a, logs, loads = np.zeros((3, count)), np.zeros(count), np.empty(len(record.samples))
    for k, sample in enumerate(record.samples):
        z[:3] += step * z[3:6]
        z[3:6] += step * a
        z += walk * random.standard_normal(z.shape)
        shear = z[6:9] * np.diff(z[:3] + beta * z[3:6], axis=0, prepend=0)
        a = (np.vstack([shear[1:], z[9]]) - shear) / mass - alpha * z[3:6]
        logs -= 0.5 * np.sum(((a - sample[:, None]) / record.noise[:, None]) ** 2, axis=0)
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        loads[k] = (z @ weights)[9]
        if 1 / (weights @ weights) < count / 2:
            picks = (random.random() + np.arange(count)) / count
            parents = np.minimum(np.searchsorted(np.cumsum(weights), picks), count - 1)
            z, a, logs = z[:, parents], a[:, parents], np.zeros(count)
    return loads


def particle_rows(repeats: int) -> Iterator[str]:
    seconds = 10
    load = earthquake(three_storey.RATE, peak=35, duration=30)[: seconds * three_storey.RATE]
    case = three_storey.case(load)
    works = {
        "NumPy": partial(numpy_particles, case),
        "as published": partial(stream, case, "particle", **three_storey.PUBLISHED),
        "no options": partial(stream, case, "particle", particles=16_000),
    }
    for name, work in works.items():  # also compiles
        if np.linalg.norm(work() - load) > 0.8 * np.linalg.norm(load):
            raise RuntimeError(f"the particle filter ({name}) lost the load, so its time is void")
    plain, *ours = np.array([list(map(cpu_seconds, works.values())) for _ in range(repeats)]).T
    for name, times in zip(list(works)[1:], ours, strict=True):
        measure = f"`particle`, {name}, 16,000 particles, 200 Hz"
        yield ratio_row(f"{measure}, against plain NumPy", "4 times faster", plain / times)
        yield ratio_row(f"{measure}, against real time", "ahead", seconds / times)


def other_rows(repeats: int) -> Iterator[str]:
    twenty = twenty_storey.case(120).reading(sensors("acceleration", twenty_storey.EVERY_FLOOR))
    ten = ten_storey.case().reading(ten_storey.pairs(MEASURED))
    cases: list[tuple[str, str, Case, dict[str, Any]]] = [
        ("mvu", "20 storeys", twenty, {}),
        ("modal-emvu", "10 storeys, learning", ten, {"load_prior": True}),
        ("modal-kalman", "68 storeys", tower.case("A", "along", "acceleration", 0.05, 300), {}),
        ("kalman-rls", "5 storeys", five_storey.case("Sine"), {}),
    ]
    for method, building, case, settings in cases:
        work, rate = partial(stream, case, method, **settings), case.setup.sample_rate
        work()  # compiles
        times = np.array([cpu_seconds(work) for _ in range(repeats)])
        measure = f"`{method}`, {building}, {rate:g} Hz, against real time"
        yield ratio_row(measure, "20 times", len(case.record.samples) / rate / times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="Default: %(default)s")
    repeats = parser.parse_args().repeats
    if repeats < 1:
        parser.error("--repeats must be at least 1")
    print(RATIO_HEADER)
    for rows in (particle_rows, other_rows):
        for line in rows(repeats):
            print(line, flush=True)


if __name__ == "__main__":
    main()
