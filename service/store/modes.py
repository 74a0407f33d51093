"""A row of tracked modes, as their history stores it."""

from typing import Any

import numpy as np

from service.pipeline.results import MODE_FIELDS, ModeRow
from service.store.codec import pack, unpack


def pack_modes(row: ModeRow) -> bytes:
    """Two arrays, since a year of rows is kept."""
    table, modes = row.table(), row.modes
    harmonics = [float(frequency) for frequency in modes.harmonics]
    facts = [
        row.time,
        float(modes.seconds),
        bool(modes.at_noise),
        harmonics,
        row.sensors,
        row.watch(),
    ]
    values = np.column_stack([table[name] for name in MODE_FIELDS])
    return pack(facts, {"values": values, "shape": table["shape"].astype(np.float32)})


def mode_fields(payload: bytes) -> dict[str, Any]:
    """As `ModeRow.fields`."""
    (time, seconds, at_noise, harmonics, sensors, watch), arrays = unpack(payload)
    modes = []
    for values, shape in zip(arrays["values"].tolist(), arrays["shape"], strict=True):
        mode = dict(zip(MODE_FIELDS, values, strict=True))
        modes.append(
            mode | {"id": int(mode["id"]), "shape": dict(zip(sensors, shape, strict=True))}
        )
    row = {"time": time, "seconds": seconds, "at_noise": at_noise}
    return row | {"modes": modes, "harmonics": harmonics, "watch": watch}
