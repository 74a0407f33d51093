"""The replay itself."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from estimators import UnsuitableError
from service.building import Building
from service.errors import UserError
from service.packets import Packet
from service.pipeline import EstimationError, Pipeline, Results
from service.records import read_packets
from service.replay.outputs import Format, Outputs
from service.report import Report

_BLOCK_VALUES = 250_000  # estimates that a packet turns into: bounds the memory for a tall building


def replay(
    building: Building,
    records: Sequence[Path],
    out: Path,
    form: Format = "csv",
    progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """Write the results into `out` and return the summary. On a failure `out` keeps its files."""
    building = _offline(building)
    rows = min(4096, _BLOCK_VALUES // (5 * building.structure.floors))
    packets = read_packets(building, records, rows=rows, progress=progress)
    try:
        pipeline = Pipeline(building)
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".replay-", dir=out) as scratch:
            summary = _write(pipeline, packets, Path(scratch), form)
            _move(sorted(Path(scratch).iterdir()), out, records)
    except (UnsuitableError, EstimationError) as error:
        raise UserError(str(error)) from error
    return summary


def _offline(building: Building) -> Building:
    """Files have no gateway that could fall silent, and none of them should count as late."""
    wait = min(max(building.stream.wait, 5, 64 / building.sample_rate), 600)
    alarms = building.alarms.model_copy(update={"silence": None})
    stream = building.stream.model_copy(update={"wait": wait})
    return building.model_copy(update={"alarms": alarms, "stream": stream})


def _write(
    pipeline: Pipeline, packets: Iterable[Packet], folder: Path, form: Format
) -> dict[str, Any]:
    outputs, report = Outputs(folder, form), Report(pipeline.building)
    for results in _run(pipeline, packets):
        outputs.add(results)
        report.add(results)
    if not outputs.rows:
        raise UserError("the records hold no samples")
    status = pipeline.status()
    report.write(folder / "report.html", status, pipeline.spectra)
    return outputs.close(pipeline.building.id, status)


def _run(pipeline: Pipeline, packets: Iterable[Packet]) -> Iterator[Results]:
    """Packets come in the order of their starts, so each is taken to arrive at its own."""
    first = None
    for packet in packets:
        first = packet.start if first is None else first
        yield pipeline.push(packet, packet.start - first)
    yield pipeline.finish()


def _move(files: Sequence[Path], out: Path, records: Sequence[Path]) -> None:
    for file in files:
        target = out / file.name
        if target.exists() and any(target.samefile(record) for record in records):
            raise UserError(f"{target} is one of the records; choose another --out folder")
    for file in files:
        file.replace(out / file.name)
