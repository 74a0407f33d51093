"""Scalars and small lists as one array of a saved state: far cheaper than an array for each."""

from typing import Any

import numpy as np
import orjson

from estimators.arrays import Array


def pack(document: object) -> Array:
    """JSON values and dataclasses. Floats come back exactly, but must be finite."""
    return np.frombuffer(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), dtype=np.uint8)


def unpack(array: Array) -> Any:
    return orjson.loads(array.tobytes())
