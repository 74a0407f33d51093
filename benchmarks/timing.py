"""Processor time, and table rows that show a ratio's spread over repeats."""

import time
from collections.abc import Callable

import numpy as np

from estimators.arrays import Array

RATIO_HEADER = "| Measure | Target | Median, times | Range |\n|---|---|---:|---:|"


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def ratio_row(measure: str, target: str, ratios: Array) -> str:
    low, middle, high = (
        f"{value:,.{0 if value >= 100 else 1 if value >= 3 else 2}f}"
        for value in np.percentile(ratios, [0, 50, 100])
    )
    return f"| {measure} | {target} | {middle} | {low} to {high} |"
