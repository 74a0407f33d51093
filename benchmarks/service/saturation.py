"""Raise the number of buildings until fewer than 99% of the packets show within 250 ms.

The last row's cores show what ran out.
"""

import argparse

from benchmarks.service.load import HEADER, add_options, measure
from benchmarks.service.rig import print_header


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    steps = [20, 100, 150, 200, 250, 300, 400, 500, 700, 1000]
    parser.add_argument("--buildings", type=int, nargs="+", default=steps)
    add_options(parser, seconds=60)
    args = parser.parse_args()
    print_header(*HEADER)
    for buildings in args.buildings:
        outcome = measure(buildings, args)
        outcome.print(args.age)
        if outcome.in_time < 0.99:
            break


if __name__ == "__main__":
    main()
