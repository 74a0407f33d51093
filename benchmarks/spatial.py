"""A spatial outline through the whole pipeline against real time, and at ten times its size.

The building is that of the `torsion` acceptance case: ten floors of 36 by 24 m, with three
accelerometers on each of three floors and GNSS on the roof, at 25 Hz. Each run starts from nothing.
"""

import argparse

import numpy as np

from benchmarks.pipeline import Stream
from benchmarks.scenarios import spatial_outline
from benchmarks.timing import cpu_seconds

SIZES = (10, 3), (100, 3), (100, 36)  # floors, and how many of them are measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=1800)
    parser.add_argument("--sizes", type=int, default=len(SIZES), help="How many rows to measure")
    args = parser.parse_args()
    print("| Floors | Channels | Times real time | Range | Time, times | Held, MB | Peak, MB |")
    print("|---:" * 7 + "|")
    base = 0.0
    for floors, levels in SIZES[: args.sizes]:
        measured = np.linspace(0, floors, levels + 1)[1:].round().astype(int).tolist()
        setup = spatial_outline(floors, measured)
        stream = Stream(setup, args.seconds)
        if not base:
            stream.run()  # compiles
        times = np.array([cpu_seconds(stream.run) for _ in range(args.repeats)])
        base = base or float(np.median(times))
        low, middle, high = args.seconds / np.percentile(times, [100, 50, 0])
        held, peak = stream.megabytes(1)
        speed = f"{middle:.0f} | {low:.0f} to {high:.0f} | {np.median(times) / base:.1f}"
        print(
            f"| {floors} | {len(setup.sensors)} | {speed} | {held:.1f} | {peak:.0f} |", flush=True
        )


if __name__ == "__main__":
    main()
