"""Flags, counts and levels saved by name, in one array: far cheaper than an array for each."""

import json
from typing import Any

import numpy as np

from estimators.arrays import Array

_ENCODER = json.JSONEncoder(default=lambda value: value.tolist(), check_circular=False)


def pack_scalars(**values: object) -> Array:
    """Numbers, strings and short lists. Floats come back exactly."""
    text = _ENCODER.encode(values)
    return np.frombuffer(text.encode(), dtype=np.uint8)


def unpack_scalars(packed: Array) -> dict[str, Any]:
    values: dict[str, Any] = json.loads(packed.tobytes())
    return values
