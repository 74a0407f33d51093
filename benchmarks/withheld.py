"""A withheld sensor's record, predicted by hand: python -m benchmarks.withheld [DATA]

DATA is the folder of measured records, ../shared/data by default. docs/accuracy.md names their
sources, and gives Swayline's own errors beside these.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.signal

from estimators.arrays import Array

# Of the channels on Palisaden's roof: degrees from x, then x and y in metres. The last is withheld.
_PALISADEN = [(180, -5.5, 3), (270, -5.5, 3), (180, 3.5, 3), (270, 3.5, 3), (180, -2.5, -3)]
_PALISADEN += [(90, -2.5, -3)]


def error(predicted: Array, measured: Array) -> float:
    """In percent, over the second half of the record but for its last twentieth."""
    judged = slice(len(measured) // 2, -len(measured) // 20)
    return float(100 * np.std((predicted - measured)[judged]) / np.std(measured[judged]))


def rigid_floor(data: Path) -> float:
    """A sensor at (x, y) along the angle a reads u cos a + v sin a + θ (x sin a - y cos a)."""
    band = scipy.signal.butter(4, [1, 3.2], "bandpass", fs=100, output="sos")
    samples = np.load(data / "palisaden" / "first-half.npy").astype(float)
    samples = scipy.signal.sosfiltfilt(band, samples, axis=0)
    degrees, x, y = np.array(_PALISADEN).T
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    rows = np.column_stack([cos, sin, x * sin - y * cos])
    return error(samples[:, :-1] @ (rows[-1] @ np.linalg.pinv(rows[:-1])), samples[:, -1])


def mean_of_neighbours(data: Path) -> float:
    paths = (next(data.glob(f"shake-table/*_{floor}.csv")) for floor in ("1st", "2nd", "3rd"))
    floors = [np.loadtxt(p, delimiter=",", skiprows=8, usecols=5, encoding="utf-8") for p in paths]
    below, withheld, above = (floor[: min(map(len, floors))] for floor in floors)
    return error((below + above) / 2, withheld)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"))
    data = parser.parse_args().data
    if not data.is_dir():
        parser.error(f"{data} is not a folder; name the one that holds the measured records")
    print("| Record | Method | Error, % |\n|---|---|---:|")
    print(f"| Palisaden, 1 to 3.2 Hz | Least squares on a rigid floor | {rigid_floor(data):.1f} |")
    print(f"| Shake table | The mean of its neighbours | {mean_of_neighbours(data):.1f} |")


if __name__ == "__main__":
    main()
