"""Flags, counts and levels saved by name, in one array: far cheaper than an array for each."""

import json
from typing import Any

import numpy as np

from estimators.arrays import Array


def pack_scalars(**values: object) -> Array:
    """Numbers, strings and short lists. Floats come back exactly."""
    text = json.dumps(values, default=lambda value: value.tolist())
    return np.frombuffer(text.encode(), dtype=np.uint8)


def unpack_scalars(packed: Array) -> dict[str, Any]:
    values: dict[str, Any] = json.loads(packed.tobytes())
    return values
