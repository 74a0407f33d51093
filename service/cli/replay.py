"""`swayline replay`: the pipeline on saved records, without a server."""

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("building", type=Path, metavar="BUILDING", help="JSON or TOML file")
    parser.add_argument("records", type=Path, metavar="RECORD", nargs="+", help="Files of samples")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="Folder for results")
    parser.add_argument("--format", choices=("csv", "npz"), default="csv", help="Default: csv")
    parser.add_argument(
        "--fields",
        default="",
        help="Add these to the estimates, separated by commas: storey_shear, base_moment, "
        "corner_drift",
    )


def run(args: argparse.Namespace) -> None:
    from service.building import load_building
    from service.cli.progress import progress_bar
    from service.replay import replay

    building = load_building(args.building)
    with progress_bar("Replaying") as progress:
        fields = args.fields.replace(",", " ").split()
        summary = replay(building, args.records, args.out, args.format, progress, fields)
    print(f"{summary['rows']} estimates are in {args.out}; open {args.out / 'report.html'}")
    for finding in _findings(summary):
        print(f"  {finding}")


def _findings(summary: dict[str, Any]) -> Iterator[str]:
    from service.notify.messages import event_text

    for event in summary["events"]:
        yield f"Earthquake, in {event['id']}.html: {event_text(event)}"
    if modes := summary["modes"]:
        yield "Modes: " + ", ".join(f"{mode['frequency']:.4g}" for mode in modes) + " Hz."
    if harmonics := summary["harmonics"]:
        yield "Harmonics: " + ", ".join(f"{hertz:.4g}" for hertz in harmonics) + " Hz."
    if summary["masses_assumed"]:
        yield "The masses are assumed: loads and stiffness scale with that assumption."
    if not summary["static_observed"]:
        yield "The static load is not observed: loads and displacements are the dynamic part only."
    if not summary["converged"]:
        yield "The parameters have not converged."
    yield from summary["watch"]["warnings"]
    yield from summary["model"]["warnings"] + summary["stream"]["warnings"]
    for name, sensor in summary["sensors"].items():
        if sensor["status"] != "ok":
            yield f"Sensor {name}: {sensor['status']}."
    if kinds := Counter(alarm["kind"] for alarm in summary["alarms"]):
        yield "Alarms: " + ", ".join(f"{count} {kind}" for kind, count in kinds.items()) + "."
